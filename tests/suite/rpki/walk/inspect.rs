//! `vrpd inspect`, and Trust Anchor Key objects.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{LEFT, NEW, RIGHT, Tree};
use crate::support::daemon::VRPD;
use crate::support::tree::{Ca, DAY, unix};

/// Whether it succeeds, and all that it prints, with single spaces.
pub fn vrpd(dir: &Path, line: &str) -> (bool, String) {
    let output = Command::new(VRPD).args(line.split(' ')).current_dir(dir).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    (output.status.success(), text.split_whitespace().collect::<Vec<_>>().join(" "))
}

#[track_caller]
fn expect(tree: &Tree, file: &str, is_valid: bool, parts: &[&str]) {
    let line = format!("inspect rsync/rpki.example/repo/{file} --tal ta.tal --mirror rsync");
    let (succeeds, text) = vrpd(tree.dir(), &line);
    assert_eq!(succeeds, is_valid, "{file}: {text}");
    parts.iter().for_each(|part| assert!(text.contains(part), "{file}: {text} lacks {part}"));
}

#[test]
fn every_kind_of_object_is_decoded_and_judged() {
    let tree = Tree::with(|tree| {
        tree.left.aspa("a.asa", LEFT, &[65001, 65002]);
        tree.left.router("a.cer", "AS64496");
    });
    let chain =
        "chain rsync://rpki.example/repo/ta/ca.mft chain rsync://rpki.example/repo/left/ca.mft";
    expect(&tree, "left/a.roa", true, &["type ROA VRP 10.1.0.0/16-16 AS64496", chain]);
    expect(&tree, "left/a.asa", true, &["customer AS64496 providers AS65001 AS65002", chain]);
    expect(&tree, "left/a.cer", true, &["router certificate", "AS numbers AS64496", chain]);
    expect(
        &tree,
        "left/ca.mft",
        true,
        &["type manifest number 2", "file a.roa", "IPv4 inherited", chain],
    );
    expect(&tree, "left/ca.crl", true, &["type CRL number 2", chain]);
    expect(&tree, "ta/left.cer", true, &["type CA certificate", "IPv4 10.0.0.0/8"]);
    expect(&tree, "ta/self.cer", true, &["valid under the trust anchor ta"]);
    let (is_good, text) = vrpd(tree.dir(), "inspect ta.tal");
    assert!(
        is_good && text.contains("certificate rsync://rpki.example/repo/ta/self.cer"),
        "{text}"
    );
    let (is_good, text) = vrpd(tree.dir(), "inspect rsync/rpki.example/repo/left/a.roa");
    assert!(
        is_good && text.ends_with("well formed; give --tal or --config to validate it"),
        "{text}"
    );
}

#[test]
fn an_object_that_is_not_valid_is_still_shown_with_the_reason() {
    let mut tree = Tree::with(|tree| {
        tree.left.revoked.push("a.roa");
        tree.left.roa("b.roa", NEW, "192.0.2.0/24");
        tree.ta.revoked.push("right.cer");
    });
    expect(
        &tree,
        "left/a.roa",
        false,
        &["VRP 10.1.0.0/16-16", "is not valid: its certificate is revoked"],
    );
    expect(&tree, "left/b.roa", false, &["resources"]);
    expect(&tree, "right/a.roa", false, &["no valid CA"]);
    tree.left.roa("c.roa", NEW, "10.3.0.0/16");
    let good = &tree.left.files["c.roa"];
    let forged = [&good[..good.len() - 1], &[!good[good.len() - 1]]].concat();
    for (content, reason) in [
        (&good[..], "not part of the manifest in use"),
        (&forged, "its signature is wrong"),
        (b"junk", "it is no signed object"),
    ] {
        fs::write(tree.left.path(tree.dir(), "c.roa"), content).unwrap();
        expect(&tree, "left/c.roa", false, &[reason]);
    }
    let late = format!(
        "inspect rsync/rpki.example/repo/left/b.roa --tal ta.tal --mirror rsync --at {}",
        unix(8 * DAY)
    );
    assert!(vrpd(tree.dir(), &late).1.contains("no valid CA"));
}

fn der(tag: u8, content: &[u8]) -> Vec<u8> {
    match u8::try_from(content.len()) {
        Ok(len @ ..0x80) => [&[tag, len], content].concat(),
        _ => [&[tag, 0x82][..], &(content.len() as u16).to_be_bytes(), content].concat(),
    }
}

/// Has `issuer` announce a move from the key of `current` to a new one.
fn announce(issuer: &mut Ca, current: &Ca) {
    let key = |ca: &Ca| {
        let uris = der(0x30, &der(0x16, ca.uri("self.cer").as_slice()));
        der(0x30, &[der(0x30, &[]), uris, ca.public_key().into()].concat())
    };
    let content = der(0x30, &[key(current), der(0xa1, &key(&Ca::new("next", 3)))].concat());
    issuer.sign("a.tak", &[42, 134, 72, 134, 247, 13, 1, 9, 16, 1, 50], content);
}

#[test]
fn only_a_trust_anchor_can_announce_its_successor() {
    const NOTICE: &str = "the trust anchor ta announces the successor key";
    let tree = Tree::with(|tree| announce(&mut tree.ta, &Ca::new("ta", 0)));
    for outcome in [tree.cached(0), tree.cached(0)] {
        let report = &outcome.expect(&[LEFT, RIGHT], &[]).report;
        assert!(report.contains(NOTICE) && report.contains("repo/next/self.cer"), "{report}");
    }
    expect(&tree, "ta/a.tak", true, &["type Trust Anchor Key", "successor key"]);
    let tree = Tree::with(|tree| {
        announce(&mut tree.ta, &Ca::new("ta", 4));
        announce(&mut tree.left, &Ca::new("left", 1));
    });
    let outcome = tree.fresh(0);
    let rejections = [("left/a.tak", "not a trust anchor"), ("ta/a.tak", "not its trust anchor's")];
    assert!(!outcome.expect(&[LEFT, RIGHT], &rejections).report.contains(NOTICE));
}

#[test]
fn a_trust_anchor_with_only_as0_is_named() {
    let tree = Tree::with(|tree| tree.left.roa("a.roa", 0, "10.1.0.0/16"));
    assert!(!tree.fresh(0).report.contains("only AS0"));
    let tree = Tree::with(|tree| {
        tree.left.roa("a.roa", 0, "10.1.0.0/16");
        tree.right.files.clear();
    });
    assert!(tree.fresh(0).report.contains("the trust anchor ta gives only AS0 VRPs"));
}
