mod continuous;
mod form;
mod loose;
#[allow(dead_code, reason = "the suite uses the rest")]
#[path = "../../../tests/suite/support/tree.rs"]
mod tree;
mod width;
mod world;

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

/// The content of a third-party archive.
pub fn unpack(name: &str) -> TempDir {
    let (dir, data) = (TempDir::new().unwrap(), std::env::var_os("VRPD_TEST_DATA"));
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join(data.unwrap_or("../shared/data".into()));
    let mut tar = Command::new("tar");
    tar.args(["--strip-components=1", "-xf"]).arg(data.join(format!("repos/{name}.tar.xz")));
    assert!(tar.current_dir(&dir).status().unwrap().success(), "tar needs the package xz-utils");
    dir
}
