use std::fmt;

/// Identifies a set of VRPs without storing it, whatever their order, so that thousands of routers
/// can each check what they hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Content {
    pub vrps: u64,
    digest: u64,
}

impl Content {
    /// Takes a whole IPv4 or IPv6 Prefix PDU (RFC 8210, 5.6 and 5.7).
    #[inline]
    pub fn apply(&mut self, pdu: &[u8]) {
        let word = |at: usize| u64::from_le_bytes(pdu[at..at + 8].try_into().expect("eight bytes"));
        let mix = |hash: u64, word: u64| {
            (hash ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29)
        };
        let mut hash = mix(mix(1, word(8) >> 8), word(pdu.len() - 8));
        if pdu.len() > 20 {
            hash = mix(hash, word(16));
        }
        let sign = if pdu[8] & 1 == 1 { 1 } else { -1 };
        self.vrps = self.vrps.wrapping_add_signed(sign);
        self.digest = self.digest.wrapping_add(hash.wrapping_mul(sign as u64));
    }
}

impl fmt::Display for Content {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} VRPs with digest {:016x}", self.vrps, self.digest)
    }
}
