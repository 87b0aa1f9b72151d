//! Between our resources and those of the rpki crate's messages.

use rpki::ca::provisioning::RequestResourceLimit;
use rpki::repository::resources::{Addr, AsBlocks, IpBlock, IpBlocks, ResourceSet};

use crate::ca::Resources;
use crate::ca::resources::{Block, Kind};

impl From<&Resources> for ResourceSet {
    fn from(resources: &Resources) -> ResourceSet {
        let [ipv4, ipv6] =
            [Kind::V4, Kind::V6].map(|kind| IpBlocks::from_iter(resources.ip_blocks(kind)));
        ResourceSet::new(AsBlocks::from_iter(resources.as_blocks()), ipv4.into(), ipv6.into())
    }
}

impl From<&ResourceSet> for Resources {
    fn from(set: &ResourceSet) -> Resources {
        let ends = |block: IpBlock| [block.min(), block.max()].map(Addr::to_bits);
        let asns = set
            .asn()
            .iter()
            .map(|block| (Kind::As, [block.min(), block.max()].map(|asn| asn.into_u32().into())));
        let ipv4 = set.ipv4().iter().map(|block| (Kind::V4, ends(block).map(|bits| bits >> 96)));
        let ipv6 = set.ipv6().iter().map(|block| (Kind::V6, ends(block)));
        let blocks = asns
            .chain(ipv4)
            .chain(ipv6)
            .filter_map(|(kind, [min, max])| Block::new(kind, min, max));
        Vec::from_iter(blocks).into()
    }
}

/// A family that the limit does not name is not limited.
pub fn of_limit(limit: &RequestResourceLimit) -> Option<Resources> {
    let mut set = ResourceSet::all();
    limit.asn().into_iter().for_each(|blocks| set.set_asn(blocks.clone()));
    limit.ipv4().into_iter().for_each(|blocks| set.set_ipv4(blocks.clone()));
    limit.ipv6().into_iter().for_each(|blocks| set.set_ipv6(blocks.clone()));
    (!limit.is_empty()).then(|| Resources::from(&set))
}

pub fn to_limit(resources: Option<&Resources>) -> RequestResourceLimit {
    let mut limit = RequestResourceLimit::new();
    let all = ResourceSet::all();
    let set = resources.map_or(all.clone(), ResourceSet::from);
    (set.asn() != all.asn()).then(|| limit.with_asn(set.asn().clone()));
    (set.ipv4() != all.ipv4()).then(|| limit.with_ipv4(set.ipv4().clone()));
    (set.ipv6() != all.ipv6()).then(|| limit.with_ipv6(set.ipv6().clone()));
    limit
}
