//! The short way to accept a ROA must never accept more than the full check.

use bytes::Bytes;

use crate::validator::plain::compare_with_full_check;

const PLAIN: &[u8] = include_bytes!("../../../tests/fuzz/seeds/object/plain-certificate");

#[test]
fn no_changed_byte_makes_a_certificate_plain_that_the_full_check_refuses_or_reads_otherwise() {
    assert!(compare_with_full_check(&Bytes::from(PLAIN)));
    let mut still_plain = 0;
    for at in 0..PLAIN.len() {
        for byte in (0..8).map(|bit| PLAIN[at] ^ (1 << bit)).chain([0, 0xff]) {
            let mut changed = PLAIN.to_vec();
            changed[at] = byte;
            still_plain += usize::from(compare_with_full_check(&changed.into()));
        }
    }
    // The signature alone has 2,048 bits.
    assert!((2048..8 * PLAIN.len()).contains(&still_plain), "{still_plain}");
}
