//! Each wrong credential, address and request, beside the right one.

use std::io::Read;

use super::client::{Via, dial, log_in, open};
use super::{MAPPED, PASSWORD, Site, TRANSPORTS, listen, listen_on};
use crate::support::certs::Authority;
use crate::support::export::sample;
use crate::support::router::{Answer, Query, Router};
use crate::support::ssh::{Key, OpenSsh};
use crate::support::{pdu, wait_until};

const HOME: &str = "127.0.1.1";
const NEXT_DOOR: &str = "127.0.1.2";
const AWAY: &str = "127.0.2.1";

#[test]
fn only_the_right_credential_from_the_right_address_gets_in() {
    let mut site = Site::new();
    let [stranger, bound, limited, lapsed] = ["stranger", "bound", "limited", "lapsed"]
        .map(|name| Key::generate(site.daemon.path(name)));
    let (limited_line, lapsed_line) = (limited.public(), lapsed.public());
    let lines = format!("from=\"{HOME}\" {limited_line}expiry-time=\"20010101\" {lapsed_line}");
    site.daemon.write("router.pub", site.key.public() + &bound.public() + &lines);
    site.daemon.write("own", "of one router");
    let allow = "allow = ['127.0.1.0/24']";
    site.start(&format!(
        "{}{}{}[[router]]\nname = 'edge'\naddresses = ['{HOME}']\nauthorized-keys = 'bound.pub'\n\
         password = {{ file = 'own' }}\n",
        listen("tcp", allow),
        listen("ssh", &format!("{allow}\npassword = {{ user = 'rpki', file = 'password' }}")),
        listen("tls", &format!("{allow}\nclient-ca = 'ca.pem'")),
    ));
    let ca = &site.authority;
    let [right, away, named] = [HOME, AWAY, "edge.example"].map(|name| ca.issue(name));
    let (expired, foreign) = (ca.issue_expired(HOME), Authority::new("other").issue(HOME));
    let forged = Authority::new("site").issue(HOME);
    let tls = |identity| Via::Tls(ca, Some(identity));
    let unlisted = Some("not in the listener's allow");
    for (what, from, via, refusal) in [
        ("TCP", HOME, Via::Tcp, None),
        ("TCP from elsewhere", AWAY, Via::Tcp, unlisted),
        ("a key", HOME, Via::Key(&site.key), None),
        ("a key from elsewhere", AWAY, Via::Key(&site.key), unlisted),
        ("an unknown key", HOME, Via::Key(&stranger), Some(&stranger.fingerprint())),
        ("a bound key", HOME, Via::Key(&bound), None),
        ("a bound key next door", NEXT_DOOR, Via::Key(&bound), Some("bound to other addresses")),
        ("a key with from=", HOME, Via::Key(&limited), None),
        ("a key with from= next door", NEXT_DOOR, Via::Key(&limited), Some(&limited.fingerprint())),
        ("an expired key", HOME, Via::Key(&lapsed), Some(&lapsed.fingerprint())),
        ("no SSH credential", HOME, Via::Anonymous, Some("no credentials")),
        ("a password", HOME, Via::Password("rpki", PASSWORD), None),
        ("a password from elsewhere", AWAY, Via::Password("rpki", PASSWORD), unlisted),
        (
            "a wrong password",
            HOME,
            Via::Password("rpki", "correct hors"),
            Some("wrong user or password"),
        ),
        ("an empty password", HOME, Via::Password("rpki", ""), Some("wrong user or password")),
        ("a wrong user", HOME, Via::Password("root", PASSWORD), Some("wrong user or password")),
        ("a router's password", HOME, Via::Password("any", "of one router"), None),
        (
            "that next door",
            NEXT_DOOR,
            Via::Password("any", "of one router"),
            Some("wrong user or password"),
        ),
        ("a certificate", HOME, tls(&right), None),
        ("a certificate from elsewhere", AWAY, tls(&away), unlisted),
        ("another's certificate", NEXT_DOOR, tls(&right), Some("no iPAddress of 127.0.1.2")),
        ("a certificate without an address", HOME, tls(&named), Some("no iPAddress of 127.0.1.1")),
        ("an expired certificate", HOME, tls(&expired), Some("expired")),
        ("another authority", HOME, tls(&foreign), Some("UnknownIssuer")),
        ("an authority of the same name", HOME, tls(&forged), Some("BadSignature")),
        ("no certificate", HOME, Via::Tls(ca, None), Some("no certificates")),
    ] {
        let earlier = site.daemon.log().len();
        let table = site.enter(from, via).map(|router| router.state.table);
        assert_eq!(table, refusal.is_none().then(sample), "{what}");
        let logged = refusal.unwrap_or("connected");
        wait_until(&format!("{logged:?} after {what}"), || {
            site.daemon.log()[earlier..].contains(logged)
        });
    }
}

#[test]
fn wrong_requests_are_refused_on_every_transport() {
    let site = Site::serving(&TRANSPORTS.map(|transport| listen(transport, "")).concat());
    for transport in TRANSPORTS {
        for (request, code) in [
            (pdu::encode(2, 5, 0, &[]), pdu::UNSUPPORTED_TYPE),
            (pdu::encode(2, 2, 0, &[0; 4]), pdu::CORRUPT_DATA),
            (pdu::encode(2, 3, 0, &[]), pdu::INVALID_REQUEST),
            (pdu::reset_query(1), pdu::UNEXPECTED_VERSION),
        ] {
            let mut router = site.enter(HOME, site.via(transport)).unwrap();
            router.send(&request);
            assert_eq!(
                router.answer(Query::Reset),
                Answer::Error(code),
                "{request:?} on {transport}"
            );
            assert_eq!(router.receive(), None);
        }
    }
    let channel =
        log_in(dial(HOME, site.address("ssh")), site.via("ssh")).unwrap().new_channel().unwrap();
    channel.open_session().unwrap();
    assert!(channel.request_shell().is_err() && channel.request_subsystem("sftp").is_err());

    let mut plain = Router::new(dial(HOME, site.address("tls")), 2);
    plain.ask(Query::Reset);
    let mut reply = Vec::new();
    plain.stream().read_to_end(&mut reply).unwrap();
    assert_eq!((reply[0], reply.len()), (21, 7), "a TLS alert and nothing else");
}

#[test]
fn allow_holds_in_both_families_and_before_any_handshake() {
    for (host, allow, from, is_allowed) in [
        (MAPPED, "127.0.1.0/24", HOME, true),
        (MAPPED, "::ffff:127.0.1.0/120", HOME, true),
        (MAPPED, "127.0.1.0/24", AWAY, false),
        (MAPPED, "::/0", HOME, false),
        ("[::1]", "::1", "::1", true),
        ("[::1]", "0.0.0.0/0", "::1", false),
    ] {
        let allow = format!("allow = ['{allow}']");
        let site =
            Site::serving(&TRANSPORTS.map(|transport| listen_on(host, transport, &allow)).concat());
        for transport in TRANSPORTS {
            assert_eq!(
                site.enter(from, site.via(transport)).is_some(),
                is_allowed,
                "{from}, {allow}"
            );
            if !is_allowed {
                assert_eq!(dial(from, site.address(transport)).read(&mut [0]).unwrap(), 0);
            }
        }
    }
}

#[test]
fn a_reload_ends_only_the_sessions_that_allow_no_longer_covers() {
    let config = |allow| TRANSPORTS.map(|transport| listen(transport, allow)).concat();
    let mut site = Site::serving(&config(""));
    let pairs =
        TRANSPORTS.map(|name| [HOME, AWAY].map(|from| site.enter(from, site.via(name)).unwrap()));
    site.reload(&config("allow = ['127.0.1.0/24']"));
    for [mut kept, mut revoked] in pairs {
        kept.sync();
        assert_eq!(revoked.receive(), None);
    }
}

#[test]
fn open_listeners_say_so_loudly_and_can_be_closed() {
    for (setting, takes_nothing) in [("any-key", false), ("none", true)] {
        let mut site = Site::serving(&listen("ssh", &format!("authentication = '{setting}'")));
        let log = site.daemon.log();
        let warning =
            log.lines().find(|line| line.contains("NO AUTHENTICATION")).expect("a warning");
        assert!(warning.to_lowercase().contains("warn"), "{warning}");
        let stranger = Key::generate(site.daemon.path("stranger"));
        let mut router = site.enter(HOME, Via::Key(&stranger)).unwrap();
        for via in [Via::Anonymous, Via::Password("rpki", "anything")] {
            assert_eq!(site.enter(HOME, via).is_some(), takes_nothing, "{setting}");
        }
        site.reload(&listen("ssh", ""));
        assert_eq!(router.receive(), None);
        assert!(open(dial(HOME, site.address("ssh")), Via::Anonymous).is_none());
    }
}

#[test]
fn legacy_algorithms_are_offered_only_on_their_listener() {
    let site = Site::serving(&(listen("ssh", "") + &listen("ssh", "legacy-algorithms = true")));
    site.daemon.wait_for_log("weak legacy algorithms");
    let [modern, legacy] = site.daemon.addresses("ssh")[..] else { panic!("two listeners") };
    for options in [
        &["-oKexAlgorithms=diffie-hellman-group1-sha1"][..],
        &["-oKexAlgorithms=diffie-hellman-group14-sha1"],
        &["-oCiphers=3des-cbc"],
        &["-oCiphers=aes128-cbc"],
        &["-oCiphers=aes128-ctr", "-oMACs=hmac-sha1"],
        &["-oHostKeyAlgorithms=ssh-rsa"],
    ] {
        assert_eq!(Router::new(OpenSsh::connect(legacy, &site.key, options), 2).load(), &sample());
        let refused = OpenSsh::connect(modern, &site.key, options);
        wait_until(&format!("a refusal of {options:?}"), || refused.log().contains("no matching"));
    }
}
