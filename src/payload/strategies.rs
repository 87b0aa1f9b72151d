//! Generators for property tests. They draw on few values, so that tables overlap.

use ipnet::IpNet;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Anchor, Asn, Aspa, Dataset, Entry, RouterKey, Ski, Table, Timestamp, Vrp};

pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(8210),
        failure_persistence: None,
        ..Default::default()
    }
}

pub fn asn() -> impl Strategy<Value = Asn> {
    prop::sample::select(&[0, 64496, 64497, u32::MAX]).prop_map(Asn)
}

pub fn prefix() -> impl Strategy<Value = IpNet> {
    const PREFIXES: &[&str] = &[
        "0.0.0.0/0",
        "10.0.0.0/8",
        "10.0.0.0/9",
        "10.128.0.0/9",
        "255.255.255.255/32",
        "::/0",
        "2001:db8::/32",
        "2001:db8::1/128",
    ];
    prop::sample::select(PREFIXES).prop_map(|text| text.parse().unwrap())
}

pub fn vrp() -> impl Strategy<Value = Vrp> {
    (prefix(), 0..3u8, asn()).prop_map(|(prefix, more, asn)| {
        Vrp::new(prefix, Some((prefix.prefix_len() + more).min(prefix.max_prefix_len())), asn)
            .unwrap()
    })
}

pub fn key() -> impl Strategy<Value = RouterKey> {
    (0..2u8, 0..2u8, asn()).prop_map(|(ski, key, asn)| RouterKey {
        ski: Ski([ski; 20]),
        spki: [key; 91],
        asn,
    })
}

pub fn aspa() -> impl Strategy<Value = Aspa> {
    (1..4u32, vec(asn(), 1..3))
        .prop_map(|(customer, providers)| Aspa::new(Asn(customer), providers).unwrap())
}

pub fn table() -> impl Strategy<Value = Table> {
    (vec(vrp(), 0..40), vec(key(), 0..5), vec(aspa(), 0..4))
        .prop_map(|(vrps, keys, aspas)| Table::new(vrps, keys, aspas))
}

fn entries<T: std::fmt::Debug>(
    record: impl Strategy<Value = T>,
    most: usize,
) -> impl Strategy<Value = Vec<Entry<T>>> {
    let entry = (record, 0..2u16, 1..3u32).prop_map(|(record, anchor, expires)| Entry {
        record,
        anchor: Anchor(anchor),
        expires: Timestamp(expires),
    });
    vec(entry, 0..most)
}

pub fn dataset() -> impl Strategy<Value = Dataset> {
    (entries(vrp(), 5), entries(key(), 2), entries(aspa(), 3)).prop_map(|(vrps, keys, aspas)| {
        let mut data = Dataset { vrps, keys, aspas, ..Dataset::default() };
        data.normalise();
        data
    })
}
