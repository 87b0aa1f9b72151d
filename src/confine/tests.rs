//! The tests of the executable try each real process. These try what is decided here alone.

use std::fs;
use std::thread;

use super::*;

#[test]
fn a_policy_is_outdated_once_a_path_names_another_file() {
    let home = tempfile::tempdir().unwrap();
    let own = home.path().join("own");
    fs::create_dir(&own).unwrap();
    let policy = Policy { write: vec![own.clone()], ..Policy::new(Role::Views) };
    let enforced = thread::spawn(|| policy.enforce()).join().unwrap();
    assert_eq!(enforced.confinement.warning(), None);
    fs::write(own.join("file"), "").unwrap();
    assert!(!enforced.is_outdated());
    fs::rename(&own, home.path().join("moved")).unwrap();
    assert!(enforced.is_outdated());
}
