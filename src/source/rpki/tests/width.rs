//! The bounds on width, which real trees are too slow to reach.

use tempfile::TempDir;

use crate::source::rpki::*;

#[allow(dead_code, reason = "the suite uses the rest")]
#[path = "../../../../tests/suite/support/tree.rs"]
mod tree;

impl Observer for Vec<String> {
    fn rejected(&mut self, rejection: &Rejection) {
        self.push(rejection.to_string());
    }
}

/// Validates 30 ROAs, 10 in each of three CAs under a registry, and gives the VRPs' count and the rejections.
fn validate_within(limits: Limits) -> (usize, Vec<String>) {
    let (dir, mut rejected) = (TempDir::new().unwrap(), Vec::new());
    tree::large(dir.path(), 30);
    let settings = Settings {
        tals: vec![dir.path().join("ta.tal")],
        cache: None,
        mirror: Some(dir.path().join("rsync")),
        at: None,
        allow_local_hosts: false,
        ca_file: None,
        timeout: RUN_TIME,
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
}
