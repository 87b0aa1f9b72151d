//! When a certificate expires, which rustls does not tell.

use bcder::decode::{Constructed, DecodeError, Source};
use bcder::{Mode, Tag};
use rustls::pki_types::CertificateDer;

use crate::payload::Timestamp;

/// When the first of them does.
pub fn first_expiry(certificates: &[CertificateDer]) -> Option<Timestamp> {
    certificates.iter().filter_map(|certificate| expiry(certificate)).min()
}

fn expiry(der: &[u8]) -> Option<Timestamp> {
    let text = Mode::Der.decode(der, |outer| {
        outer.take_sequence(|certificate| {
            let text = certificate.take_sequence(not_after)?;
            certificate.skip_all().map(|()| text)
        })
    });
    Timestamp::parse_asn1(&text.ok()?)
}

fn not_after<S: Source>(signed: &mut Constructed<S>) -> Result<Vec<u8>, DecodeError<S::Error>> {
    signed.take_opt_constructed_if(Tag::CTX_0, |version| version.skip_all())?;
    // The serial number, the algorithm and the issuer.
    (0..3).try_for_each(|_| signed.skip_one().map(drop))?;
    let text = signed.take_sequence(|validity| {
        validity.skip_one()?;
        validity.take_primitive(|_, time| time.take_all())
    })?;
    signed.skip_all().map(|()| text.to_vec())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_of_a_time_are_read() {
        let ending = |year| {
            let mut parameters = rcgen::CertificateParams::default();
            parameters.not_after = rcgen::date_time_ymd(year, 2, 3);
            parameters.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap().der().clone()
        };
        let shown = |years: &[i32]| {
            first_expiry(&Vec::from_iter(years.iter().copied().map(ending))).unwrap().to_string()
        };
        assert_eq!(shown(&[2060, 2031]), "2031-02-03T00:00:00Z");
        assert_eq!(shown(&[2060]), "2060-02-03T00:00:00Z");
        assert_eq!(shown(&[1999]), "1999-02-03T00:00:00Z");
        assert_eq!(expiry(b"\x30\x00"), None);
    }
}
