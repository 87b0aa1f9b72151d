//! `[[router]]` entries.

use super::client::{Via, dial, open};
use super::{Site, TRANSPORTS, listen};
use crate::support::export::{self, Table, numbered, sample, visible};
use crate::support::router::Router;
use crate::support::ssh::Key;
use crate::support::{pdu, wait_until};

fn config(routers: &str) -> String {
    TRANSPORTS.map(|transport| listen(transport, "")).concat() + routers
}

fn entry(name: &str, address: &str, more: &str) -> String {
    format!("[[router]]\nname = '{name}'\naddresses = ['{address}']\n{more}\n")
}

fn without(kind: u8) -> Table {
    sample().into_iter().filter(|record| record.since() != kind).collect()
}

#[test]
fn the_most_specific_entry_names_a_router_and_shapes_its_table() {
    let mut site = Site::new();
    site.daemon.write("other.json", export::json(&numbered(0..3)));
    site.start(&config(
        &[
            entry("region", "127.0.1.0/24", ""),
            entry("no-keys", "127.0.1.2", "router-keys = false"),
            entry("no-aspa", "127.0.1.3", "aspa = false"),
            entry("customer", "127.0.1.4", "view = 'other'"),
            "[[source]]\nname = 'other'\nfrom = 'other.json'\n[[view]]\nname = 'default'\nsources = ['export']\n\
             [[view]]\nname = 'other'\nsources = ['other']\n"
                .into(),
        ]
        .concat(),
    ));
    wait_until("both views", || {
        site.daemon.status()["views"].as_array().unwrap().iter().all(|view| view["serial"].is_u64())
    });
    for transport in TRANSPORTS {
        for (from, name, table) in [
            ("127.0.1.1", Some("region"), sample()),
            ("127.0.1.2", Some("no-keys"), without(1)),
            ("127.0.1.3", Some("no-aspa"), without(2)),
            ("127.0.1.4", Some("customer"), numbered(0..3)),
            ("127.0.2.1", None, sample()),
        ] {
            let router = site.enter(from, site.via(transport)).unwrap();
            assert_eq!(router.state.table, table, "{from} on {transport}");
            let rows = site.daemon.sessions();
            let row =
                rows.iter().find(|row| row["address"] == from && row["transport"] == transport);
            assert_eq!(row.unwrap()["name"].as_str(), name);
        }
    }
}

#[test]
fn switches_hold_for_deltas_and_changing_one_ends_the_session() {
    let switches = "router-keys = false\naspa = false";
    let mut site = Site::serving(&config(&entry("old", "127.0.1.1", switches)));
    let mut router = site.enter("127.0.1.1", Via::Tcp).unwrap();
    let table =
        &numbered(0..2) | &Table::from([export::key(2, 2, 64499), export::aspa(64499, &[64500])]);
    site.daemon.publish(&(&table | &sample()));
    router.notified();
    router.sync();
    assert_eq!(router.state.table, visible(&(&table | &sample()), 0));
    site.reload(&config(""));
    assert_eq!(router.receive(), None);
}

#[test]
fn max_version_brings_one_router_down() {
    let site = Site::serving(&config(&entry("old", "127.0.1.1", "max-version = 1")));
    for transport in TRANSPORTS {
        let stream =
            || open(dial("127.0.1.1", site.address(transport)), site.via(transport)).unwrap();
        let mut eager = Router::new(stream(), 1);
        eager.send(&pdu::reset_query(2));
        assert!(matches!(
            eager.receive(),
            Some(pdu::Pdu::Error { code: pdu::UNSUPPORTED_VERSION, .. })
        ));
        assert_eq!(Router::new(stream(), 1).load(), &visible(&sample(), 1));
        assert_eq!(site.enter("127.0.1.2", site.via(transport)).unwrap().state.table, sample());
    }
}

#[test]
fn max_sessions_counts_across_transports_and_reloads() {
    let config = config(&entry("pair", "127.0.1.0/24", "max-sessions = 2"));
    let mut site = Site::serving(&config);
    let [mut first, second] =
        ["ssh", "tls"].map(|name| site.enter("127.0.1.1", site.via(name)).unwrap());
    for _ in 0..2 {
        for transport in TRANSPORTS {
            assert!(site.enter("127.0.1.2", site.via(transport)).is_none(), "{transport}");
        }
        site.reload(&config);
    }
    site.daemon.wait_for_log("max-sessions (2)");
    drop(second);
    wait_until("a free seat", || site.enter("127.0.1.2", Via::Tcp).is_some());
    first.sync();
}

#[test]
fn on_ssh_an_entry_with_a_key_is_matched_by_that_key_alone() {
    let mut site = Site::new();
    let own = Key::generate(site.daemon.path("own"));
    let credentials = format!("keys = ['{}']\naspa = false", own.public().trim());
    site.start(&config(&entry("edge", "127.0.1.1", &credentials)));
    let mut router = site.enter("127.0.1.1", Via::Key(&own)).unwrap();
    assert_eq!(router.state.table, without(2));
    assert_eq!(site.enter("127.0.1.1", site.via("ssh")).unwrap().state.table, sample());
    site.reload(&config(&entry("edge", "127.0.1.2", &credentials)));
    assert_eq!(router.receive(), None);
}
