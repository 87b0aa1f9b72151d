//! Route origin validation (RFC 6811, section 2).

use std::fmt;

use ipnet::IpNet;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::{Asn, Entry, Records, Vrp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Validity {
    Valid,
    Invalid,
    NotFound,
}

impl Validity {
    /// From the fit of every covering VRP.
    pub fn of(fits: impl IntoIterator<Item = Fit>) -> Validity {
        match fits.into_iter().min() {
            Some(Fit::Match) => Validity::Valid,
            Some(_) => Validity::Invalid,
            None => Validity::NotFound,
        }
    }
}

impl fmt::Display for Validity {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

/// How a covering VRP stands to a route. The least of a route's fits decides its verdict and the
/// reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fit {
    #[serde(rename = "match")]
    Match,
    #[serde(rename = "as")]
    OtherAsn,
    /// Whatever the AS, as Routinator has it.
    #[serde(rename = "length")]
    TooLong,
}

impl Fit {
    pub fn of(covering: &Vrp, prefix: IpNet, origin: Asn) -> Fit {
        if prefix.prefix_len() > covering.max_len() {
            Fit::TooLong
        } else if covering.asn() != origin || origin == Asn::ZERO {
            // No route matches a VRP of AS0, not even one that claims that origin.
            Fit::OtherAsn
        } else {
            Fit::Match
        }
    }
}

impl fmt::Display for Fit {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(f)
    }
}

impl Records {
    /// The entries whose prefix lies within `prefix` and is longer, in table order.
    pub fn more_specific(&self, prefix: IpNet) -> impl Iterator<Item = Entry<Vrp>> {
        let following = self.entries_from(move |vrp: &Vrp| vrp.addr() < prefix.network());
        let within = following.take_while(move |entry| entry.record.addr() <= prefix.broadcast());
        within.filter(move |entry| entry.record.prefix_len() > prefix.prefix_len())
    }

    /// The entries whose prefix is `prefix` or contains it, in table order. A covering VRP starts
    /// at
    /// `prefix`'s address with some last bits cleared, so there is one search for each such
    /// address.
    pub fn covering(&self, prefix: IpNet) -> Vec<Entry<Vrp>> {
        let lengths = 0..=prefix.prefix_len();
        let starts = lengths.map(|len| IpNet::new_assert(prefix.addr(), len).network());
        let mut found = Vec::new();
        for start in starts.dedup() {
            let following = self.entries_from(|vrp: &Vrp| vrp.addr() < start);
            let here = following.take_while(|entry| entry.record.addr() == start);
            found.extend(here.filter(|entry| entry.record.prefix().contains(&prefix)));
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::Validity::{Invalid, NotFound, Valid};
    use super::*;
    use crate::payload::strategies::{asn, seeded};
    use crate::payload::{Dataset, Table};

    fn covering(table: &Table, prefix: IpNet) -> Vec<Vrp> {
        let records = Records::of(&Dataset::of(table, Default::default()));
        records.covering(prefix).into_iter().map(|entry| entry.record).collect()
    }

    fn validate(table: &Table, prefix: IpNet, origin: Asn) -> Validity {
        Validity::of(covering(table, prefix).iter().map(|vrp| Fit::of(vrp, prefix, origin)))
    }

    #[test]
    fn corner_cases() {
        for (vrps, route, origin, expected) in [
            (&[("10.0.0.0/8", 16, 1)][..], "10.255.0.0/16", 1, Valid),
            (&[("10.0.0.0/8", 16, 1)], "10.255.0.0/17", 1, Invalid),
            (&[("10.0.0.0/8", 16, 1)], "10.0.0.0/8", 2, Invalid),
            (&[("10.0.0.0/8", 16, 1)], "10.0.0.0/7", 1, NotFound),
            (&[("10.0.0.0/8", 16, 1)], "11.0.0.0/8", 1, NotFound),
            (&[("10.0.0.0/9", 9, 1), ("10.128.0.0/9", 9, 1)], "10.0.0.0/8", 1, NotFound),
            (&[("10.0.0.0/8", 8, 1), ("10.0.0.0/8", 24, 2)], "10.0.0.0/24", 1, Invalid),
            (&[("10.0.0.0/8", 32, 0)], "10.0.0.0/8", 0, Invalid),
            (&[("10.0.0.0/8", 32, 0)], "10.0.0.0/8", 1, Invalid),
            (&[("10.0.0.0/8", 32, 1), ("10.1.0.0/16", 32, 0)], "10.1.0.0/16", 1, Valid),
            (&[("0.0.0.0/0", 0, 1)], "0.0.0.0/0", 1, Valid),
            (&[("0.0.0.0/0", 0, 1)], "128.0.0.0/1", 1, Invalid),
            (&[("0.0.0.0/0", 32, u32::MAX)], "255.255.255.255/32", u32::MAX, Valid),
            (&[("0.0.0.0/0", 32, 1)], "::/0", 1, NotFound),
            (&[("10.0.0.0/8", 32, 1)], "::ffff:10.0.0.0/104", 1, NotFound),
            (&[("::/0", 128, 1)], "0.0.0.0/0", 1, NotFound),
            (&[("::/0", 128, 1)], "2001:db8::1/128", 1, Valid),
            (&[("2001:db8::/127", 127, 1)], "2001:db8::1/128", 1, Invalid),
            (&[], "0.0.0.0/0", 1, NotFound),
        ] {
            let vrp = |&(prefix, max, asn): &(&str, u8, u32)| {
                Vrp::new(prefix.parse().unwrap(), Some(max), Asn(asn)).unwrap()
            };
            let table = Table::new(vrps.iter().map(vrp).collect(), vec![], vec![]);
            let found = validate(&table, route.parse().unwrap(), Asn(origin));
            assert_eq!(found, expected, "{route} from AS{origin} under {vrps:?}");
        }
    }

    /// Few bits vary, at both ends of an address and across its middle, so that prefixes nest.
    fn prefix() -> impl Strategy<Value = IpNet> {
        (any::<bool>(), any::<u128>(), any::<prop::sample::Index>()).prop_map(
            |(is_ipv6, bits, pick)| {
                let (addr, lengths): (IpAddr, &[u8]) = match is_ipv6 {
                    true => (
                        Ipv6Addr::from(bits & (7 << 125 | 3 << 63 | 3)).into(),
                        &[0, 2, 3, 64, 65, 127, 128],
                    ),
                    false => (
                        Ipv4Addr::from(bits as u32 & 0xe001_8003).into(),
                        &[0, 1, 3, 16, 17, 31, 32],
                    ),
                };
                IpNet::new_assert(addr, *pick.get(lengths)).trunc()
            },
        )
    }

    fn vrp() -> impl Strategy<Value = Vrp> {
        (prefix(), 0..20u8, asn()).prop_map(|(prefix, more, asn)| {
            Vrp::new(prefix, Some((prefix.prefix_len() + more).min(prefix.max_prefix_len())), asn)
                .unwrap()
        })
    }

    fn bits(prefix: IpNet) -> String {
        let (family, all) = match prefix.addr() {
            IpAddr::V4(addr) => (4, format!("{:032b}", addr.to_bits())),
            IpAddr::V6(addr) => (6, format!("{:0128b}", addr.to_bits())),
        };
        format!("{family}{}", &all[..prefix.prefix_len().into()])
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn searching_agrees_with_trying_every_vrp(vrps in vec(vrp(), 0..60), routes in vec((prefix(), asn()), 20)) {
            let table = Table::new(vrps, vec![], vec![]);
            for (prefix, origin) in routes {
                let naive: Vec<_> =
                    table.vrps().iter().filter(|vrp| bits(prefix).starts_with(&bits(vrp.prefix()))).collect();
                prop_assert!(covering(&table, prefix).iter().eq(naive.iter().copied()));
                let matches = |vrp: &&Vrp| vrp.asn().0 != 0 && vrp.asn() == origin && prefix.prefix_len() <= vrp.max_len();
                let expected = if naive.iter().any(matches) { Valid } else if naive.is_empty() { NotFound } else { Invalid };
                prop_assert_eq!(validate(&table, prefix, origin), expected);
            }
        }
    }
}
