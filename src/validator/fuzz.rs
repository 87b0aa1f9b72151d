//! The fuzzer's way in to the decoders. It cannot forge signatures, so it gets the parts of objects
//! too.

use bytes::Bytes;
use rpki::oid;

use super::signed::Signed;
use super::{aspa, ghostbusters, manifest, roa, tak, x509};

pub fn object(input: &[u8]) -> bool {
    let der = Bytes::copy_from_slice(input);
    let deviations = &mut Default::default();
    let verdicts = [
        x509::certificate(der.clone(), deviations).is_ok(),
        x509::crl(der.clone(), deviations).is_ok(),
        Signed::decode(&der, &oid::ROUTE_ORIGIN_AUTHZ, deviations).is_ok(),
        Signed::decode(&der, &oid::CT_ASPA, deviations).is_ok(),
        aspa::decode(input).is_ok(),
        tak::decode(input).is_ok(),
        roa::vrps(input, deviations).is_ok(),
        manifest::decode(der).is_ok_and(|content| content.iter().count() == content.len()),
        ghostbusters::check_card(input).is_ok(),
    ];
    verdicts.contains(&true)
}
