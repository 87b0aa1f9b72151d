use std::fs;

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::payload::strategies::{seeded, table};
use crate::payload::{Asn, Record, Vrp};
use crate::rtr::pdu::{Action, Pdu};
use crate::rtr::{Content, Version};

const DAY: Retention = Retention { age: Duration::from_secs(86_400), bytes: 1 << 20 };

/// Publishes the tables an hour apart, from just below the serial's wrap.
fn publish_all(path: &Path, tables: &[Table], retention: Retention) -> Vec<Serial> {
    let mut serials = Vec::new();
    for (hour, table) in (0..).zip(tables) {
        let stored = Stored::open(path).ok();
        let start = Lineage::Start(SessionIds::random(None), Serial(u32::MAX - 1));
        let lineage = stored.as_ref().map_or(start, Lineage::After);
        publish(path, lineage, Some(table.clone()), retention, Timestamp(hour * 3600)).unwrap();
        serials.push(Stored::open(path).unwrap().metadata().serial);
    }
    serials
}

fn records(table: &Table, version: Version) -> Vec<Record> {
    let content = Content::ALL.within(version);
    let keys = table.keys().iter().filter(|_| content.router_keys).cloned().map(Record::Key);
    let aspas = table.aspas().iter().filter(|_| content.aspas).cloned().map(Record::Aspa);
    table.vrps().iter().copied().map(Record::Vrp).chain(keys).chain(aspas).collect()
}

/// Applies a blob as a router would. Every PDU must change what is held, and no record may come
/// twice.
fn apply(held: &mut Vec<Record>, file: &[u8], blob: &Blob, version: Version) {
    let bytes = blob.ranges(version, Content::ALL).map(|range| &file[range]).concat();
    let (mut rest, mut seen) = (&bytes[..], Vec::new());
    while !rest.is_empty() {
        assert_eq!(rest[0], u8::from(version));
        let (pdu, len) = Pdu::decode(version, rest).unwrap().unwrap();
        rest = &rest[len..];
        let of = |customer| move |held: &Record| matches!(held, Record::Aspa(aspa) if aspa.customer() == customer);
        let record = match pdu {
            Pdu::Payload(Action::Announce, record) => {
                assert!(!held.contains(&record), "duplicate {record:?}");
                if let Record::Aspa(aspa) = &record {
                    held.retain(|held| !of(aspa.customer())(held));
                }
                held.push(record.clone());
                record
            }
            Pdu::Payload(Action::Withdraw, record) => {
                held.remove(held.iter().position(|r| *r == record).unwrap())
            }
            Pdu::AspaWithdrawal(customer) => {
                held.remove(held.iter().position(of(customer)).unwrap())
            }
            other => panic!("{other:?} in a blob"),
        };
        assert!(!seen.contains(&record), "not minimal: {record:?}");
        seen.push(record);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, ..seeded() })]

    #[test]
    fn any_retained_table_plus_its_delta_is_the_current_one(tables in vec(table(), 2..7)) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("generation");
        let serials = publish_all(&path, &tables, DAY);
        let (stored, file) = (Stored::open(&path).unwrap(), fs::read(&path).unwrap());
        let metadata = stored.metadata();
        let older = tables.iter().zip(serials).filter(|&(_, serial)| serial != metadata.serial);
        let empty = Table::default();
        for (table, body) in older.map(|(table, serial)| (table, Body::Since(serial))).chain([(&empty, Body::Full)]) {
            for version in Version::ALL {
                let (mut held, wanted) = (records(table, version), records(tables.last().unwrap(), version));
                apply(&mut held, &file, metadata.blob(body).unwrap(), version);
                prop_assert!(held.len() == wanted.len() && wanted.iter().all(|record| held.contains(record)));
            }
        }
    }
}

fn numbered(asns: std::ops::Range<u32>) -> Table {
    let vrps = asns.map(|asn| Vrp::new("192.0.2.0/24".parse().unwrap(), None, Asn(asn)).unwrap());
    Table::new(vrps.collect(), vec![], vec![])
}

fn retained(tables: &[Table], retention: Retention) -> (u32, Vec<u32>) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("generation");
    publish_all(&path, tables, retention);
    let metadata = Stored::open(&path).unwrap().metadata().clone();
    (metadata.serial.0, metadata.deltas.iter().map(|delta| delta.from.0).collect())
}

#[test]
fn history_wraps_and_is_bounded_in_age_and_bytes() {
    let tables = [1, 2, 3, 4, 5].map(|count| numbered(0..count));
    assert_eq!(retained(&tables, DAY), (2, vec![1, 0, u32::MAX, u32::MAX - 1]));
    assert_eq!(
        retained(&tables, Retention { age: Duration::from_secs(3600), ..DAY }),
        (2, vec![1, 0])
    );
    assert_eq!(
        retained(&tables, Retention { bytes: 20 + 40 + 60, ..DAY }),
        (2, vec![1, 0, u32::MAX])
    );
}

#[test]
fn a_delta_larger_than_the_table_is_not_kept() {
    assert_eq!(retained(&[numbered(0..5000), numbered(3000..8000)], DAY).1, [0u32; 0]);
    assert_eq!(retained(&[numbered(0..5000), numbered(2000..7000)], DAY).1, [u32::MAX - 1]);
}

#[test]
fn every_cut_and_every_flipped_bit_is_detected() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("generation");
    publish_all(&path, &[numbered(0..2), numbered(1..3)], DAY);
    let good = fs::read(&path).unwrap();
    for at in 0..good.len() {
        let mut flipped = good.clone();
        flipped[at] ^= 1 << (at % 8);
        for bad in [&flipped[..], &good[..at]] {
            fs::write(&path, bad).unwrap();
            assert!(matches!(Stored::open(&path), Err(OpenError::Damaged(_))), "at byte {at}");
        }
    }
}
