//! The fuzzer's way in to the decoders. It cannot forge signatures, so it gets the parts of objects
//! too.

use bytes::Bytes;
use rpki::oid;

use super::signed::Signed;
use super::{aspa, ghostbusters, manifest, plain, roa, x509};

pub fn object(input: &[u8]) -> bool {
    let der = Bytes::copy_from_slice(input);
    let verdicts = [
        plain::compare_with_full_check(&der),
        x509::certificate(der.clone()).is_ok(),
        x509::crl(der.clone()).is_ok(),
        Signed::decode(&der, &oid::ROUTE_ORIGIN_AUTHZ).is_ok(),
        aspa::decode(der.clone()).is_ok(),
        roa::vrps(input).is_ok(),
        manifest::decode(der).is_ok_and(|content| content.iter().count() == content.len()),
        ghostbusters::check_card(input).is_ok(),
    ];
    verdicts.contains(&true)
}
