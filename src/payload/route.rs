//! Routes, as far as origin validation looks at them.

use std::fmt;

use ipnet::IpNet;
use itertools::Itertools;

use super::{Asn, Fit, Validity, Vrp};

/// A prefix and who originates it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Announcement {
    pub prefix: IpNet,
    pub origin: RouteOrigin,
}

/// The end of an AS path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteOrigin {
    As(Asn),
    /// No VRP matches it (RFC 6811 section 2).
    Set(Box<[Asn]>),
}

impl RouteOrigin {
    /// No VRP matches AS0 either, so that stands for a set.
    pub fn asn(&self) -> Asn {
        match self {
            RouteOrigin::As(asn) => *asn,
            RouteOrigin::Set(_) => Asn::ZERO,
        }
    }
}

impl fmt::Display for RouteOrigin {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            RouteOrigin::As(asn) => asn.fmt(f),
            RouteOrigin::Set(asns) => write!(f, "{{{}}}", asns.iter().join(",")),
        }
    }
}

impl fmt::Display for Announcement {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.prefix, self.origin)
    }
}

impl Announcement {
    pub fn validity<'a>(&self, covering: impl IntoIterator<Item = &'a Vrp>) -> Validity {
        Validity::of(covering.into_iter().map(|vrp| Fit::of(vrp, self.prefix, self.origin.asn())))
    }

    /// The verdict on each route, in one pass. Both lists must be sorted.
    pub fn validate_all(routes: &[Announcement], vrps: &[Vrp]) -> Vec<Validity> {
        let mut vrps = vrps.iter().peekable();
        // The VRPs that hold the first address of the present route, each with its last address.
        let mut open = Vec::new();
        let validate = |route: &Announcement| {
            let address = route.prefix.addr();
            let started = vrps.peeking_take_while(|vrp| vrp.addr() <= address);
            open.extend(started.map(|vrp| (vrp, vrp.prefix().broadcast())));
            open.retain(|(_, last)| address <= *last);
            let len = route.prefix.prefix_len();
            route.validity(open.iter().map(|(vrp, _)| *vrp).filter(|vrp| vrp.prefix_len() <= len))
        };
        routes.iter().map(validate).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::payload::strategies::{asn, prefix, seeded, table};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn one_pass_agrees_with_trying_every_vrp(table in table(), routes in vec((prefix(), asn()), 0..30)) {
            let route = |(prefix, asn)| Announcement { prefix, origin: RouteOrigin::As(asn) };
            let routes = routes.into_iter().map(route).sorted().collect_vec();
            let naive = routes.iter().map(|route| {
                route.validity(table.vrps().iter().filter(|vrp| vrp.prefix().contains(&route.prefix)))
            });
            prop_assert_eq!(Announcement::validate_all(&routes, table.vrps()), naive.collect_vec());
        }
    }
}
