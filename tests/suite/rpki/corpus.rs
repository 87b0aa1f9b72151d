//! Third-party repositories. Their URIs name real hosts, so they are only ever read with
//! `--mirror`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use tempfile::TempDir;
use wildmatch::WildMatch;

use super::{files, vrps};
use crate::support::daemon::VRPD;
use crate::support::export::data;
use crate::support::run;

const SUITE: &str = "rpki.bbn.com/conformance";
/// A pattern of file names, and what the reason for rejecting them must contain. The first that
/// matches counts.
const REASONS: &str = include_str!("../../fixtures/bbn-reasons.txt");
const DOCS: &str = include_str!("../../../docs/conformance.md");

struct Tree {
    root: PathBuf,
    _dir: TempDir,
}

impl Tree {
    fn unpack(name: &str) -> Tree {
        let (dir, archive) = (TempDir::new().unwrap(), data(&format!("repos/{name}.tar.xz")));
        run(Command::new("tar").arg("-xf").arg(archive).arg("-C").arg(dir.path()), "tar");
        Tree { root: dir.path().join(name), _dir: dir }
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.root.join(name)).unwrap()
    }

    fn validate(&self, tal: &str) -> Output {
        let at = self.read("valid-at.txt");
        let args =
            ["validate", "--mirror", "rsync", "--at", at.trim(), "--format", "csv", "--tal", tal];
        Command::new(VRPD).current_dir(&self.root).args(args).output().unwrap()
    }
}

/// Reasons by URI.
fn rejections(output: &Output) -> BTreeMap<String, String> {
    let log = String::from_utf8_lossy(&output.stderr);
    let rejected = log.lines().filter_map(|line| line.strip_prefix("rejected ")?.split_once(": "));
    rejected.map(|(uri, reason)| (uri.into(), reason.into())).collect()
}

fn gives_its_expected_vrps(name: &str, count: usize) {
    let tree = Tree::unpack(name);
    let output = tree.validate("ta.tal");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(rejections(&output), BTreeMap::new());
    let (found, expected) =
        (String::from_utf8(output.stdout).unwrap(), tree.read("expected-vrps.csv"));
    assert_eq!(vrps(&found), vrps(&expected));
    assert_eq!(vrps(&found).len(), count);
}

#[test]
#[ignore = "needs the third-party data"]
fn the_twnic_tree_gives_its_expected_vrps() {
    gives_its_expected_vrps("twnic-regrafted", 4363);
}

#[test]
#[ignore = "needs the third-party data"]
fn the_krill_tree_gives_its_expected_vrps() {
    gives_its_expected_vrps("krill-benchmark", 100);
}

/// Each good* and bad* object of the suite, with the reason if it is rejected.
fn verdicts() -> Vec<(String, Option<String>)> {
    let tree = Tree::unpack("bbn-conformance");
    let (mirror, rejected) = (tree.root.join("rsync"), rejections(&tree.validate("ta.tal")));
    let uri = |path: &Path| format!("rsync://{}", path.strip_prefix(&mirror).unwrap().display());
    let mut verdicts = Vec::new();
    for path in files(&mirror) {
        let (name, dir) = (path.file_name().unwrap().to_str().unwrap(), path.parent().unwrap());
        if !name.starts_with("good") && !name.starts_with("bad") {
            continue;
        }
        let reason = if dir.ends_with(SUITE) {
            // All the suite's trust anchors have the same key.
            fs::write(tree.root.join("own.tal"), tree.read("ta.tal").replace("root.cer", name))
                .unwrap();
            let output = tree.validate("own.tal");
            let reason = rejections(&output).remove(&uri(&path));
            let has_reached_its_point = rejections(&output).keys().any(|uri| uri.ends_with(".mft"));
            assert_eq!(has_reached_its_point, reason.is_none(), "{name}");
            reason
        } else {
            // A CRL's fault is reported with its manifest, and so is the loss of a whole point.
            let manifest =
                files(dir).into_iter().find(|file| file.parent() == Some(dir) && is_manifest(file));
            let point = rejected.get(&uri(&manifest.unwrap()));
            let parent = rejected.get(&uri(&dir.with_extension("cer")));
            let is_own = |reason: &&String| is_manifest(&path) || reason.starts_with(&uri(&path));
            let own = rejected.get(&uri(&path)).or(point.filter(is_own)).cloned();
            own.or(point.map(|reason| format!("its manifest: {reason}")))
                .or(parent.map(|reason| format!("its CA: {reason}")))
        };
        verdicts.push((name.to_owned(), reason));
    }
    verdicts
}

fn is_manifest(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "mft")
}

/// The rows of the table under `heading`: each pattern in the first column, with the second column.
fn documented(heading: &str) -> Vec<(&'static str, &'static str)> {
    let section =
        DOCS.split("\n#").find(|section| section.lines().next().unwrap().ends_with(heading));
    let rows = section.expect(heading).lines().filter(|line| line.starts_with("| `"));
    rows.flat_map(|row| {
        let cells: Vec<_> = row.split('|').collect();
        let second = cells[2].trim().trim_matches('`');
        cells[1].split('`').skip(1).step_by(2).map(move |pattern| (pattern, second))
    })
    .collect()
}

#[test]
#[ignore = "needs the third-party data"]
fn each_object_of_the_bbn_suite_is_judged_as_named_or_as_documented() {
    let reasons = REASONS.lines().map(|line| line.split_once(' ').unwrap());
    let reasons: Vec<_> = reasons.map(|(pattern, reason)| (pattern, reason.trim())).collect();
    let accepted = documented("Bad objects that are accepted");
    let refused = documented("Good objects that are rejected");
    let mut unused: BTreeSet<_> =
        reasons.iter().chain(&accepted).chain(&refused).copied().collect();
    let (verdicts, mut faults) = (verdicts(), Vec::new());
    for (name, verdict) in &verdicts {
        let mut find = |rows: &[(&'static str, &'static str)]| {
            let row = rows.iter().find(|(pattern, _)| WildMatch::new(pattern).matches(name))?;
            unused.remove(row);
            Some(row.1)
        };
        let is_right = match (name.starts_with("bad"), verdict) {
            (true, None) => find(&accepted).is_some(),
            (true, Some(reason)) => find(&reasons).is_some_and(|part| fits(reason, part)),
            (false, None) => find(&refused).is_none(),
            (false, Some(reason)) => find(&refused).is_some_and(|part| reason.contains(part)),
        };
        if !is_right {
            faults.push(format!("{name}: {}", verdict.as_deref().unwrap_or("accepted")));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
    assert!(unused.is_empty(), "these rows describe no object: {unused:?}");
    assert_eq!(verdicts.len(), 284 + 73);
}

/// A failure further up is no reason, unless the row asks for just that.
fn fits(reason: &str, part: &str) -> bool {
    let is_inherited =
        |text: &str| text.starts_with("its CA: ") || text.starts_with("its manifest: ");
    reason.contains(part) && is_inherited(reason) == is_inherited(part)
}
