//! Faults of form that random keys and signatures show only by chance.

use bytes::Bytes;

use crate::validator::der::BIT_STRING;
use crate::validator::x509;

const CA: &[u8] = include_bytes!("../../../tests/fuzz/seeds/object/ca-certificate");
const CRL: &[u8] = include_bytes!("../../../tests/fuzz/seeds/object/crl");
const ROUTER: &[u8] = include_bytes!("../../../tests/fuzz/seeds/object/router-certificate");

/// A BIT STRING's tag and length, and the number of its octets.
type Field = (&'static [u8], usize);
const SIGNATURE: Field = (&[BIT_STRING, 0x82, 1, 1], 256);
const P256_KEY: Field = (&[BIT_STRING, 66], 65);

/// Clears the field's last octet, so that DER allows any of its bits to be declared unused.
fn with_unused_bits(der: &[u8], (head, len): Field, unused: u8) -> Bytes {
    let at = der.windows(head.len()).position(|bytes| bytes == head).unwrap() + head.len();
    let mut der = der.to_vec();
    (der[at], der[at + len]) = (unused, 0);
    der.into()
}

#[test]
fn signatures_and_keys_are_whole_octets() {
    for unused in 0..8 {
        for (outcome, what) in [
            (
                x509::certificate(with_unused_bits(CA, SIGNATURE, unused), &mut Default::default())
                    .map(drop),
                "signature",
            ),
            (
                x509::crl(with_unused_bits(CRL, SIGNATURE, unused), &mut Default::default())
                    .map(drop),
                "signature",
            ),
            (
                x509::certificate(
                    with_unused_bits(ROUTER, P256_KEY, unused),
                    &mut Default::default(),
                )
                .map(drop),
                "key",
            ),
        ] {
            let expected =
                (unused > 0).then(|| format!("its {what} is not a whole number of octets"));
            assert_eq!(outcome.err().map(|error| error.to_string()), expected);
        }
    }
}
