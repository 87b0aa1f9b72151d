//! What tests/fuzz/run calls. A target panics on a broken invariant, and says if the input was
//! accepted.

mod files;
mod state;
mod wire;

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fs, process};

use crate::payload::{Record, Table};
use crate::rtr::Version;
use crate::rtr::pdu::{Action, Pdu};

pub type Target = fn(&[u8]) -> bool;

pub const TARGETS: &[(&str, Target)] = &[
    ("authorized-keys", files::authorized_keys),
    ("cache", wire::cache),
    ("changes", state::changes),
    ("config", files::config),
    ("csv", files::export),
    ("generation", state::generation),
    ("http", wire::http),
    ("journal", state::journal),
    ("json", files::export),
    #[cfg(feature = "rpki")]
    ("object", crate::validator::fuzz::object),
    ("proxy", wire::proxy),
    ("router", wire::router),
    ("routes", files::routes),
    ("rpsl", files::rpsl),
    ("slurm", files::slurm),
    ("snapshot", state::snapshot),
];

/// A table is a set of records that a router would take.
fn check_table(table: &Table) {
    assert!(table.vrps().is_sorted_by(|a, b| a < b) && table.keys().is_sorted_by(|a, b| a < b));
    assert!(table.aspas().is_sorted_by(|a, b| a.customer() < b.customer()));
    let (vrps, keys, aspas) = table.clone().into_parts();
    let records = vrps.into_iter().map(Record::Vrp).chain(keys.into_iter().map(Record::Key));
    for record in records.chain(aspas.into_iter().map(Record::Aspa)) {
        let pdu = Pdu::Payload(Action::Announce, record);
        let bytes = pdu.to_bytes(Version::V2);
        assert_eq!(Pdu::decode(Version::V2, &bytes), Ok(Some((pdu, bytes.len()))));
    }
}

/// A temporary file, for the parsers that take a path.
struct Scratch(PathBuf);

impl Scratch {
    fn new(contents: &[u8]) -> Scratch {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("vrpd-fuzz-{}-{}", process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let path = env::temp_dir().join(name);
        fs::write(&path, contents).unwrap();
        Scratch(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

#[test]
fn every_target_accepts_its_seeds_and_survives_what_once_failed() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/seeds");
    assert_eq!(
        fs::read_dir(&root).unwrap().count(),
        TARGETS.len() + usize::from(cfg!(not(feature = "rpki")))
    );
    for (name, target) in TARGETS {
        let mut accepted = 0;
        for path in fs::read_dir(root.join(name)).unwrap().map(|entry| entry.unwrap().path()) {
            println!("{}", path.display());
            let seed = fs::read(&path).unwrap();
            let is_bad = path.file_name().unwrap().as_encoded_bytes().starts_with(b"bad-");
            assert_eq!(target(&seed), !is_bad, "{}", path.display());
            accepted += usize::from(!is_bad);
        }
        assert!(accepted > 0, "{name} has no good seed");
    }
}
