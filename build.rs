//! Without the system's libssh, libssh-rs-sys silently builds a bundled copy that
//! has no server side, and the build ends in a link error that explains nothing.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    // The linker exports the other overrides of src/transport/ssh/libssh by itself.
    for option in ["--undefined", "--export-dynamic-symbol"] {
        println!("cargo::rustc-link-arg-bins=-Wl,{option}=gss_indicate_mechs");
    }
    let probe =
        pkg_config::Config::new().atleast_version("0.9.7").cargo_metadata(false).probe("libssh");
    if probe.is_err() {
        println!(
            "cargo::error=vrpd needs the system's libssh, 0.9.7 or later. On Debian or Ubuntu: \
             apt-get install libssh-dev pkg-config (on Fedora the package is libssh-devel)"
        );
    }
}
