//! libfaketime without its wrapper, which fails if a killed process with the same ID has left a
//! semaphore behind.

use std::fs;

/// The setting that loads it.
pub fn preload() -> String {
    let places = fs::read_dir("/usr/lib").unwrap().flatten();
    let library =
        places.map(|dir| dir.path().join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
    format!("LD_PRELOAD={}", library.expect("the package faketime").display())
}

/// The start of a command line. `time` is such as `+8d` or `@2026-12-21 00:00:00`.
pub fn clock(time: &str) -> [&'static str; 5] {
    [
        "env",
        preload().leak(),
        format!("FAKETIME={time}").leak(),
        "FAKETIME_DONT_FAKE_MONOTONIC=1",
        "TZ=UTC",
    ]
}
