use socket2::SockRef;

use super::client::{Via, dial, open};
use super::{Site, listen};
use crate::commands::fail;
use crate::support::certs::Authority;
use crate::support::daemon::PROMPT_NOTIFY;
use crate::support::export::{LARGE, numbered};
use crate::support::router::{Query, Router};
use crate::support::wait_until;

const HOME: &str = "127.0.0.1";

#[test]
fn a_slow_reader_of_a_large_table_holds_up_nobody_and_loses_nothing() {
    let mut site = Site::new();
    site.daemon.write_export(&numbered(0..LARGE));
    site.start(&format!("{PROMPT_NOTIFY}{}", listen("tls", "")));
    let socket = dial(HOME, site.address("tls"));
    SockRef::from(&socket).set_recv_buffer_size(128 << 10).unwrap();
    let mut slow = Router::new(open(socket, site.via("tls")).unwrap(), 2);
    slow.ask(Query::Reset);
    wait_until("the response to begin", || site.daemon.sessions()[0]["state"] == "sending");

    let serial = site.daemon.publish(&numbered(1..LARGE));
    assert!(site.enter(HOME, site.via("tls")).unwrap().state.table == numbered(1..LARGE));
    slow.answer(Query::Reset);
    assert!(slow.state.table == numbered(0..LARGE));
    assert_eq!(slow.notified(), serial);
    assert_eq!(slow.sync().withdrawn.len(), 1);
}

#[test]
fn a_reload_changes_the_certificate_and_keeps_the_sessions() {
    let mut site = Site::serving(&listen("tls", ""));
    let mut router = site.enter(HOME, site.via("tls")).unwrap();
    let next = Authority::new("next");
    let own = next.issue("cache.example");

    site.daemon.write("cache.pem", own.cert.clone() + &next.issue("cache.example").key);
    fail(&site.daemon, "reload");
    assert!(site.enter(HOME, site.via("tls")).is_some(), "a mismatched key replaced a good one");

    site.daemon.write("cache.pem", own.cert + &own.key);
    site.reload(&listen("tls", ""));
    assert!(site.enter(HOME, Via::Tls(&next, None)).is_some());
    assert!(site.enter(HOME, site.via("tls")).is_none());
    router.sync();
}

#[test]
fn a_reload_ends_the_sessions_that_are_no_longer_trusted() {
    let mut site = Site::serving(&listen("tls", ""));
    let mut anonymous = site.enter(HOME, site.via("tls")).unwrap();
    let (other, config) = (Authority::new("other"), listen("tls", "client-ca = 'ca.pem'"));
    site.daemon.write("ca.pem", site.authority.pem() + &other.pem());
    site.reload(&config);
    assert_eq!(anonymous.receive(), None);

    let identities = [site.authority.issue(HOME), other.issue(HOME)];
    let enter =
        |site: &Site, at: usize| site.enter(HOME, Via::Tls(&site.authority, Some(&identities[at])));
    let [mut kept, mut revoked] = [0, 1].map(|at| enter(&site, at).unwrap());
    site.daemon.write("ca.pem", site.authority.pem());
    site.reload(&config);
    assert_eq!(revoked.receive(), None);
    assert!(enter(&site, 1).is_none());
    kept.sync();
}
