//! One executable for all targets, because each is slow to link.
#![no_main]

use std::sync::LazyLock;

use vrpd::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("VRPD_FUZZ_TARGET").expect("VRPD_FUZZ_TARGET");
    TARGETS.iter().find(|(known, _)| *known == name).expect("no such target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    TARGET(input);
});
