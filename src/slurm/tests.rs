use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;

use super::*;
use crate::payload::strategies::{asn, aspa, key, prefix, seeded, table, vrp};
use crate::payload::{Asn, Aspa};

fn action() -> impl Strategy<Value = Action> {
    prop_oneof![
        (prefix(), option::of(asn()))
            .prop_map(|(net, asn)| Action::FilterVrps { prefix: Some(net), asn }),
        asn().prop_map(|asn| Action::FilterVrps { prefix: None, asn: Some(asn) }),
        (key(), option::of(asn()))
            .prop_map(|(key, asn)| Action::FilterKeys { ski: Some(key.ski), asn }),
        asn().prop_map(|asn| Action::FilterKeys { ski: None, asn: Some(asn) }),
        aspa().prop_map(|aspa| Action::FilterAspa { customer: aspa.customer() }),
        vrp().prop_map(Action::AssertVrp),
        key().prop_map(Action::AssertKey),
        aspa().prop_map(Action::AssertAspa),
    ]
}

pub fn exceptions() -> impl Strategy<Value = Exceptions> {
    vec(action(), 0..8)
        .prop_map(|actions| Exceptions::new(actions.into_iter().map(exception).collect(), vec![]))
}

fn exception(action: Action) -> Exception {
    Exception { file: "f".into(), line: 1, entry: "e".into(), comment: None, action }
}

/// One action, the slow and obvious way.
fn step(action: &Action, table: &Table) -> Table {
    let (mut vrps, mut keys, mut aspas) = table.clone().into_parts();
    match action {
        Action::FilterVrps { prefix, asn } => vrps.retain(|vrp| {
            prefix.is_some_and(|net| !net.contains(&vrp.prefix()))
                || asn.is_some_and(|asn| asn != vrp.asn())
        }),
        Action::FilterKeys { ski, asn } => keys.retain(|key| {
            ski.is_some_and(|ski| ski != key.ski) || asn.is_some_and(|asn| asn != key.asn)
        }),
        Action::FilterAspa { customer } => aspas.retain(|aspa| aspa.customer() != *customer),
        Action::AssertVrp(vrp) => vrps.push(*vrp),
        Action::AssertKey(key) => keys.push(key.clone()),
        Action::AssertAspa(aspa) => aspas.push(aspa.clone()),
    }
    Table::new(vrps, keys, aspas)
}

fn naive(actions: &[Action], input: &Table) -> (Table, Vec<usize>) {
    let (mut table, mut hits) = (input.clone(), vec![0; actions.len()]);
    let of_kind =
        |kind| actions.iter().enumerate().filter(move |(_, action)| action.kind() == kind);
    for (at, filter) in of_kind(RuleKind::Filter) {
        hits[at] = input.len() - step(filter, input).len();
        table = step(filter, &table);
    }
    for (at, assertion) in of_kind(RuleKind::Assertion) {
        let next = step(assertion, &table);
        hits[at] = usize::from(next != table);
        table = next;
    }
    for (action, hits) in actions.iter().zip(&mut hits) {
        if let Action::AssertAspa(aspa) = action
            && !table.aspa_of(aspa.customer()).unwrap().providers().contains(&aspa.providers()[0])
        {
            *hits = 0;
        }
    }
    (table, hits)
}

fn conflict(a: &Action, b: &Action) -> bool {
    let resources = |action: &Action| match action {
        Action::FilterVrps { prefix, .. } => (*prefix, None, None),
        Action::AssertVrp(vrp) => (Some(vrp.prefix()), None, None),
        Action::FilterKeys { asn, .. } => (None, *asn, None),
        Action::AssertKey(key) => (None, Some(key.asn), None),
        Action::FilterAspa { customer } => (None, None, Some(*customer)),
        Action::AssertAspa(aspa) => (None, None, Some(aspa.customer())),
    };
    let (a, b) = (resources(a), resources(b));
    a.0.zip(b.0).is_some_and(|(a, b)| a.contains(&b) || b.contains(&a))
        || (a.1.is_some() && a.1 == b.1)
        || (a.2.is_some() && a.2 == b.2)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, ..seeded() })]

    #[test]
    fn tables_and_hits_agree_with_a_naive_implementation(actions in vec(action(), 0..14), table in table()) {
        let expected = naive(&actions, &table);
        prop_assert_eq!(apply::apply(&actions.iter().collect::<Vec<_>>(), table), expected);
    }

    #[test]
    fn overlap_agrees_with_comparing_every_pair(files in vec(vec(action(), 0..5), 0..4)) {
        let expected = (0..files.len()).any(|at| {
            files[..at].iter().flatten().any(|a| files[at].iter().any(|b| conflict(a, b)))
        });
        let files: Vec<Vec<_>> = files.into_iter().map(|file| file.into_iter().map(exception).collect()).collect();
        prop_assert_eq!(overlap::check(&files).is_err(), expected);
    }
}

const EMPTY: &str = r#"{"slurmVersion": 2,
"validationOutputFilters": {"prefixFilters": [], "bgpsecFilters": [], "aspaFilters": []},
"locallyAddedAssertions": {"prefixAssertions": [], "bgpsecAssertions": [], "aspaAssertions": []}}"#;

fn with(array: &str, members: &str) -> String {
    EMPTY.replace(&format!("{array}\": ["), &format!("{array}\": [\n{{{members}}}"))
}

fn read(text: &str, strictness: Strictness) -> Result<Exceptions, String> {
    Exceptions::parse(&[("f".into(), text.into())], strictness).map_err(|error| error.to_string())
}

fn only_rule(text: &str) -> String {
    read(text, Strictness::Strict).unwrap().apply_and_explain(Table::default()).1.remove(0).rule
}

#[test]
fn bad_entries_are_refused_however_lenient() {
    let hex = format!(r#""SKI": "{}""#, "ab".repeat(20));
    for (array, members, cause) in [
        ("prefixFilters", r#""comment": "all""#, "a filter needs"),
        ("prefixFilters", r#""prefix": null, "asn": 1"#, "null: expected a prefix"),
        ("prefixFilters", r#""prefix": "10.0.0.1/8""#, "host bits"),
        ("prefixFilters", r#""prefix": "10.0.0.0""#, "not a prefix"),
        ("prefixFilters", r#""asn": "AS1""#, "without quotes"),
        ("prefixFilters", r#""asn": 1.10"#, "expected an AS number"),
        ("prefixFilters", r#""asn": 4294967296"#, "expected an AS number"),
        ("prefixFilters", r#""asn": 1, "\u0061sn": 2"#, "\"asn\" is repeated"),
        ("prefixFilters", r#""asn": 1, "comment": 2"#, "expected a string"),
        ("bgpsecFilters", "", "a filter needs"),
        ("bgpsecFilters", &hex, "not hexadecimal"),
        ("bgpsecFilters", r#""SKI": "<ski>""#, "not Base64"),
        ("aspaFilters", r#""customerAsn": 1, "afi": "ipv6""#, "both address families"),
        ("aspaFilters", r#""customerAsn": 1, "providers": [2]"#, "whole record"),
        ("aspaFilters", r#""customerAsn": 1, "customerAsid": 2"#, "the same member"),
        ("prefixAssertions", r#""prefix": "::/0""#, "missing member \"asn\""),
        (
            "prefixAssertions",
            r#""prefix": "::/0", "asn": 1, "maxPrefixLength": 129"#,
            "max length 129",
        ),
        ("aspaAssertions", r#""customerAsn": 0, "providerAsns": [2]"#, "AS0 cannot"),
        ("aspaAssertions", r#""customerAsn": 1, "providerAsns": []"#, "no provider"),
        ("aspaAssertions", r#""customerAsn": 1, "providerAsns": [1]"#, "its own provider"),
        ("aspaAssertions", r#""customerAsn": 1, "providerAsns": [3, 2]"#, "ascending"),
        ("aspaAssertions", r#""customerAsn": 1, "providerAsns": [0, 2]"#, "stand alone"),
        (
            "aspaAssertions",
            r#""customerAsn": 1, "providers": [{"afiLimit": "IPv4"}]"#,
            "both address",
        ),
    ] {
        for strictness in [Strictness::Strict, Strictness::Lenient] {
            let error = read(&with(array, members), strictness).unwrap_err();
            let line = if array.ends_with("Filters") { 3 } else { 4 };
            assert!(error.starts_with(&format!("f: line {line}: {array}[0]")), "{error}");
            assert!(error.contains(cause), "{error}");
        }
    }
}

#[test]
fn bad_documents_are_refused_however_lenient() {
    for (text, cause) in [
        (" \n".into(), "the file is empty"),
        ("{}".into(), "missing member \"slurmVersion\""),
        ("[".repeat(100_000) + &"]".repeat(100_000), "expected an object"),
        (with("prefixFilters", r#""asn": 1,"#), "remove the comma"),
        (format!("// ours\n{EMPTY}"), "JSON has no comments"),
        (with("prefixFilters", "\u{201c}asn\u{201d}: 1"), "straight double quotes"),
        (EMPTY.repeat(2), "not valid JSON: text follows the last }"),
        (EMPTY.trim_end().trim_end_matches('}').into(), "the file ends too early"),
        (with("prefixFilters", r#""asn": 1 "comment": "x""#), "a comma or a colon is missing"),
        (with("prefixFilters", r#""prefix": 10.0.0.0/8"#), "check the quotes"),
        ("{\n  asn: 1}".into(), "line 2, column 3: not valid JSON: check the quotes"),
        (EMPTY.replace('2', "3"), "expected the number 1 or 2"),
        (EMPTY.replace("[]", "{}"), "expected an array"),
        (EMPTY.replace("bgpsecFilters", "prefixFilters"), "\"prefixFilters\" is repeated"),
        (with("prefixFilters", r#""prefx": "::/0""#), "a filter needs"),
    ] {
        let error = read(&text, Strictness::Lenient).unwrap_err();
        assert!(error.contains(cause) && error.len() < 200, "{error}");
    }
}

#[test]
fn what_leniency_forgives_is_a_warning() {
    for (text, cause) in [
        (r#"{"slurmVersion": 1}"#.into(), "missing member \"validationOutputFilters\""),
        (EMPTY.replace(r#", "aspaFilters": []"#, ""), "missing member \"aspaFilters\""),
        (EMPTY.replace('2', "1"), "with slurmVersion 2"),
        (with("prefixFilters", r#""prefix": "::/0", "ASN": 1"#), "did you mean \"asn\"?"),
        (with("prefixFilters", r#""asn": 1, "a\nb": 1"#), r#"unknown member "a\nb""#),
    ] {
        let error = read(&text, Strictness::Strict).unwrap_err();
        assert!(error.contains(cause), "{error}");
        assert!(read(&text, Strictness::Lenient).unwrap().warnings()[0].starts_with(&error));
    }
}

#[test]
fn the_known_spellings_mean_the_same() {
    for customer in ["customerAsn", "customerAsid", "customerASID", "customer_asid"] {
        assert_eq!(only_rule(&with("aspaFilters", &format!(r#""{customer}": 1"#))), "aspa of AS1");
        for providers in ["providerAsns", "providerSet", "provider_set", "providers"] {
            let text =
                with("aspaAssertions", &format!(r#""{customer}": 1, "{providers}": [2, 3]"#));
            assert_eq!(only_rule(&text), "aspa AS1 providers AS2 AS3");
        }
    }
    for (name, engine, warnings) in
        [("routerPublicKey", BASE64_URL_SAFE_NO_PAD, 0), ("publicKey", BASE64_STANDARD, 1)]
    {
        let start = BASE64_STANDARD.decode("MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAE").unwrap();
        let (ski, key) =
            (engine.encode([0xfb; 20]), engine.encode([start, vec![0xfb; 64]].concat()));
        let text =
            with("bgpsecAssertions", &format!(r#""asn": 1, "SKI": "{ski}", "{name}": "{key}""#));
        assert_eq!(only_rule(&text), format!("key {} AS1", "FB".repeat(20)));
        assert_eq!(read(&text, Strictness::Strict).unwrap().warnings().len(), warnings);
    }
}

#[test]
fn an_assertion_that_overfills_an_aspa_has_no_hit() {
    let full = Aspa::new(Asn(1), (10..).take(Aspa::MAX_PROVIDERS).map(Asn).collect()).unwrap();
    let text = with("aspaAssertions", r#""customerAsn": 1, "providerAsns": [2]"#);
    let (table, rules) = read(&text, Strictness::Strict).unwrap().apply_and_explain(Table::new(
        vec![],
        vec![],
        vec![full],
    ));
    assert_eq!((table.len(), rules[0].hits), (0, 0));
}

#[test]
fn lenient_reading_takes_a_missing_version_and_null_arrays_but_no_other_kind_of_file() {
    let read = |text: &str, strictness| Exceptions::parse(&[("f".into(), text.into())], strictness);
    let text = r#"{"locallyAddedAssertions": {"prefixAssertions": [{"asn": 1, "prefix": "10.0.0.0/8"}], "bgpsecAssertions": null}}"#;
    assert_eq!(
        read(text, Strictness::Lenient).unwrap().apply_and_explain(Table::default()).0.len(),
        1
    );
    assert!(read(text, Strictness::Strict).is_err());
    assert!(read(r#"{"error": "not found"}"#, Strictness::Lenient).is_err());
}
