//! Trees that are deep, circular or no trees at all. Width is tested beside the walk, with small
//! limits.

use std::fs;

use super::{LEFT, NEW, RIGHT, Tree};
use crate::support::tree::{Ca, DAY, large, unix};

/// Hangs CAs under `left` down to `depth`, each certified `times` by the one above and each with a
/// ROA.
fn chain(depth: usize, times: i64) -> Tree {
    Tree::with(|tree| {
        let mut below: Option<Ca> = None;
        for level in (3..=depth).rev() {
            let mut ca = Ca::new(&format!("level{level}"), level);
            ca.roa("a.roa", level as u32, "10.0.0.0/8");
            for (child, time) in
                below.iter().flat_map(|child| (0..times).map(move |time| (child, time)))
            {
                ca.issuing.end = DAY + time;
                ca.certify(&format!("child{time}.cer"), child);
            }
            ca.publish(tree.dir());
            below = Some(ca);
        }
        tree.left.certify("child.cer", &below.unwrap());
    })
}

#[test]
fn a_chain_ends_after_32_cas() {
    let origins: Vec<_> = (3..=32).chain([LEFT, RIGHT]).collect();
    chain(34, 1).fresh(0).expect(&origins, &[("level33/ca.mft", "more than 32 deep")]);
}

#[test]
fn a_ladder_of_doubly_certified_cas_is_climbed_once() {
    let origins: Vec<_> = (3..=32).chain([LEFT, RIGHT]).collect();
    let outcome = chain(32, 2).fresh(0);
    assert!(outcome.expect(&origins, &[]).summary().starts_with("ta 33 "), "{}", outcome.report);
    assert_eq!(outcome.table["roas"][29]["expires"], unix(DAY + 1));
}

#[test]
fn a_ca_with_two_parents_lasts_as_long_as_the_better_chain() {
    let tree = Tree::with(|tree| {
        let mut leaf = Ca::new("leaf", 3);
        leaf.roa("a.roa", NEW, "10.3.0.0/16");
        leaf.publish(tree.dir());
        tree.ta.issuing.end = DAY;
        tree.ta.certify("leaf.cer", &leaf);
        tree.left.certify("leaf.cer", &leaf);
    });
    let outcome = tree.fresh(0);
    assert_eq!(outcome.expect(&[LEFT, RIGHT, NEW], &[]).table["roas"][2]["expires"], unix(7 * DAY));
}

#[test]
fn loops_are_cut() {
    let tree = Tree::with(|tree| {
        tree.left.certify("up.cer", &tree.ta);
        tree.right.certify("again.cer", &Ca::new("right", 2));
    });
    let reason = "already in its chain";
    tree.fresh(0).expect(&[LEFT, RIGHT], &[("right/ca.mft", reason), ("ta/ca.mft", reason)]);
}

#[test]
fn a_ca_cannot_harm_another_by_certifying_its_key_or_its_place() {
    let tree = Tree::with(|tree| {
        for n in 0..20 {
            let double = Ca { ipv4: format!("10.9.{n}.0/24"), ..tree.left.clone() };
            tree.right.certify(&format!("key{n}.cer"), &double);
        }
        tree.right.certify("place.cer", &Ca::new("left", 3));
    });
    let mut rejections = vec![("left/a.roa", "resources"); 20];
    rejections.push(("left/ca.mft", ""));
    for _ in 0..3 {
        let outcome = tree.cached(0);
        assert!(
            !outcome.expect(&[LEFT, RIGHT], &rejections).report.contains("cannot write"),
            "{}",
            outcome.report
        );
    }
    fs::remove_dir_all(tree.left.path(tree.dir(), "")).unwrap();
    assert_eq!(tree.cached(0).table["roas"][0]["asn"], LEFT);
}

#[test]
fn a_tree_with_several_registries_gives_every_roa() {
    let tree = Tree::new();
    large(tree.dir(), 1010);
    let origins: Vec<_> = (0..1010).map(|roa| 1 + roa / 10).collect();
    for outcome in [tree.cached(0), tree.cached(0)] {
        outcome.expect(&origins, &[]);
    }
}
