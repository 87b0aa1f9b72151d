//! The other tests lean on the model router, so it must notice a cache's faults.

use std::io::Write;
use std::os::unix::net::UnixStream;

use crate::support::export::{aspa, vrp};
use crate::support::pdu::encode;
use crate::support::router::{Router, State};

const SESSION: u16 = 7;

/// Answers a Serial Query with `pdus`, to a router that holds 10.0.0.0/8 and an ASPA of AS1.
fn feed(pdus: &[Vec<u8>]) -> State {
    let (mut cache, stream) = UnixStream::pair().unwrap();
    cache
        .write_all(&[encode(2, 3, SESSION, &[]), pdus.concat(), end_of_data(SESSION)].concat())
        .unwrap();
    let table = [vrp("10.0.0.0/8", 8, 1), aspa(1, &[2])].into();
    let mut router =
        Router::resume(stream, State { version: 2, session: SESSION, table, ..State::default() });
    router.sync();
    router.state
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn end_of_data(session: u16) -> Vec<u8> {
    encode(2, 7, session, &words(&[1, 3600, 600, 7200]))
}

fn prefix(announce: bool, first_octet: u8) -> Vec<u8> {
    encode(2, 4, 0, &[announce.into(), 8, 8, 0, first_octet, 0, 0, 0, 0, 0, 0, 1])
}

fn aspa_pdu(announce: bool, asns: &[u32]) -> Vec<u8> {
    encode(2, 11, u16::from(announce) << 8, &words(asns))
}

#[test]
fn a_correct_delta_is_applied() {
    let state =
        feed(&[prefix(true, 12), prefix(true, 11), prefix(false, 10), aspa_pdu(true, &[1, 3, 4])]);
    assert_eq!(
        state.table,
        [vrp("11.0.0.0/8", 8, 1), vrp("12.0.0.0/8", 8, 1), aspa(1, &[3, 4])].into()
    );
}

#[test]
fn each_fault_is_noticed() {
    for (complaint, pdus) in [
        ("duplicate announcement", vec![prefix(true, 10)]),
        ("withdrawal of unknown", vec![prefix(false, 11)]),
        ("withdrawal of unknown", vec![aspa_pdu(false, &[0])]),
        ("out of order", vec![prefix(true, 11), prefix(true, 12)]),
        ("out of order", vec![prefix(false, 10), prefix(true, 11)]),
        ("out of order", vec![aspa_pdu(true, &[1, 3]), prefix(false, 10)]),
        ("both announced and withdrawn", vec![prefix(true, 11), prefix(false, 11)]),
        ("both announced and withdrawn", vec![aspa_pdu(true, &[1, 3]), aspa_pdu(false, &[1])]),
        ("inside a response", vec![encode(2, 0, SESSION, &words(&[1]))]),
        ("session ID", vec![end_of_data(SESSION + 1)]),
        ("the version of", vec![encode(1, 8, 0, &[])]),
        ("have providers", vec![aspa_pdu(true, &[1])]),
        ("must ascend", vec![aspa_pdu(true, &[1, 4, 3])]),
        ("stand alone", vec![aspa_pdu(true, &[1, 0, 3])]),
    ] {
        let panic = std::panic::catch_unwind(|| feed(&pdus)).err().expect(complaint);
        let message = panic.downcast_ref::<String>().unwrap();
        assert!(message.contains(complaint), "{message:?} instead of {complaint:?}");
    }
}
