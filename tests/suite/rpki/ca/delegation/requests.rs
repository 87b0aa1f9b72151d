//! Requests that no sound client would send.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use rpki::ca::csr::Csr;
use rpki::ca::sigmsg::SignedMessage;
use rpki::crypto::softsigner::SoftSigner;
use rpki::crypto::{PublicKey, PublicKeyFormat, Signer};
use rpki::repository::x509::{Time, Validity};
use rpki::rrdp::Hash;
use serde_json::Value;

use super::{Authority, Server, files};
use crate::support::connect;

const BASE: &str = "rsync://rpki.example/repo/isp";
/// Objects of the smallest size.
const ONE: &[u8] = &[1; 100];
const TWO: &[u8] = &[2; 100];
const OTHER: &[u8] = &[3; 100];

fn signed_by(holder: &Authority, xml: &str) -> Vec<u8> {
    let state: Value =
        serde_json::from_slice(&fs::read(holder.path("private/state.json")).unwrap()).unwrap();
    let key: PublicKey = serde_json::from_value(state["parties"]["identity"].clone()).unwrap();
    let signer = SoftSigner::new();
    let id = signer
        .key_from_pem(
            &fs::read(holder.path(&format!("private/{}.p8", key.key_identifier()))).unwrap(),
        )
        .unwrap();
    let validity = Validity::new(Time::five_minutes_ago(), Time::five_minutes_from_now());
    SignedMessage::create(xml.to_owned().into(), validity, &id, &signer)
        .unwrap()
        .to_captured()
        .to_vec()
}

/// The whole response, in which the XML can be read.
fn post(server: &Server, path: &str, body: &[u8]) -> String {
    send(
        server,
        &[
            format!("POST {path} HTTP/1.1\r\nContent-Length: {}\r\n\r\n", body.len()).as_bytes(),
            body,
        ]
        .concat(),
    )
}

fn send(server: &Server, request: &[u8]) -> String {
    let mut socket = connect(([127, 0, 0, 1], server.port).into());
    socket.write_all(request).unwrap();
    let mut response = Vec::new();
    socket.read_to_end(&mut response).unwrap();
    String::from_utf8_lossy(&response).into_owned()
}

fn query(elements: &str) -> String {
    format!(
        r#"<msg xmlns="http://www.hactrn.net/uris/rpki/publication-spec/" version="4" type="query">{elements}</msg>"#
    )
}

fn publish(uri: &str, content: &[u8], old: Option<&[u8]>) -> String {
    let hash = old.map_or(String::new(), |old| format!(r#" hash="{}""#, Hash::from_data(old)));
    format!(
        r#"<publish tag="t&amp;" uri="{uri}"{hash}>{}</publish>"#,
        BASE64_STANDARD.encode(content)
    )
}

/// The state and all that is public.
fn snapshot(authority: &Authority) -> BTreeMap<std::path::PathBuf, Vec<u8>> {
    let paths =
        files(&authority.path("public")).into_iter().chain([authority.path("private/state.json")]);
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[test]
fn a_publisher_changes_only_its_own_files_and_only_as_a_whole() {
    let parent = Authority::new();
    let server = Server::start(&parent);
    let [holder, stranger] = ["isp", "other"].map(Authority::delegated);
    [&holder, &stranger].iter().for_each(|own| own.join(&parent, "", &server.url()));
    let ask = |signer, elements: &str| {
        post(&server, "/rfc8181/isp", &signed_by(signer, &query(elements)))
    };
    let (a, b) = (format!("{BASE}/a.roa"), format!("{BASE}/sub/b.roa"));
    let first = signed_by(&holder, &query(&publish(&a, ONE, None)));
    assert!(post(&server, "/rfc8181/isp", &first).contains("<success"));
    assert!(ask(&holder, &publish(&a, TWO, Some(ONE))).contains("<success"));
    assert_eq!(fs::read(parent.point("isp").join("a.roa")).unwrap(), TWO);

    let before = snapshot(&parent);
    let many = |count| {
        String::from_iter(
            (0..count).map(|number| publish(&format!("{BASE}/{number}.roa"), OTHER, None)),
        )
    };
    let mut cases = vec![
        (publish(&a, OTHER, None), r#"object_already_present" tag="t&amp;""#),
        (publish(&a, OTHER, Some(ONE)), "no_object_matching_hash"),
        (publish(&format!("{BASE}/c.roa"), OTHER, Some(ONE)), "no_object_present"),
        (publish(&format!("{BASE}/../pop/x.roa"), OTHER, None), "xml_error"),
        (publish(&format!("{BASE}/big.roa"), &vec![0; (2 << 20) + 1], None), "2 MiB for an object"),
        (publish(&format!("{BASE}/small.roa"), &ONE[1..], None), "the limit is 100 bytes"),
        (many(10_000), "10000 objects"),
        (many(20_000), "20000 changes"),
    ];
    for rest in
        ["2/x.roa", "/%2e%2e/x.roa", "/a.roa/x.roa", "/.draft", "/sub", "/", "/a/b/c/d/e.roa"]
    {
        cases.push((publish(&format!("{BASE}{rest}"), OTHER, None), "permission_failure"));
    }
    for uri in [
        "rsync://rpki.example/repo/other/x.roa",
        "rsync://rpki.example/repo/lab.cer",
        "rsync://a.example/repo/isp/x.roa",
    ] {
        cases.push((publish(uri, OTHER, None), "permission_failure"));
    }
    for (element, error) in cases {
        let answer = ask(&holder, &(publish(&b, OTHER, None) + &element));
        assert!(answer.contains(error), "{element:.200}: {answer}");
    }
    for refused in
        [first, signed_by(&stranger, &query(&publish(&b, OTHER, None))), b"rubbish".into()]
    {
        assert!(post(&server, "/rfc8181/isp", &refused).contains("bad_cms_signature"));
    }
    assert!(
        send(&server, b"POST /rfc8181/isp HTTP/1.1\r\nContent-Length: 99999999\r\n\r\n")
            .starts_with("HTTP/1.1 413")
    );
    assert!(post(&server, "/rfc8181/nobody", b"").starts_with("HTTP/1.1 404"));
    assert!(snapshot(&parent) == before);

    // A message stays spent when the server starts again.
    let list = signed_by(&holder, &query("<list/>"));
    assert!(post(&server, "/rfc8181/isp", &list).contains(&Hash::from_data(TWO).to_string()));
    drop(server);
    assert!(post(&Server::start(&parent), "/rfc8181/isp", &list).contains("bad_cms_signature"));
    parent.refuses("issue isp 10.9.0.0/16", "has that directory");
    parent.run("revoke isp --publisher");
    parent.publish();
    assert!(!parent.point("isp").exists());
}

#[test]
fn a_child_gets_only_what_it_was_admitted_with() {
    let parent = Authority::new();
    let server = Server::start(&parent);
    let holder = parent.child(&server.url());
    let message = |kind: &str, inside: &str| {
        format!(
            r#"<message xmlns="http://www.apnic.net/specs/rescerts/up-down/" version="1" sender="isp" recipient="lab" type="{kind}">{inside}</message>"#
        )
    };
    let signer = SoftSigner::new();
    let request = |key, attributes: &str, manifest: &str| {
        let [repository, manifest] =
            [format!("{BASE}/x/"), format!("{BASE}/{manifest}")].map(|uri| uri.parse().unwrap());
        let csr = Csr::construct_rpki_ca(&signer, key, &repository, &manifest, None).unwrap();
        message(
            "issue",
            &format!("<request {attributes}>{}</request>", BASE64_STANDARD.encode(csr.as_slice())),
        )
    };
    let new = signer.create_key(PublicKeyFormat::Rsa).unwrap();
    let used = fs::read(parent.path(&format!("private/{}.p8", parent.keys("pop")[0]))).unwrap();
    let used = signer.key_from_pem(&used).unwrap();
    let outside = r#"class_name="0" req_resource_set_as="1" req_resource_set_ipv4="10.9.0.0/16""#;
    let before = snapshot(&parent);
    for (xml, answer) in [
        (request(&new, r#"class_name="7""#, "x/a.mft"), "1201"),
        (request(&new, outside, "x/a.mft"), "1202"),
        (request(&new, r#"class_name="0""#, "y/a.mft"), "1203"),
        (request(&used, r#"class_name="0""#, "x/a.mft"), "1204"),
        (message("revoke", &format!(r#"<key class_name="0" ski="{}"/>"#, "A".repeat(27))), "1302"),
        (message("list", "").replace(r#"version="1""#, r#"version="2""#), "1102"),
        (message("dance", ""), "1103"),
        (message("list", "").replace(r#""isp""#, r#""pop""#), "HTTP/1.1 400"),
    ] {
        let response = post(&server, "/rfc6492/isp", &signed_by(&holder, &xml));
        assert!(response.contains(answer), "{xml}: {response}");
    }
    assert!(
        post(&server, "/rfc6492/isp", &signed_by(&parent, &message("list", "")))
            .starts_with("HTTP/1.1 400")
    );
    assert!(snapshot(&parent) == before);

    let greedy = signed_by(
        &holder,
        &request(
            &new,
            r#"class_name="0" req_resource_set_ipv4="10.0.0.0/14,10.5.0.0/17""#,
            "x/a.mft",
        ),
    );
    assert!(post(&server, "/rfc6492/isp", &greedy).contains("issue_response"));
    assert!(post(&server, "/rfc6492/isp", &greedy).starts_with("HTTP/1.1 400"));
    let file = parent
        .point("lab")
        .join(format!("{}.cer", signer.get_key_info(&new).unwrap().key_identifier()));
    let certificate = rpki::repository::Cert::decode(&fs::read(file).unwrap()[..]).unwrap();
    assert_eq!(
        rpki::repository::resources::ResourceSet::try_from(&certificate)
            .unwrap()
            .ipv4()
            .to_string(),
        "10.5.0.0/17"
    );

    fs::write(parent.path("request"), Authority::delegated("isp").run("request parent")).unwrap();
    parent.refuses("admit request 10.5.0.0/16 --url http://a/", "another identity");
    parent.refuses("admit request 11.0.0.0/8 --name new --url http://a/", "does not hold");
}
