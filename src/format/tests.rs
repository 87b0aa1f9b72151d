use std::io::{self, Read, Write};

use flate2::{Compression, write::GzEncoder};
use proptest::prelude::*;

use super::{Format, Options, read, text};
use crate::payload::strategies::{seeded, vrp};
use crate::payload::{Dataset, Entry, Timestamp};

const VRP: &str = "192.0.2.0/24-26 AS64496";
const KEY: &str = "key 00112233445566778899AABBCCDDEEFF00112233 AS64496";
const ASPA: &str = "aspa AS64496 providers AS64497 AS64498";
const CSV: &str = "ASN,IP Prefix,Max Length,Trust Anchor\nAS64496,192.0.2.0/24,26,ta\n";
const JSON: &str =
    r#"{"roas": [{"asn": 64496, "prefix": "192.0.2.0/24", "maxLength": 26, "ta": "ta"}]}"#;
const AUTO: Options = Options { format: Format::Auto, max_bytes: 1 << 33, max_records: 1 << 26 };
const RPSL: Options = Options { format: Format::Rpsl, ..AUTO };

/// Fills in the values that the samples share.
fn sample(text: &str) -> String {
    let key = "/".repeat(121) + "w==";
    let url_key = key.replace('/', "_").replace('=', "");
    let values = [
        ("$VRP", r#""prefix": "192.0.2.0/24", "maxLength": 26"#),
        ("$HEX", "00112233445566778899AABBCCDDEEFF00112233"),
        ("$URLSKI", "ABEiM0RVZneImaq7zN3u_wARIjM"),
        ("$SKI", "ABEiM0RVZneImaq7zN3u/wARIjM="),
        ("$KEY", &key),
        ("$URLKEY", &url_key),
    ];
    values.iter().fold(text.to_owned(), |text, (name, value)| text.replace(name, value))
}

fn load(text: &str) -> Dataset {
    read(sample(text).as_bytes(), &AUTO).unwrap_or_else(|error| panic!("{text}: {error:#}"))
}

/// Each record, with its anchor and expiry if it has them.
fn listing(data: &Dataset) -> String {
    fn line<T: ToString>(data: &Dataset, entry: &Entry<T>) -> String {
        let anchor = data.anchors.get(usize::from(entry.anchor.0)).cloned();
        let expires = (entry.expires != Timestamp::NEVER).then(|| entry.expires.0.to_string());
        [Some(entry.record.to_string()), anchor, expires]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" ")
    }
    let vrps = data.vrps.iter().map(|entry| line(data, entry));
    let keys = data.keys.iter().map(|entry| line(data, entry));
    vrps.chain(keys)
        .chain(data.aspas.iter().map(|entry| line(data, entry)))
        .collect::<Vec<_>>()
        .join("; ")
}

#[track_caller]
fn gives(text: &str, expected: &str) {
    let data = load(text);
    assert_eq!((listing(&data).as_str(), data.skipped.count), (expected, 0), "{text}");
}

#[track_caller]
fn refused(input: impl Read, options: &Options, cause: &str) {
    let error = format!("{:#}", read(input, options).map(|data| listing(&data)).expect_err(cause));
    assert!(error.contains(cause) && error.len() < 400, "{error}");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(bytes).unwrap();
    packer.finish().unwrap()
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let all = |text: String| {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
    };
    [text.to_owned(), format!("\u{feff}{text}")].into_iter().flat_map(all).collect()
}

#[test]
fn rpki_client_and_stayrtr() {
    gives(
        r#"{"metadata": {"roas": 1, "talfiles": ["a"]}, "roas": [{"asn": 64496, $VRP, "ta": "ta", "expires": 7}],
        "bgpsec_keys": [{"asn": 64496, "ski": "$HEX", "pubkey": "$KEY", "expires": 8}], "nonfunc_cas": [{"ski": ""}],
        "aspas": [{"customer_asid": 64496, "expires": 9, "providers": [64498, 64497]}]}"#,
        &format!("{VRP} ta 7; {KEY} 8; {ASPA} 9"),
    );
    gives(
        r#"{"provider_authorizations": {"ipv4": [{"customer_asid": 64496, "providers": [64497, 64498]}],
        "ipv6": [{"customer_asid": 64496, "providers": [0]}]}}"#,
        &format!("aspa AS64496 providers AS0; {ASPA}"),
    );
    gives(
        "ASN,IP Prefix,Max Length,Trust Anchor,Expires\nAS64496,192.0.2.0/24,26,ta,7\n",
        &format!("{VRP} ta 7"),
    );
}

#[test]
fn routinator() {
    gives(
        r#"{"roas": [{"asn": "AS64496", $VRP, "ta": "N/A"}],
        "routerKeys": [{"asn": "AS64496", "SKI": "$HEX", "routerPublicKey": "$URLKEY", "ta": "ta"}],
        "aspas": [{"customer": "AS64496", "providers": ["AS64497", "AS64498"]}]}"#,
        &format!("{VRP}; {KEY} ta; {ASPA}"),
    );
    gives(
        "URI,ASN,IP Prefix,Max Length,Not Before,Not After\n\
         rsync://a.example/a.roa,AS64496,192.0.2.0/24,26,1970-01-01 00:00:01,1970-01-01 00:01:00\n",
        &format!("{VRP} 60"),
    );
}

#[test]
fn a_jsonext_record_lasts_as_long_as_its_best_chain() {
    let source = |own, chain| {
        format!(
            r#"{{"tal": "ta", "uri": null, "validity": {{"notAfter": "1970-01-01T00:00:{own}Z"}},
            "chainValidity": {{"notAfter": "1970-01-01T00:00:{chain}Z"}}, "stale": "1970-01-01T00:00:01Z"}}"#
        )
    };
    let export = |sources: &str| {
        format!(r#"{{"roas": [{{"asn": "AS64496", $VRP, "source": [{sources}]}}]}}"#)
    };
    gives(
        &export(&[source(50, 10), source(40, 30), source(20, 20)].join(",")),
        &format!("{VRP} ta 30"),
    );
    gives(
        &export(&(source(50, 10) + r#", {"type": "exception"}"#)),
        &format!("{VRP} ta 10; {VRP}"),
    );
}

#[test]
fn fort() {
    gives("ASN,Prefix,Max prefix length\nAS64496,192.0.2.0/24,26\n", VRP);
    gives("ASN,Subject Key Identifier,Subject Public Key Info\nAS64496,$URLSKI,$URLKEY\n", KEY);
    gives(r#"{"router-keys": [{"asn": "AS64496", "ski": "$URLSKI", "spki": "$URLKEY"}]}"#, KEY);
    gives(r#"{"aspa": {"64496": [64497, 64498]}}"#, ASPA);
}

#[test]
fn ripe_validator() {
    gives(
        r#"{"data": {"ready": true, "roas": [{"asn": "64496", $VRP, "notAfter": "1970-01-01T01:00:09.5+01:00"}],
        "routerCertificates": [{"asn": ["64496"], "subjectKeyIdentifier": "$SKI", "subjectPublicKeyInfo": "$KEY"}]}}"#,
        &format!("{VRP} 9; {KEY}"),
    );
}

#[test]
fn rpki_prover_and_rtrtr() {
    gives(r#"[{"asn": "AS64496", $VRP}]"#, VRP);
    gives(r#"[{"customer": "AS64496", "providers": ["AS64497", "AS64498"]}]"#, ASPA);
    gives(
        r#"[{"ski": "$HEX", "asns": ["AS64496"], "subjectPublicKeyInfo": {"unSPKI": "$KEY"}}]"#,
        KEY,
    );
    gives("{}", "");
}

#[test]
fn the_time_of_making_has_several_spellings() {
    for (metadata, expected) in [
        (r#""buildtime": "1970-01-01T00:00:05Z""#, Some(5)),
        (r#""buildtime": "1970-01-01T00:00:05-05:00""#, Some(18_005)),
        (r#""buildtime": "1970-01-01T00:00:05Z", "generated": 6, "valid": 9"#, Some(6)),
        (r#""generatedTime": "1970-01-01T00:00:07Z""#, Some(7)),
        (r#""buildtime": """#, None),
    ] {
        let data = load(&format!(r#"{{"roas": [], "metadata": {{{metadata}}}}}"#));
        assert_eq!(data.generated, expected.map(Timestamp));
    }
}

#[test]
fn every_way_of_saving_gives_the_same_table() {
    for text in [
        JSON,
        &JSON.replace("maxLength", "MAX_LENGTH").replace(' ', "\r\n"),
        CSV,
        &CSV.replace('\n', "\r\n"),
        &CSV.replace('\n', "\r"),
        &CSV.replace(',', "\t"),
        &CSV.repeat(2),
        &format!("sep=;\nOur VRPs; March\n;;;\n# note\n{}\n;;;\n# end", CSV.replace(',', ";")),
        "\tASN\tPrefix\tMax Length\tTA\n0\t64496\t192.0.2.0/24\t26.0\tta\n",
        "trust anchor, MAX LENGTH, note, \"prefix\", asn\nta, 26,\"a, b\", \"192.0.2.0/24\", \
         as64496\n",
        "AS64496,192.0.2.0/24,26,ta\n",
    ] {
        for bytes in encodings(text) {
            for bytes in
                [gzip(&gzip(&bytes)), [gzip(&bytes[..9]), gzip(&bytes[9..])].concat(), bytes]
            {
                assert_eq!(
                    listing(&read(&bytes[..], &AUTO).expect(text)),
                    format!("{VRP} ta"),
                    "{text}"
                );
            }
        }
    }
}

#[test]
fn what_is_no_export_is_refused_with_the_cause() {
    for (text, cause) in [
        (" \n", "empty"),
        ("<html>", "HTML"),
        ("BZh91AY", "cut"),
        ("PK\x03\x04", "zip"),
        ("Bad Gateway\n", "starts with \"Bad Gateway\""),
        (r#"{"error": "busy"}"#, "it has \"error\""),
        (r#"{"metadata": {}}"#, "no list"),
        (r#"{"roas": null}"#, "not a list"),
        (r#"{"slurmVersion": 1}"#, "SLURM"),
        (r#"{"data": {"ready": false, "roas": []}}"#, "not ready"),
        (r#"{"roas": [], "ROAs": []}"#, "twice"),
        (r#"{"roas": [], "metadata": {"buildtime": "today"}}"#, "buildtime \"today\""),
        ("{\"roas\": []}\n{}", "line 2: text follows"),
        ("{\"roas\": [\n{},\n]}", "line 3: not valid JSON"),
        ("route: 192.0.2.0/24\n", "format = \"rpsl\""),
        ("24,192.0.2.0/24,26\n", "which column is which"),
        ("ASN,Prefix,Longest\nAS1,192.0.2.0/24,26\n", "column 3 may be the max length"),
        ("ASN,Prefix\n#N/A,192.0.2.0/24\n", "line 2: ASN \"#N/A\""),
        (
            "Note/Ticket,ASN,Prefix\n#12,AS1,192.0.2.0/24\n",
            "line 2: a record that starts like a comment",
        ),
        ("ASN,Prefix,Origin\n", "two columns give the ASN"),
        ("ASN,Prefix\nAS1,192.0.2.0/24\n\0\0", "line 3: a NUL"),
    ] {
        refused(text.as_bytes(), &AUTO, cause);
    }
}

#[test]
fn a_cut_never_changes_a_record() {
    for whole in [JSON.as_bytes().to_vec(), gzip(CSV.as_bytes())] {
        assert!((0..whole.len()).all(|len| read(&whole[..len], &AUTO).is_err()));
    }
    for (head, row, options) in [
        ("ASN,Prefix,Max Length,TA,Expires\n", "AS1,2001:db8::/32,128,ta,1767400000", AUTO),
        ("Prefix,ASN\n", "\"10.0.0.0/16\",\"AS12\"", AUTO),
        ("ASN,Prefix,Max Length\n", "AS1,10.0.0.0/8,24", AUTO),
        (CSV, "AS1,10.0.0.0/8,24,ta", AUTO),
        ("route: 10.0.0.0/8\n", "origin: AS12 #", RPSL),
    ] {
        let cut = |len| read(format!("{head}{}", &row[..len]).as_bytes(), &options);
        assert!((1..row.len()).all(|len| cut(len).is_err()), "{row}");
        assert_eq!(
            cut(row.len()).unwrap(),
            read(format!("{head}{row}\n").as_bytes(), &options).unwrap()
        );
    }
    refused(&CSV.as_bytes()[..CSV.len() - 2], &AUTO, "line 2: the last line has no line end");
}

#[test]
fn a_bad_entry_costs_only_itself_up_to_a_tenth() {
    for (bad, cause) in [
        ("null", "not an object"),
        (r#"{"asn": null, $VRP}"#, "no ASN"),
        (r#"{"asn": true, $VRP}"#, "neither a string nor a number"),
        (r#"{"asn": 1.0, $VRP}"#, "not an AS number"),
        (r#"{"asn": 4294967296, $VRP}"#, "not an AS number"),
        (r#"{"asn": 1, "asn": 2, $VRP}"#, "more than one ASN"),
        (r#"{"asn": 1, $VRP, "expires": 1767400000000}"#, "too large"),
        (r#"{"asn": 1, "prefix": "192.0.2.1/24"}"#, "host bits"),
        (r#"{"asn": 1, "prefix": "192.0.2.0/24", "maxLength": 280}"#, "not a prefix length"),
        (&format!(r#"{{"asn": 1, "prefix": "\n{}"}}"#, "é".repeat(9000)), "not a prefix"),
    ] {
        let export = |good| {
            sample(&format!(r#"{{"roas": [{}{bad}]}}"#, r#"{"asn": 64496, $VRP},"#.repeat(good)))
        };
        let data = load(&export(9));
        assert_eq!((listing(&data).as_str(), data.skipped.count), (VRP, 1));
        let note = &data.skipped.samples[0];
        assert!(
            note.starts_with("roas[9]: ") && note.contains(cause) && note.len() < 200,
            "{note}"
        );
        refused(export(8).as_bytes(), &AUTO, "1 of 9 entries are bad");
    }
    let data =
        load(&format!("{CSV}AS1,\"10.0.0.0/8,8,ta\n{}", "AS64496,192.0.2.0/24,26,ta\n".repeat(9)));
    assert!(data.skipped.count == 1 && data.skipped.samples[0].starts_with("line 3: prefix"));
}

#[test]
fn a_key_of_another_length_is_skipped_but_is_no_damage() {
    let data = load(r#"{"bgpsec_keys": [{"asn": 1, "ski": "$HEX", "pubkey": "AAAA"}]}"#);
    assert!(data.len() == 0 && data.skipped.samples[0].contains("3 bytes"));
}

#[test]
fn endless_input_is_refused() {
    for (head, byte, cause) in [
        ("{\"roas\": ", b'[', "deeper than 32"),
        ("{\"", b'a', "longer than 4 MiB"),
        ("", b'a', "longer than 4 MiB"),
        ("", b' ', "padding"),
        ("{\"roas\": [", b'\n', "padding"),
        (CSV, b'\n', "padding"),
    ] {
        refused(head.as_bytes().chain(io::repeat(byte)), &AUTO, cause);
    }
    refused("{\"data\": ".repeat(100_000).as_bytes(), &AUTO, "twice");
    refused(&gzip(&[b' '; 9000])[..], &Options { max_bytes: 8999, ..AUTO }, "input-size");
    refused(CSV.repeat(3).as_bytes(), &Options { max_records: 2, ..AUTO }, "input-records");
}

#[test]
fn entries_and_line_ends_may_lie_across_the_edge_of_the_window() {
    let csv = "ASN,Prefix\r\n".to_owned() + &"AS1,10.0.0.0/8\r\n".repeat(20_000) + "bad,row\r\n";
    let entries: Vec<_> = (0..9000).map(|asn| format!(r#"{{"asn": {asn}, $VRP}}"#)).collect();
    let json = sample(&format!("[{}]", entries.join(",")));
    for shift in (0..64).map(|len| " ".repeat(len)) {
        assert!(load(&format!("{shift}{csv}")).skipped.samples[0].starts_with("line 20002: "));
        assert_eq!(load(&format!("{shift}{json}")).vrps.len(), 9000);
    }
}

#[test]
fn route_objects() {
    let text = "% note\n\nroute:  192.0.2.0/24\ndescr: x\n origin: AS1\nOrigin: as64496 # ours\nsource: Test\n\n\
        aut-num: AS1\nsource: OTHER\n\nROUTE6:\n+ 2001:db8::/32\norigin: AS2\n\nEOF\n";
    let data = read(text.as_bytes(), &RPSL).unwrap();
    assert_eq!(listing(&data), "192.0.2.0/24-24 AS64496 TEST; 2001:db8::/32-32 AS2");
    refused(&b"\nroute: 10.0.0.0/8\norigin: AS1 2\n"[..], &RPSL, "line 2: ASN \"AS1 2\"");
    refused(CSV.as_bytes(), &RPSL, "no route");
}

#[test]
fn small_files_decode_or_name_the_line() {
    for bytes in encodings("a\né") {
        assert_eq!(text::decode(&bytes).unwrap(), "a\né");
    }
    for (bytes, cause) in [
        (&b"a\n\xe9 "[..], "line 2: not valid UTF-8"),
        (b"a\0\n\0b", "line 2: not valid UTF-16LE"),
        (b"a\0\0\0", "line 1: the text is in UTF-32"),
        (b"a\n\0", "line 2: a NUL"),
    ] {
        assert!(text::decode(bytes).unwrap_err().to_string().starts_with(cause), "{cause}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, ..seeded() })]

    /// An unknown member sends an entry down the general path.
    #[test]
    fn the_short_cut_agrees_with_the_general_path(
        vrp in vrp(),
        expires in 0..1u64 << 33,
        edit in proptest::option::of((any::<prop::sample::Index>(), 0..2usize, "[0-9 \"\\\\,:.e}\t\x0b\x0cAé-]?")),
    ) {
        let (asn, prefix, max) = (vrp.asn().0, vrp.prefix(), vrp.max_len());
        let mut members = format!(r#""asn":{asn},"prefix": "{prefix}","maxLength":{max}, "ta":"t","expires":{expires}"#);
        if let Some((at, len, text)) = edit {
            let at = at.index(members.len());
            members.replace_range(at..at + len, &text);
        }
        let with = |extra| read(format!("[{{{extra}{members}}}]").as_bytes(), &AUTO).ok();
        prop_assert_eq!(with(""), with("\"other\":0,"));
    }
}
