//! Third-party ASPAs and router certificates. They come without their chains, so no command can
//! judge them.

use anyhow::Result;
use bytes::Bytes;
use rpki::oid;

use super::unpack;
use crate::payload::Aspa;
use crate::validator::signed::Signed;
use crate::validator::{aspa, object, x509};

fn read(name: &str) -> Bytes {
    std::fs::read(unpack("loose-objects").path().join(name)).unwrap().into()
}

fn decode(name: &str) -> Result<Aspa> {
    let der = read(&format!("rpki-commons-aspa/{name}.asa"));
    aspa::decode(&Signed::decode(&der, &oid::CT_ASPA, &mut Default::default())?.content)
}

#[test]
#[ignore = "needs the third-party data"]
fn good_aspas_decode() {
    for (name, customer, providers) in [
        ("GOOD-profile-15-APNIC-rpki-aspa-demo-AS1000", 1000, 1),
        ("GOOD-profile-15-draft-ietf-sidrops-profile-15-sample", 15562, 4),
        ("GOOD-profile-15-rpki-commons-propertytest-sample", 3_681_266_052, 82),
    ] {
        let aspa = decode(name).expect(name);
        assert_eq!((aspa.customer().0, aspa.providers().len()), (customer, providers), "{name}");
    }
}

#[test]
#[ignore = "needs the third-party data"]
fn bad_aspas_are_refused() {
    for (name, reason) in [
        ("BAD-profile-13-AS211321-profile-13", "its content is malformed"),
        ("BAD-profile-13-no-signingtime-aspa-rpkimancer", "its content is malformed"),
        ("BAD-profile-15-APNIC-rpki-aspa-demo-AS1000", "its content is malformed"),
        (
            "BAD-profile-15-rpki-commons-propertytest-sample-implicit-tag",
            "its content is malformed",
        ),
    ] {
        let error = format!("{:#}", decode(name).expect_err(name));
        assert!(error.contains(reason), "{name}: {error}");
    }
}

#[test]
#[ignore = "needs the third-party data"]
fn router_certificates_decode() {
    let keys = |name| {
        let cert = x509::certificate(read(name), &mut Default::default()).expect(name);
        cert.inspect_router(false).expect(name);
        object::router_keys(&cert).map(|keys| keys.iter().map(|key| key.asn.0).collect::<Vec<_>>())
    };
    assert_eq!(keys("rpki-commons-router.cer").unwrap(), [42]);
    // It is for AS3000 to AS9001, and AS199664.
    assert_eq!(
        keys("rpki-rs-router.cer").unwrap_err().to_string(),
        "it has more than 256 AS numbers"
    );
}
