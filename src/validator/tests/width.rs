//! The bounds on width, which real trees are too slow to reach.

use tempfile::TempDir;

use crate::validator::*;

#[allow(dead_code, reason = "the suite uses the rest")]
#[path = "../../../tests/suite/support/tree.rs"]
mod tree;

impl Observer for Vec<String> {
    fn rejected(&mut self, rejection: &Rejection) {
        self.push(rejection.to_string());
    }
}

/// Validates 30 ROAs, 10 in each of three CAs under a registry, and gives the VRPs' count and the
/// rejections.
fn validate_within(limits: Limits) -> (usize, Vec<String>) {
    let dir = TempDir::new().unwrap();
    tree::large(dir.path(), 30);
    validate_tree(&dir, limits)
}

fn validate_tree(dir: &TempDir, limits: Limits) -> (usize, Vec<String>) {
    let mut rejected = Vec::new();
    let settings = Settings {
        tals: vec![dir.path().join("ta.tal")],
        cache: None,
        mirror: Some(dir.path().join("rsync")),
        at: None,
        allow_local_hosts: false,
        skip: vec![],
        ca_file: None,
        timeout: Duration::ZERO,
        limits,
    };
    (validate(&settings, &mut rejected).unwrap().0.vrps.len(), rejected)
}

#[track_caller]
fn expect(limits: Limits, vrps: usize, rejections: usize, reason: &str) {
    let (found, rejected) = validate_within(limits);
    assert_eq!((found, rejected.len()), (vrps, rejections), "{rejected:?}");
    assert!(rejected.iter().all(|line| line.contains(reason)), "{rejected:?}");
}

#[test]
fn a_tree_may_reach_every_limit() {
    let limits = Limits {
        depth: 3,
        cas_per_anchor: 5,
        repositories_per_anchor: 1,
        files_per_manifest: 11,
        records: 30,
        records_per_point: 10,
        ..Limits::default()
    };
    assert_eq!(validate_within(limits), (30, vec![]));
}

#[test]
fn what_passes_a_limit_is_rejected_and_the_rest_is_kept() {
    let all = Limits::default();
    expect(Limits { cas_per_anchor: 4, ..all }, 20, 1, "more than 4 CAs");
    expect(Limits { repositories_per_anchor: 0, ..all }, 0, 1, "more than 0 repositories");
    expect(Limits { files_per_manifest: 10, ..all }, 0, 3, "more than 10 files");
    expect(Limits { point_bytes: 10_000, ..all }, 0, 3, "more than 10000 bytes");
    expect(Limits { records: 29, ..all }, 20, 1, "input-records (29)");
    expect(Limits { records_per_point: 9, ..all }, 0, 3, "more than 9 records");
    expect(Limits { run_time: Duration::ZERO, ..all }, 0, 1, "no time left");
}

/// `rogue` certifies the key of `victim` 100 times, and two levels before the victim's own parent
/// does.
#[test]
fn a_flood_of_certificates_for_anothers_key_waits_behind_the_real_one_and_is_cut_off() {
    let dir = TempDir::new().unwrap();
    let names = ["ta", "rogue", "a", "b", "victim"];
    let [mut ta, mut rogue, mut a, mut b, mut victim] =
        std::array::from_fn(|key| tree::Ca::new(names[key], key));
    victim.roa("a.roa", 1, "10.1.0.0/16");
    for n in 0..100 {
        rogue.certify(
            &format!("{n}.cer"),
            &tree::Ca { ipv4: format!("10.9.{n}.0/24"), ..victim.clone() },
        );
    }
    b.certify("victim.cer", &victim);
    a.certify("b.cer", &b);
    ta.certify("a.cer", &a);
    ta.certify("0.cer", &rogue);
    ta.anchor(dir.path());
    [ta, rogue, a, b, victim].iter_mut().for_each(|ca| ca.publish(dir.path()));
    let cut_off = |rejected: &[String]| {
        rejected.iter().filter(|line| line.contains("too many times")).count()
    };

    let (vrps, rejected) = validate_tree(&dir, Limits::default());
    assert_eq!((vrps, rejected.len(), cut_off(&rejected)), (1, 100, 0));
    // There is always one round, of 32.
    let (vrps, rejected) =
        validate_tree(&dir, Limits { repeat_time: Duration::ZERO, ..Limits::default() });
    assert_eq!((vrps, rejected.len(), cut_off(&rejected)), (1, 100, 101 - 4 - 32));
}
