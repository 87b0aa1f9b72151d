//! vrpd beside FORT and rpki-client, on trees that each depart from the profile in one way.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;

use crate::peers::process::Process;
use crate::support::daemon::VRPD;
use crate::support::run;

/// Both peers work offline, each on a copy. One that crashes has not accepted the object.
const VALIDATE: &str = "
    cp -r rsync fort; cp -r rsync client; mkdir -p client/ta/ta out; cp rsync/*/repo/ta.cer client/ta/ta
    chown -R _rpki-client client out; touch fort.csv out/json; chown _rpki-client out/json
    $1 --mode=standalone --work-offline --tal=ta.tal --local-repository=fort --output.roa=fort.csv \\
        --log.output=console --validation-log.output=console
    $2 -n -j -t ta.tal -d client out
    $0 validate --tal ta.tal --mirror rsync > vrpd.json 2> vrpd.log; true";

/// The cases that the manual lists as judged otherwise than by both peers.
pub fn documented(is_wanted: fn(&&str) -> bool) -> BTreeSet<String> {
    let docs =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/conformance.md")).unwrap();
    let section =
        docs.split("\n## ").find(|section| section.starts_with("Differences from")).unwrap();
    let cells = section.lines().filter_map(|row| row.strip_prefix("| ")?.split('|').next());
    cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .filter(is_wanted)
        .map(String::from)
        .collect()
}

#[test]
fn as_root_what_both_peers_accept_is_accepted_and_what_both_refuse_is_refused() {
    let peer = Process::new("fort-validator and rpki-client");
    let mut generator = Command::new("/usr/bin/python3");
    generator.args(["-c", include_str!("deviations.py")]).arg(peer.dir());
    let cases = run(&mut generator, "python3-cryptography");
    let mut by_fort = BTreeMap::new();
    let mut differences = BTreeSet::new();
    for (number, case) in cases.lines().map(|line| line.split_once(' ').unwrap()) {
        let mut script = peer.command("sh");
        script
            .args(["-c", VALIDATE, VRPD])
            .args(["fort", "rpki-client"].map(|name| peer.locate(name)));
        run(script.current_dir(peer.path(number)), "dash");
        let read = |file| fs::read_to_string(peer.path(&format!("{number}/{file}"))).unwrap();
        let is_aspa = case.starts_with("ASPA");
        let mark = if is_aspa { "64510" } else { "10.1." };
        let has_mark = |file| {
            read(file)
                .split([' ', ',', '"', '[', ']'])
                .any(|word| word.starts_with(mark) && (!is_aspa || word == mark))
        };
        let [fort, client, ours] = ["fort.csv", "out/json", "vrpd.json"].map(has_mark);
        // FORT reads no ASPAs, so its verdict on the same deviation in a ROA stands in.
        let on_roa = by_fort.get(&*case.replace("ASPA", "ROA")).copied();
        let fort = if is_aspa { on_roa.unwrap_or(client) } else { fort };
        by_fort.insert(case, fort);
        if fort == client && ours != fort {
            println!("{case}: {}", read("vrpd.log"));
            differences.insert(case.to_owned());
        }
        let is_warned = read("vrpd.log").contains("accepted with a warning: 1 object");
        match case.split_once(": ").unwrap().1 {
            "plain" => assert!(fort && client && ours && !is_warned, "{case}"),
            "serial 0"
            | "issuer in UTF8String"
            | "indefinite lengths"
            | "indefinite length of its signers" => {
                assert!(ours && is_warned, "{case}")
            }
            _ => {}
        }
    }
    assert_eq!(differences, documented(|case| !case.starts_with("RRDP")));
}
