//! A checksum of a table that can follow its changes. It is stored, so it must never change.

use std::fmt;
use std::num::Wrapping;

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::{Aspa, Diff, RouterKey, Table, Vrp};

/// The sum of the hashes of a table's records. It finds accidents, not attacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(u64);

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Digest {
    pub fn of(table: &Table) -> Digest {
        let vrps = table.vrps().iter().map(hash_vrp);
        let keys = table.keys().iter().map(hash_key);
        let aspas = table.aspas().iter().map(hash_aspa);
        Digest(vrps.chain(keys).chain(aspas).map(Wrapping).sum::<Wrapping<u64>>().0)
    }

    /// The digest of a table after a change to it.
    pub fn with(self, diff: &Diff) -> Digest {
        let added = Digest::of(&diff.added).0;
        let removed = Digest::of(&diff.removed).0;
        Digest(self.0.wrapping_add(added).wrapping_sub(removed))
    }
}

#[inline]
fn hash_vrp(vrp: &Vrp) -> u64 {
    let mut bytes = [0; 24];
    bytes[..16].copy_from_slice(&vrp.address_bits().to_be_bytes());
    let flags = [vrp.is_ipv6().into(), vrp.is_irr().into()];
    bytes[16..20].copy_from_slice(&[vrp.prefix_len(), vrp.max_len(), flags[0], flags[1]]);
    bytes[20..].copy_from_slice(&vrp.asn().0.to_be_bytes());
    XxHash3_64::oneshot(&bytes)
}

fn hash_key(key: &RouterKey) -> u64 {
    XxHash3_64::oneshot(&[&key.ski.0[..], &key.spki, &key.asn.0.to_be_bytes()].concat())
}

fn hash_aspa(aspa: &Aspa) -> u64 {
    let numbers = [aspa.customer()].into_iter().chain(aspa.providers().iter().copied());
    XxHash3_64::oneshot(&numbers.flat_map(|asn| asn.0.to_be_bytes()).collect::<Vec<_>>())
}
