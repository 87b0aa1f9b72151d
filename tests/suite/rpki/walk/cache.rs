//! Last good states, and findings that are not reached again.

use std::fs::{self, File};
use std::time::{Duration, SystemTime};

use super::{LEFT, NEW, RIGHT, Tree};
use crate::support::tree::{Ca, DAY, HOUR};

const KEPT: &str = "its last good state is used";

#[track_caller]
fn assert_cache_changes_nothing(
    tree: &Tree,
    at: i64,
    origins: &[u32],
    rejections: &[(&str, &str)],
) {
    let fresh = tree.fresh(at);
    fresh.expect(origins, rejections);
    for cached in [tree.cached(at), tree.cached(at)] {
        assert_eq!((&cached.table, cached.rejections()), (&fresh.table, fresh.rejections()));
        assert_eq!(cached.summary(), fresh.summary());
    }
}

#[test]
fn the_last_good_state_stands_in_until_it_runs_out() {
    let mut tree = Tree::with(|tree| tree.left.manifest.end = DAY);
    tree.cached(0).expect(&[LEFT, RIGHT], &[]);
    tree.left.manifest.end = 7 * DAY;
    tree.left.roa("b.roa", NEW, "10.3.0.0/16");
    tree.publish();
    fs::remove_file(tree.left.path(tree.dir(), "b.roa")).unwrap();
    let outcome = tree.cached(DAY - 1);
    outcome.expect(&[LEFT, RIGHT], &[("left/ca.mft", KEPT)]);
    assert_eq!(outcome.summary(), "ta 3 (0 failed, 1 from cache) 1 (0 failed) 2 0 0 1");
    let outcome = tree.cached(DAY);
    outcome.expect(&[RIGHT], &[("left/ca.mft", "left/b.roa")]);
    assert!(!outcome.report.contains(KEPT));
    tree.publish();
    tree.cached(DAY).expect(&[LEFT, RIGHT, NEW], &[]);
}

#[test]
fn a_whole_tree_outlives_its_repository() {
    let tree = Tree::new();
    let before = tree.cached(0).table;
    fs::remove_dir_all(tree.dir().join("rsync/rpki.example")).unwrap();
    let outcome = tree.cached(0);
    let rejections =
        [("left/ca.mft", KEPT), ("right/ca.mft", KEPT), ("ta/ca.mft", KEPT), ("ta/self.cer", "")];
    assert_eq!(outcome.expect(&[LEFT, RIGHT], &rejections).code, Some(0));
    assert_eq!(outcome.table, before);
    assert_eq!(tree.cached(7 * DAY).code, Some(1));
}

#[test]
fn a_last_good_state_answers_to_its_parent() {
    let mut tree = Tree::new();
    tree.cached(0);
    fs::remove_dir_all(tree.left.path(tree.dir(), "")).unwrap();
    tree.left.ipv4 = "10.9.0.0/16".into();
    tree.ta.certify("left.cer", &tree.left);
    tree.ta.publish(tree.dir.path());
    tree.cached(0).expect(&[RIGHT], &[("left/a.roa", "resources"), ("left/ca.mft", KEPT)]);
    tree.ta.revoked.push("left.cer");
    tree.ta.publish(tree.dir.path());
    tree.cached(0).expect(&[RIGHT], &[("ta/left.cer", "revoked")]);
}

#[test]
fn a_replayed_manifest_does_not_bring_back_a_roa() {
    let mut tree = Tree::new();
    let mut old = tree.left.clone();
    tree.left.files.remove("a.roa");
    tree.left.number = 9;
    tree.left.manifest.end = DAY;
    tree.publish();
    tree.cached(0).expect(&[RIGHT], &[]);
    for (number, this_update) in [(9, 0), (10, 0), (11, -2 * HOUR)] {
        old.number = number - 1;
        old.manifest.start = this_update;
        old.publish(tree.dir());
        tree.fresh(0).expect(&[LEFT, RIGHT], &[]);
        tree.cached(0).expect(&[RIGHT], &[("left/ca.mft", "not newer")]);
    }
    // A CA that has lost count is not shut out for ever.
    tree.cached(DAY).expect(&[LEFT, RIGHT], &[]);
}

#[test]
fn findings_follow_the_resources_of_every_ancestor() {
    let (mut tree, mut leaf) = (Tree::new(), Ca::new("leaf", 3));
    leaf.ipv4 = "inherit".into();
    leaf.asns = "inherit".into();
    leaf.roa("a.roa", NEW, "10.3.0.0/16");
    leaf.aspa("a.asa", NEW, &[65001]);
    leaf.router("a.cer", "AS64498");
    leaf.publish(tree.dir());
    tree.left.certify("leaf.cer", &leaf);
    tree.publish();
    let mut check = |ipv4: &str, asns: &str, origins: &[u32], rejections: &[(&str, &str)]| {
        tree.left.ipv4 = ipv4.into();
        tree.left.asns = asns.into();
        tree.ta.certify("left.cer", &tree.left);
        tree.ta.publish(tree.dir.path());
        assert_cache_changes_nothing(&tree, 0, origins, rejections);
    };
    check("10.0.0.0/8", "AS64498", &[LEFT, RIGHT, NEW], &[]);
    check("10.1.0.0/16", "AS64498", &[LEFT, RIGHT], &[("leaf/a.roa", "resources")]);
    check("10.3.0.0/16", "AS64498", &[RIGHT, NEW], &[("left/a.roa", "resources")]);
    check("10.0.0.0/8", "AS64499", &[LEFT, RIGHT, NEW], &[("leaf/a.asa", ""), ("leaf/a.cer", "")]);
    check("inherit", "inherit", &[LEFT, RIGHT, NEW], &[]);
}

#[test]
fn findings_follow_the_directory_that_a_certificate_names() {
    let mut tree = Tree::new();
    tree.cached(0);
    tree.left.repository = "rsync://rpki.example/repo/".parse().unwrap();
    tree.ta.certify("left.cer", &tree.left);
    tree.ta.publish(tree.dir.path());
    let (fresh, cached) = (tree.fresh(0), tree.cached(0));
    assert_eq!((fresh.table["roas"].as_array().unwrap().len(), &fresh.table), (1, &cached.table));
}

#[test]
fn findings_follow_the_time_in_both_directions() {
    let tree = Tree::with(|tree| {
        tree.left.issuing = HOUR..2 * HOUR;
        tree.left.roa("b.roa", NEW, "10.3.0.0/16");
        tree.ta.issuing.end = DAY;
        tree.ta.certify("right.cer", &tree.right);
        tree.left.crl.end = 2 * DAY;
    });
    let (roa, ca) = (("left/b.roa", ""), ("ta/right.cer", ""));
    let mut steps: [(i64, &[u32], &[_]); 7] = [
        (HOUR - 1, &[LEFT, RIGHT], &[roa]),
        (HOUR, &[LEFT, RIGHT, NEW], &[]),
        (2 * HOUR, &[LEFT, RIGHT, NEW], &[]),
        (2 * HOUR + 1, &[LEFT, RIGHT], &[roa]),
        (DAY, &[LEFT, RIGHT], &[roa]),
        (DAY + 1, &[LEFT], &[roa, ca]),
        (2 * DAY, &[], &[("left/ca.mft", "stale"), ca]),
    ];
    for _ in 0..2 {
        steps.iter().for_each(|(at, origins, rejections)| {
            assert_cache_changes_nothing(&tree, *at, origins, rejections)
        });
        steps.reverse();
    }
}

#[test]
fn a_change_under_an_unchanged_parent_is_found() {
    let mut tree = Tree::new();
    tree.cached(0);
    tree.left.roa("a.roa", NEW, "10.3.0.0/16");
    tree.left.publish(tree.dir.path());
    assert_cache_changes_nothing(&tree, 0, &[RIGHT, NEW], &[]);
}

#[test]
fn a_damaged_cache_is_rebuilt() {
    let tree = Tree::new();
    tree.cached(0);
    let files =
        ["cache/points", "cache/anchors"].map(|dir| fs::read_dir(tree.dir().join(dir)).unwrap());
    let paths: Vec<_> = files.into_iter().flatten().map(|entry| entry.unwrap().path()).collect();
    assert_eq!(paths.len(), 4);
    for path in paths {
        let mut bytes = fs::read(&path).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        fs::write(path, bytes).unwrap();
    }
    assert_cache_changes_nothing(&tree, 0, &[LEFT, RIGHT], &[]);
}

#[test]
fn a_state_is_forgotten_a_week_after_its_last_use_and_not_its_last_change() {
    let mut tree = Tree::new();
    let dir = tree.dir().join("cache/points");
    let points = || fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path());
    let then = SystemTime::now() - Duration::from_secs(8 * DAY as u64);
    let age = || points().for_each(|path| File::open(path).unwrap().set_modified(then).unwrap());
    tree.cached(0);
    age();
    tree.cached(0);
    tree.ta.files.remove("left.cer");
    tree.ta.publish(tree.dir.path());
    tree.cached(0).expect(&[RIGHT], &[]);
    assert_eq!(points().count(), 3);
    age();
    tree.cached(0);
    assert_eq!(points().count(), 2);
}
