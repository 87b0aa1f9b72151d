//! The real global table, and its next edition, to real clients over SSH.

use serde::Deserialize;

use super::bird::Bird;
use super::{Cache, difference, rtrclient};
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SOURCE, SSH};
use crate::support::export::{GLOBAL, Table, freshened, vrp};
use crate::support::ssh::Key;

const VRPS: usize = 723_521;
const ANNOUNCED: usize = 9;
const WITHDRAWN: usize = 6;

#[derive(Deserialize)]
struct Export<'a> {
    #[serde(borrow)]
    roas: Vec<Roa<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Roa<'a> {
    prefix: &'a str,
    max_length: u8,
    asn: u32,
}

pub fn vrps(json: &str) -> Table {
    let export: Export = serde_json::from_str(json).unwrap();
    export.roas.iter().map(|roa| vrp(roa.prefix, roa.max_length, roa.asn)).collect()
}

#[track_caller]
pub fn assert_same(held: &Table, expected: &Table) {
    assert!(held == expected, "{}", difference(held, expected));
}

#[test]
#[ignore = "needs the third-party data"]
fn reaches_rtrclient_and_bird_over_ssh() {
    let json = freshened(GLOBAL[0]);
    let expected = vrps(&json);
    assert_eq!(expected.len(), VRPS);

    let mut daemon = Daemon::new();
    let key = Key::generate(daemon.path("router"));
    daemon.write("export.json", json);
    daemon.configure(&[PROMPT_NOTIFY, SSH, SOURCE].concat());
    daemon.start();
    let serial = daemon.wait_for_table();
    let cache = Cache::ssh(&daemon, &key);

    assert_same(&rtrclient::export(&cache), &expected);

    let mut bird = Bird::connect(&cache);
    bird.wait_for_serial(serial);
    assert_same(&bird.table(), &expected);
    assert_eq!(bird.received(), (VRPS, 0));

    let json = freshened(GLOBAL[1]);
    bird.wait_for_serial(daemon.publish_json(&json));
    assert_same(&bird.table(), &vrps(&json));
    assert_eq!(bird.received(), (VRPS + ANNOUNCED, WITHDRAWN));
}
