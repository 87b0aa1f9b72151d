//! Byte vectors from section 4 of draft-ietf-sidr-rpki-rtr-05 and of
//! draft-ymbk-rpki-rtr-protocol-06.

use std::io::{Read, Write};

use super::mock::{Call, Mock, table};
use super::{following, source, start, wait_to_serve};
use crate::habits::shell;
use crate::support::connect;
use crate::support::daemon::{Daemon, PROMPT_NOTIFY, SOURCE, TCP};
use crate::support::export::{Table, sample, vrp};
use crate::support::wait_until;

const RESET_QUERY: &str = "00 02 0000 00000008";

fn bytes(hex: &str) -> Vec<u8> {
    let digits: Vec<_> = hex.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

impl Call {
    fn to(daemon: &Daemon, listener: usize) -> Call {
        Call { stream: connect(daemon.addresses("tcp")[listener]), version: 0 }
    }

    fn say(&mut self, hex: &str) {
        self.stream.write_all(&bytes(hex)).unwrap();
    }

    #[track_caller]
    fn hear(&mut self, hex: &str) {
        self.expect(&bytes(hex));
    }

    /// The serial that ends a PDU, in hex.
    #[track_caller]
    fn hear_serial(&mut self, before: &str) -> String {
        self.hear(before);
        let mut serial = [0; 4];
        self.stream.read_exact(&mut serial).unwrap();
        format!("{:08x}", u32::from_be_bytes(serial))
    }
}

fn listener(dialect: &str) -> String {
    format!("{TCP}dialect = '{dialect}'\n")
}

#[test]
fn listeners_differ_in_nonce_end_of_data_and_error_codes() {
    let records = Table::from([vrp("192.0.2.0/24", 25, 64496), vrp("2001:db8::/32", 48, 64497)]);
    let config = [PROMPT_NOTIFY, TCP, &listener("draft-05"), &listener("draft-ymbk-06")].concat();
    let daemon = Daemon::serving(&records, &config);
    let id = format!("{:04x}", daemon.status()["views"][0]["session_ids"][0].as_u64().unwrap());
    let (id, serial) = (id.as_str(), daemon.wait_for_table());
    let calls = [(0, id, id, 5), (1, id, "0000", 3), (2, "0000", "0000", 1)].map(
        |(index, nonce, last, code)| {
            let mut call = Call::to(&daemon, index);
            let (begin, end) =
                (format!("00 03 {nonce} 00000008"), format!("00 07 {last} 0000000c {serial:08x}"));
            call.say(RESET_QUERY);
            call.hear(&begin);
            call.hear("00 04 0000 00000014 01 18 19 00 c0000200 0000fbf0");
            call.hear(
                "00 06 0000 00000020 01 20 30 00 20010db8 00000000 00000000 00000000 0000fbf1",
            );
            call.hear(&end);
            call.say(&format!("00 01 {nonce} 0000000c {serial:08x}"));
            call.hear(&(begin + &end));
            (call, nonce, code)
        },
    );
    let serial = daemon.publish(&sample());
    for (mut call, nonce, code) in calls {
        call.hear(&format!("00 00 {nonce} 0000000c {serial:08x}"));
        call.say("00 63 0000 00000008");
        call.expect_error(code);
    }
    assert_eq!(daemon.router(2).load(), &sample());
}

#[test]
fn data_source_is_1_until_a_roa_appears() {
    let mut daemon = Daemon::new();
    daemon.write_export(&table(&[1]));
    daemon.write(
        "irr.db",
        "route: 192.0.2.0/24\norigin: AS1\n\nroute: 192.0.2.0/24\norigin: AS2\n\n",
    );
    start(
        &mut daemon,
        &[&listener("draft-ymbk-06"), SOURCE, &source("irr", "irr.db"), "format = 'rpsl'\n"]
            .concat(),
    );
    wait_until("both views", || {
        daemon.status()["views"].as_array().unwrap().iter().all(|view| view["vrps"] == 2)
    });
    let mut plain = daemon.router(0);
    assert_eq!(plain.load(), &table(&[1, 2]));

    let mut call = Call::to(&daemon, 1);
    call.say(RESET_QUERY);
    call.hear("00 03 0000 00000008");
    call.hear("00 04 0000 00000014 01 18 18 01 c0000200 00000002");
    call.hear("00 04 0000 00000014 01 18 18 00 c0000200 00000001");
    let held = call.hear_serial("00 07 0000 0000000c");

    daemon.write_export(&table(&[1, 2]));
    let next = call.hear_serial("00 00 0000 0000000c");
    call.say(&format!("00 01 0000 0000000c {held}"));
    call.hear("00 03 0000 00000008");
    call.hear("00 04 0000 00000014 01 18 18 00 c0000200 00000002");
    call.hear("00 04 0000 00000014 00 18 18 01 c0000200 00000002");
    call.hear(&format!("00 07 0000 0000000c {next}"));

    let serial = plain.state.serial;
    assert_eq!((plain.sync(), plain.state.serial), (Default::default(), serial));
}

#[test]
fn data_source_is_1_again_after_a_rollback() {
    let mut daemon = Daemon::new();
    let route = |origin| format!("route: 192.0.2.0/24\norigin: AS{origin}\n\n");
    daemon.write_export(&table(&[1]));
    daemon.write("irr.db", route(1) + &route(2));
    let irr = source("irr", "irr.db") + "format = 'rpsl'\n";
    start(&mut daemon, &[&listener("draft-ymbk-06"), SOURCE, &irr].concat());
    let wait_for = |count: usize| {
        wait_until("both views", || {
            daemon.status()["views"].as_array().unwrap().iter().all(|view| view["vrps"] == count)
        });
        daemon.status()["views"][0]["serial"].to_string()
    };
    let with_route = wait_for(2);
    daemon.write("irr.db", route(1));
    let without_route = wait_for(1);

    // The last rollback brings back what only the first one had kept.
    for (serial, count) in [(&with_route, 2), (&without_route, 1), (&with_route, 2)] {
        shell(&daemon, &format!("vrpd rollback {serial} --config vrpd.toml"), 0);
        wait_for(count);
        let mut call = Call::to(&daemon, 1);
        call.say(RESET_QUERY);
        call.hear("00 03 0000 00000008");
        if count == 2 {
            call.hear("00 04 0000 00000014 01 18 18 01 c0000200 00000002");
        }
        call.hear("00 04 0000 00000014 01 18 18 00 c0000200 00000001");
    }
}

#[test]
fn a_draft_05_cache_may_repeat_itself_and_send_a_bare_end_of_data() {
    let mock = Mock::new();
    let daemon = following(&(mock.source("old") + "dialect = 'draft-05'\n"));
    let mut call = mock.accept(&bytes(RESET_QUERY));
    let prefix =
        |flags, asn| format!("00 04 0000 00000014 {flags:02x} 18 18 00 c0000200 {asn:08x}");
    call.say(&format!("00 03 beef 00000008 {0} {0} 00 07 0000 0000000c 00000001", prefix(1, 1)));
    for (held, body, left) in [
        (1, String::new(), [1].as_slice()),
        (2, format!("00 03 beef 00000008 {} {}", prefix(0, 1), prefix(1, 2)), &[1, 2]),
        (3, format!("00 03 beef 00000008 {}", prefix(0, 1)), &[2]),
    ] {
        call.say(&format!("00 00 beef 0000000c {:08x}", held + 1));
        call.hear(&format!("00 01 beef 0000000c {held:08x}"));
        call.say(&format!("{body} 00 07 0000 0000000c {:08x}", held + 1));
        wait_to_serve(&daemon, &table(left));
    }
    call.say("00 63 0000 00000008");
    call.expect_error(3);
}

#[test]
fn a_ymbk_06_cache_has_colours_and_data_sources_and_no_nonce() {
    let mock = Mock::new();
    let daemon = following(&(mock.source("old") + "dialect = 'draft-ymbk-06'\n"));
    let mut call = mock.accept(&bytes(RESET_QUERY));
    call.say("00 03 0000 00000008");
    call.say("00 04 0007 00000014 01 18 18 01 c0000200 00000001");
    call.say("00 04 0000 00000014 01 18 18 00 c0000200 00000001");
    call.say("00 07 0000 0000000c 00000001  00 00 0000 0000000c 00000002");
    call.hear("00 01 0000 0000000c 00000001");
    call.say("00 03 0000 00000008");
    call.say("00 04 0007 00000014 00 18 18 01 c0000200 00000001");
    call.say("00 04 0000 00000014 01 18 18 01 c0000200 00000002");
    call.say("00 07 0000 0000000c 00000002");
    wait_to_serve(&daemon, &table(&[1, 2]));
    drop(call);
    mock.accept(&bytes(RESET_QUERY));
}

#[test]
fn a_wrong_nonce_drops_a_draft_05_connection_even_in_its_first_query() {
    let daemon = Daemon::serving(&table(&[1]), &listener("draft-05"));
    let mut call = Call::to(&daemon, 0);
    call.say("0001 0000 0000000c 00000005");
    call.expect_error(3);
    assert_eq!(crate::support::pdu::read(&mut call.stream), None);
}
