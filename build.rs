//! Without the system's libssh, libssh-rs-sys silently builds a bundled copy that
//! has no server side, and the build ends in a link error that explains nothing.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The linker exports the other overrides of src/transport/ssh/libssh by itself.
    for option in ["--undefined", "--export-dynamic-symbol"] {
        println!("cargo::rustc-link-arg-bins=-Wl,{option}=gss_indicate_mechs");
    }
    println!("cargo::rustc-env=VRPD_VALIDATOR_HASH={:016x}", hash_of_validator());
    let probe =
        pkg_config::Config::new().atleast_version("0.9.7").cargo_metadata(false).probe("libssh");
    if probe.is_err() {
        println!(
            "cargo::error=vrpd needs the system's libssh, 0.9.7 or later. On Debian or Ubuntu: \
             apt-get install libssh-dev pkg-config (on Fedora the package is libssh-devel)"
        );
    }
}

/// Differs whenever the validator's verdicts may, so that stored ones lapse.
fn hash_of_validator() -> u64 {
    let mut hasher = DefaultHasher::new();
    let mut paths = ["src/validator", "src/payload", "Cargo.lock"].map(PathBuf::from).to_vec();
    paths.iter().for_each(|path| println!("cargo::rerun-if-changed={}", path.display()));
    while let Some(path) = paths.pop() {
        let entries = fs::read_dir(&path).into_iter().flatten().flatten();
        paths.extend(entries.map(|entry| entry.path()));
        paths.sort();
        fs::read(&path).ok().hash(&mut hasher);
    }
    hasher.finish()
}
