//! What each AS may originate, for the formats that have a list per origin.

use std::collections::BTreeMap;

use crate::payload::{Asn, Dataset, Vrp};

/// The IPv4 and IPv6 VRPs of every origin, and of the `wanted` ones even if they have none.
/// AS0 permits nothing (RFC 6483 section 4), so its VRPs are in no list.
pub fn by_origin(data: &Dataset, wanted: &[Asn]) -> BTreeMap<Asn, [Vec<Vrp>; 2]> {
    let mut origins: BTreeMap<_, [Vec<Vrp>; 2]> =
        wanted.iter().map(|&asn| (asn, Default::default())).collect();
    for vrp in data.vrps.iter().map(|entry| entry.record).filter(|vrp| vrp.asn() != Asn::ZERO) {
        origins.entry(vrp.asn()).or_default()[usize::from(vrp.is_ipv6())].push(vrp);
    }
    origins.values_mut().flatten().for_each(drop_implied);
    origins
}

/// Junos tries only the longest matching prefix of a list, so a narrow entry would hide a wider one
/// around it.
fn drop_implied(vrps: &mut Vec<Vrp>) {
    vrps.sort_unstable_by_key(|vrp| {
        (vrp.addr(), vrp.prefix_len(), std::cmp::Reverse(vrp.max_len()))
    });
    let mut around: Vec<Vrp> = Vec::new();
    vrps.retain(|vrp| {
        while around.pop_if(|outer| !outer.prefix().contains(&vrp.prefix())).is_some() {}
        let adds = around.last().is_none_or(|outer| outer.max_len() < vrp.max_len());
        around.extend(adds.then_some(*vrp));
        adds
    });
}
