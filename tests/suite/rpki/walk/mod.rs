//! The walk from a trust anchor to its records, on made-up trees.

mod cache;
mod continuous;
mod inspect;
mod shape;
mod source;

use std::fs;
use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::daemon::VRPD;
use crate::support::tree::{Ca, DAY, HOUR, unix};

/// The origins of the ROAs of `left` and `right`, and one more.
const LEFT: u32 = 64496;
const RIGHT: u32 = 64497;
const NEW: u32 = 64498;

/// A trust anchor with two CAs, each with a ROA.
struct Tree {
    dir: TempDir,
    ta: Ca,
    left: Ca,
    right: Ca,
}

struct Outcome {
    code: Option<i32>,
    /// Null if nothing was printed.
    table: Value,
    report: String,
}

impl Tree {
    fn new() -> Tree {
        let [ta, left, right] =
            [("ta", 0), ("left", 1), ("right", 2)].map(|(name, key)| Ca::new(name, key));
        let mut tree = Tree { dir: TempDir::with_prefix("vrpd").unwrap(), ta, left, right };
        tree.ta.anchor(tree.dir.path());
        tree.ta.certify("left.cer", &tree.left);
        tree.ta.certify("right.cer", &tree.right);
        tree.left.roa("a.roa", LEFT, "10.1.0.0/16");
        tree.right.roa("a.roa", RIGHT, "10.2.0.0/16");
        tree.publish();
        tree
    }

    fn with(change: impl FnOnce(&mut Tree)) -> Tree {
        let mut tree = Tree::new();
        change(&mut tree);
        tree.publish();
        tree
    }

    fn dir(&self) -> &Path {
        self.dir.path()
    }

    fn publish(&mut self) {
        for ca in [&mut self.ta, &mut self.left, &mut self.right] {
            ca.publish(self.dir.path());
        }
    }

    fn fresh(&self, at: i64) -> Outcome {
        self.validate(at, &[])
    }

    fn cached(&self, at: i64) -> Outcome {
        self.validate(at, &["--cache", "cache"])
    }

    fn validate(&self, at: i64, options: &[&str]) -> Outcome {
        let mut command = Command::new(VRPD);
        command.args([
            "validate",
            "--mirror",
            "rsync",
            "--tal",
            "ta.tal",
            "--at",
            &unix(at).to_string(),
        ]);
        let output = command.args(options).current_dir(self.dir()).output().unwrap();
        Outcome {
            code: output.status.code(),
            table: if output.stdout.is_empty() {
                Value::Null
            } else {
                serde_json::from_slice(&output.stdout).unwrap()
            },
            report: String::from_utf8(output.stderr).unwrap(),
        }
    }
}

impl Outcome {
    fn rejections(&self) -> Vec<&str> {
        self.report
            .lines()
            .filter_map(|line| line.strip_prefix("rejected rsync://rpki.example/repo/"))
            .collect()
    }

    /// The origins of all VRPs, and every rejection by its file and a part of its reason.
    #[track_caller]
    fn expect(&self, origins: &[u32], rejections: &[(&str, &str)]) -> &Self {
        let roas = self.table["roas"].as_array().into_iter().flatten();
        let mut found: Vec<_> = roas.map(|roa| roa["asn"].as_u64().unwrap() as u32).collect();
        found.sort();
        assert_eq!(
            (&found[..], self.rejections().len()),
            (origins, rejections.len()),
            "{}",
            self.report
        );
        for (line, (file, reason)) in self.rejections().iter().zip(rejections) {
            let said = line.strip_prefix(&format!("{file}: "));
            assert!(
                said.is_some_and(|said| said.contains(reason)),
                "{line:?} lacks {file} or {reason:?}"
            );
        }
        self
    }

    /// The row of `ta`, with single spaces.
    fn summary(&self) -> String {
        let row = self.report.lines().find(|line| line.starts_with("ta ")).expect("a summary");
        row.split_whitespace().collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn a_good_tree_gives_vrps_aspas_router_keys_and_a_summary() {
    let mut tree = Tree::new();
    tree.left.aspa("a.asa", LEFT, &[65001, 65002]);
    let key = tree.right.router("router.cer", "AS64500-AS64501");
    tree.publish();
    let outcome = tree.fresh(0);
    assert_eq!(outcome.expect(&[LEFT, RIGHT], &[]).code, Some(0));
    let (table, expires) = (&outcome.table, unix(7 * DAY));
    assert_eq!(
        table["roas"][0],
        json!({"asn": LEFT, "prefix": "10.1.0.0/16", "maxLength": 16, "ta": "ta", "expires": expires})
    );
    assert_eq!(
        table["aspas"],
        json!([{"customer_asid": LEFT, "providers": [65001, 65002], "ta": "ta", "expires": expires}])
    );
    let (ski, spki) =
        (key.key_identifier().to_string(), BASE64_STANDARD.encode(key.to_info_bytes()));
    let keys = [64500, 64501]
        .map(|asn| json!({"asn": asn, "ski": ski, "pubkey": spki, "ta": "ta", "expires": expires}));
    assert_eq!(table["bgpsec_keys"], json!(keys));
    assert_eq!(outcome.summary(), "ta 3 (0 failed, 0 from cache) 1 (0 failed) 2 1 1 0");
}

#[test]
fn a_trust_anchor_with_another_key_than_its_tal_gives_nothing() {
    let tree = Tree::new();
    let tal = fs::read(tree.dir().join("ta.tal")).unwrap();
    let mut impostor = Ca::new("ta", 3);
    impostor.roa("a.roa", NEW, "10.0.0.0/8");
    impostor.anchor(tree.dir());
    impostor.publish(tree.dir());
    tree.fresh(0).expect(&[NEW], &[]);
    fs::write(tree.dir().join("ta.tal"), tal).unwrap();
    let outcome = tree.fresh(0);
    outcome.expect(&[], &[("ta/self.cer", "its key is not the TAL's")]);
    assert_eq!((outcome.code, outcome.table), (Some(1), Value::Null));
}

#[test]
fn one_failed_trust_anchor_fails_the_command_but_not_the_others() {
    let tree = Tree::new();
    Ca::new("other", 3).anchor(tree.dir());
    let outcome = tree.validate(0, &["--tal", "other.tal"]);
    assert_eq!(outcome.expect(&[LEFT, RIGHT], &[("other/ca.mft", "")]).code, Some(1));
    assert!(
        outcome.report.contains("nothing could be validated under: other"),
        "{}",
        outcome.report
    );
}

#[test]
fn a_tal_may_have_comments_and_be_saved_by_any_editor() {
    let tree = Tree::new();
    let tal = format!(
        "\u{feff}# A comment.\n{}\n",
        fs::read_to_string(tree.dir().join("ta.tal")).unwrap()
    );
    for end in ["\n", " \r\n", "\r"] {
        fs::write(tree.dir().join("ta.tal"), tal.replace('\n', end)).unwrap();
        tree.fresh(0).expect(&[LEFT, RIGHT], &[]);
    }
}

#[test]
fn a_file_that_is_no_tal_is_named() {
    let tree = Tree::new();
    for text in
        ["", "rsync://rpki.example/repo/ta/self.cer\n", "rsync://rpki.example/a/b.cer\n\nAAAA\n"]
    {
        fs::write(tree.dir().join("ta.tal"), text).unwrap();
        let outcome = tree.fresh(0);
        assert_eq!(outcome.code, Some(1));
        assert!(outcome.report.contains("ta.tal, line "), "{}", outcome.report);
    }
}

#[test]
fn an_object_that_overclaims_costs_only_itself() {
    let tree = Tree::with(|tree| {
        tree.left.aspa("b.asa", 65000, &[65001]);
        tree.left.router("b.cer", "AS65000");
        tree.left.roa("b.roa", NEW, "10.0.0.0/7");
    });
    let outcome = tree.fresh(0);
    let rejections = ["left/b.asa", "left/b.cer", "left/b.roa"].map(|file| (file, "resources"));
    assert_eq!(outcome.expect(&[LEFT, RIGHT], &rejections).code, Some(0));
    assert_eq!([&outcome.table["aspas"], &outcome.table["bgpsec_keys"]], [&json!([]); 2]);
}

#[test]
fn a_roa_with_any_one_byte_changed_is_rejected() {
    let tree = Tree::with(|tree| {
        let good = tree.left.files.remove("a.roa").unwrap();
        for at in 0..good.len() {
            let mut changed = good.to_vec();
            changed[at] ^= 1 << (at % 8);
            tree.left.files.insert(format!("{at:04}.roa"), changed.into());
        }
    });
    let names = tree.left.files.keys().filter(|name| name.ends_with(".roa"));
    let names: Vec<_> = names.map(|name| format!("left/{name}")).collect();
    tree.fresh(0).expect(&[RIGHT], &names.iter().map(|name| (&**name, "")).collect::<Vec<_>>());
}

#[test]
fn a_roa_must_fit_its_certificate_its_issuer_and_its_crl() {
    let tree = Tree::with(|tree| {
        tree.left.roa_within("b.roa", "a.roa", "10.1.0.0-10.1.255.254");
        tree.left.roa_within("c.roa", "a.roa", "10.0.255.255-10.1.255.255");
        tree.left.files.remove("a.roa");
        for (file, mut signer) in
            [("d.roa", Ca::new("left", 3)), ("e.roa", Ca::new("elsewhere", 1))]
        {
            signer.roa(file, NEW, "10.3.0.0/16");
            tree.left.files.append(&mut signer.files);
        }
    });
    let rejections =
        [("left/b.roa", "not among"), ("left/d.roa", "issuer"), ("left/e.roa", "another CRL")];
    tree.fresh(0).expect(&[LEFT, RIGHT], &rejections);
}

#[test]
fn a_ca_that_overclaims_gives_nothing() {
    let tree = Tree::with(|tree| {
        tree.left.ipv4 = "10.0.0.0/8, 192.0.2.0/24".into();
        tree.ta.certify("left.cer", &tree.left);
    });
    tree.fresh(0).expect(&[RIGHT], &[("ta/left.cer", "resources")]);
}

#[test]
fn revoked_objects_manifests_and_cas_give_nothing() {
    let tree = Tree::with(|tree| {
        tree.left.aspa("a.asa", LEFT, &[65001]);
        tree.left.router("a.cer", "AS64496");
        tree.left.roa("b.roa", NEW, "10.3.0.0/16");
        tree.left.revoked = vec!["a.asa", "a.cer", "a.roa"];
    });
    tree.fresh(0).expect(
        &[RIGHT, NEW],
        &["left/a.asa", "left/a.cer", "left/a.roa"].map(|file| (file, "revoked")),
    );
    Tree::with(|tree| tree.left.revoked.push("ca.mft"))
        .fresh(0)
        .expect(&[RIGHT], &[("left/ca.mft", "revoked")]);
    Tree::with(|tree| tree.ta.revoked.push("left.cer"))
        .fresh(0)
        .expect(&[RIGHT], &[("ta/left.cer", "revoked")]);
}

#[test]
fn manifests_and_crls_hold_from_this_update_until_next_update() {
    let manifest = Tree::with(|tree| tree.left.manifest = HOUR..DAY);
    let crl = Tree::with(|tree| tree.left.crl = HOUR..DAY);
    for (tree, what) in [(manifest, "it"), (crl, "the CRL")] {
        tree.fresh(HOUR - 1).expect(&[RIGHT], &[("left/ca.mft", &format!("{what} is premature"))]);
        tree.fresh(HOUR).expect(&[LEFT, RIGHT], &[]);
        tree.fresh(DAY - 1).expect(&[LEFT, RIGHT], &[]);
        tree.fresh(DAY).expect(&[RIGHT], &[("left/ca.mft", &format!("{what} is stale"))]);
    }
}

#[test]
fn a_missing_changed_or_oversized_file_fails_its_whole_point_and_no_other() {
    let tree = Tree::with(|tree| tree.left.roa("b.roa", NEW, "10.3.0.0/16"));
    let path = tree.left.path(tree.dir(), "b.roa");
    fs::write(&path, &tree.left.files["a.roa"]).unwrap();
    tree.fresh(0).expect(&[RIGHT], &[("left/ca.mft", "left/b.roa with another hash")]);
    fs::File::create(&path).unwrap().set_len((8 << 20) + 1).unwrap();
    tree.fresh(0).expect(&[RIGHT], &[("left/ca.mft", "larger than 8388608 bytes")]);
    fs::remove_file(&path).unwrap();
    let outcome = tree.fresh(0);
    assert_eq!(outcome.expect(&[RIGHT], &[("left/ca.mft", "left/b.roa: ")]).code, Some(0));
    assert_eq!(outcome.summary(), "ta 3 (1 failed, 0 from cache) 1 (0 failed) 1 0 0 1");
}

#[test]
fn only_listed_files_count_and_a_malformed_one_costs_only_itself() {
    let mut tree =
        Tree::with(|tree| _ = tree.left.files.insert("junk.roa".into(), vec![0x30; 200].into()));
    tree.left.roa("unlisted.roa", NEW, "10.3.0.0/16");
    fs::write(tree.left.path(tree.dir(), "unlisted.roa"), &tree.left.files["unlisted.roa"])
        .unwrap();
    tree.fresh(0).expect(&[LEFT, RIGHT], &[("left/junk.roa", "")]);
}

#[test]
fn a_record_expires_with_the_first_link_of_its_chain() {
    let links: [fn(&mut Tree); 7] = [
        |tree| {
            tree.left.issuing.end = DAY;
            tree.left.roa("a.roa", LEFT, "10.1.0.0/16");
        },
        |tree| tree.left.manifest.end = DAY,
        |tree| tree.left.crl.end = DAY,
        |tree| {
            tree.ta.issuing.end = DAY;
            tree.ta.certify("left.cer", &tree.left);
        },
        |tree| tree.ta.manifest.end = DAY,
        |tree| tree.ta.crl.end = DAY,
        |tree| {
            tree.ta.issuing.end = DAY;
            tree.ta.anchor(tree.dir());
        },
    ];
    for (at, shorten) in links.into_iter().enumerate() {
        let tree = Tree::with(shorten);
        let expected = [DAY, if at < 4 { 7 * DAY } else { DAY }].map(unix);
        for outcome in [tree.cached(0), tree.cached(1)] {
            assert_eq!(
                [0, 1].map(|at| outcome.table["roas"][at]["expires"].clone()),
                expected,
                "link {at}"
            );
        }
    }
}

#[test]
fn a_skipped_host_or_ca_is_left_out() {
    let tree = Tree::new();
    let cert = rpki::repository::Cert::decode(tree.ta.files["left.cer"].clone()).unwrap();
    let key = cert.subject_key_identifier().to_string();
    tree.validate(0, &["--skip", &key]).expect(&[RIGHT], &[("left/ca.mft", "is listed in skip")]);
    let emptied = tree.validate(0, &["--skip", "RPKI.example"]);
    emptied.expect(&[], &[("ta/self.cer", "is listed in skip")]);
    assert_eq!(emptied.code, Some(0), "{}", emptied.report);
    tree.validate(0, &["--skip", "example"]).expect(&[LEFT, RIGHT], &[]);
}

#[test]
fn constraints_hold_for_stored_verdicts_too() {
    let tree = Tree::new();
    tree.cached(0).expect(&[LEFT, RIGHT], &[]);
    fs::write(tree.dir().join("ta.constraints"), "deny 10.1.2.0/24\n").unwrap();
    tree.cached(0).expect(&[RIGHT], &[("left/a.roa", "10.1.0.0/16 is outside")]);
    fs::remove_file(tree.dir().join("ta.constraints")).unwrap();
    tree.cached(0).expect(&[LEFT, RIGHT], &[]);
}

#[test]
fn constraints_hold_for_all_that_a_certificate_claims() {
    let tree = Tree::with(|tree| tree.left.roa_within("a.roa", "a.roa", "10.0.0.0/15"));
    fs::write(tree.dir().join("ta.constraints"), "deny 10.0.0.0/24\n").unwrap();
    tree.fresh(0).expect(&[RIGHT], &[("left/a.roa", "10.0.0.0/15 is outside")]);
}
