//! The bounds on width, which real trees are too slow to reach.

use std::time::Duration;

use tempfile::TempDir;

use super::tree;
use crate::validator::{Limits, Settings, validate};

/// Validates 30 ROAs, 10 in each of three CAs under a registry, and gives the VRPs' count and the
/// rejections.
fn validate_within(limits: Limits) -> (usize, Vec<String>) {
    let dir = TempDir::new().unwrap();
    tree::large(dir.path(), 30);
    validate_tree(&dir, limits)
}

fn validate_tree(dir: &TempDir, limits: Limits) -> (usize, Vec<String>) {
    let mirror = Some(dir.path().join("rsync"));
    let settings = Settings { mirror, limits, ..Settings::new(vec![dir.path().join("ta.tal")]) };
    let (data, validation) = validate(settings, |_| {}).unwrap();
    (data.vrps.len(), validation.rejected.iter().map(ToString::to_string).collect())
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

/// `rogue` is nearer to the trust anchor than `victim`, and has 20 children with two ROAs each.
#[test]
fn a_ca_that_uses_up_a_limit_crowds_out_only_its_own() {
    let dir = TempDir::new().unwrap();
    let names = ["ta", "rogue", "a", "b", "victim"];
    let [mut ta, mut rogue, mut a, mut b, mut victim] =
        std::array::from_fn(|key| tree::Ca::new(names[key], key));
    for n in 0..20 {
        let mut child = tree::Ca::new(&format!("flood{n}"), 5);
        child.roa("a.roa", n, "10.8.0.0/16");
        child.roa("b.roa", n, "10.9.0.0/16");
        child.publish(dir.path());
        rogue.certify(&format!("{n}.cer"), &child);
    }
    victim.roa("a.roa", 1, "10.1.0.0/16");
    b.certify("victim.cer", &victim);
    a.certify("b.cer", &b);
    ta.certify("a.cer", &a);
    ta.certify("0.cer", &rogue);
    ta.anchor(dir.path());
    [ta, rogue, a, b, victim].iter_mut().for_each(|ca| ca.publish(dir.path()));
    let all = Limits::default();
    for (limits, vrps, place) in [
        (Limits { cas_per_anchor: 10, ..all }, 11, "/flood"),
        (Limits { records: 11, ..all }, 11, "/flood"),
        (Limits { tree_bytes: 20_000, ..all }, 1, "/rogue"),
    ] {
        let (found, rejected) = validate_tree(&dir, limits);
        assert_eq!(found, vrps, "{rejected:?}");
        assert!(rejected.iter().all(|line| line.contains(place)), "{rejected:?}");
    }
}
