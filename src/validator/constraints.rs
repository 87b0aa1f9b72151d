//! The resources that the operator trusts a trust anchor with
//! (draft-ietf-sidrops-constraining-rpki-trust-anchors).

use std::fmt::Display;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use ipnet::IpNet;

use super::findings::Findings;
use crate::format::text;
use crate::payload::Asn;
use crate::payload::validation::Rejection;

/// The kinds of resource, which never overlap.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Asn,
    Ipv4,
    Ipv6,
}

/// The first and the last number of a block.
type Block = [(Kind, u128); 2];

/// Each list is sorted and merged.
#[derive(Debug, Default)]
pub struct Constraints {
    allowed: Vec<Block>,
    denied: Vec<Block>,
}

impl Constraints {
    /// Reads the file beside a TAL, if there is one.
    pub fn of_tal(tal: &Path) -> Result<Constraints> {
        let path = tal.with_extension("constraints");
        if !path.exists() && !path.is_symlink() {
            return Ok(Constraints::default());
        }
        Constraints::parse(&text::read_file(&path)?).with_context(|| path.display().to_string())
    }

    fn parse(text: &str) -> Result<Constraints> {
        let mut constraints = Constraints::default();
        for (number, line) in (1..).zip(text.lines()) {
            let entry = line.split('#').next().unwrap_or_default().trim();
            let (list, resource) = match entry.split_once(char::is_whitespace) {
                None if entry.is_empty() => continue,
                Some(("allow", resource)) => (&mut constraints.allowed, resource),
                Some(("deny", resource)) => (&mut constraints.denied, resource),
                _ => bail!("line {number}: write allow or deny, and then a resource"),
            };
            list.push(parse_block(resource).with_context(|| format!("line {number}"))?);
        }
        merge(&mut constraints.allowed);
        merge(&mut constraints.denied);
        Ok(constraints)
    }

    /// Without any `allow` for addresses, all are allowed that are not denied; likewise for AS
    /// numbers.
    fn admits(&self, [first, last]: Block) -> bool {
        let reaching =
            |list: &[Block]| list.get(list.partition_point(|own| own[1] < first)).copied();
        let is_alike = |own: &Block| (own[0].0 == Kind::Asn) == (first.0 == Kind::Asn);
        let is_listed = self.allowed.first().into_iter().chain(self.allowed.last()).any(is_alike);
        let is_allowed =
            reaching(&self.allowed).is_some_and(|own| own[0] <= first && last <= own[1]);
        let is_denied = reaching(&self.denied).is_some_and(|own| own[0] <= last);
        (is_allowed || !is_listed) && !is_denied
    }

    /// Rejects each object of the publication point at `manifest` that speaks for other resources.
    pub fn apply(&self, findings: &mut Findings, manifest: &impl Display) {
        let Findings { roas, aspas, routers, rejected, .. } = findings;
        let mut keeps = |object: &str, outside: Option<String>| {
            let Some(resource) = outside else { return true };
            let error =
                anyhow!("{object} for {resource} is outside the trust anchor's constraints");
            rejected.push(Rejection::new(manifest, &error));
            false
        };
        let outside = |asns: &[Asn]| {
            let is_outside = |asn: &&Asn| !self.admits([(Kind::Asn, asn.0.into()); 2]);
            asns.iter().find(is_outside).map(Asn::to_string)
        };
        roas.retain(|(.., prefixes)| {
            let outside = prefixes.iter().find(|(prefix, _)| !self.admits(of_prefix(*prefix)));
            keeps("a ROA", outside.map(|(prefix, _)| prefix.to_string()))
        });
        aspas.retain(|(_, customer, _)| keeps("an ASPA", outside(&[*customer])));
        routers.retain(|(_, asns, ..)| keeps("a router certificate", outside(asns)));
    }
}

fn of_address(address: IpAddr) -> (Kind, u128) {
    match address {
        IpAddr::V4(address) => (Kind::Ipv4, address.to_bits().into()),
        IpAddr::V6(address) => (Kind::Ipv6, address.to_bits()),
    }
}

fn of_prefix(prefix: IpNet) -> Block {
    [prefix.network(), prefix.broadcast()].map(of_address)
}

fn parse_block(text: &str) -> Result<Block> {
    if let Ok(prefix) = text.trim().parse::<IpNet>() {
        // Host bits are ignored: the draft's own example has them.
        return Ok(of_prefix(prefix));
    }
    let parse_end = |end: &str| {
        let asn = end.trim().parse::<u32>().map(|asn| (Kind::Asn, asn.into()));
        asn.ok().or(end.trim().parse().map(of_address).ok())
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (parse_end(first), parse_end(last)) {
        (Some(first), Some(last)) if first.0 == last.0 && first <= last => Ok([first, last]),
        _ => bail!("{text:.60?} is no prefix, AS number or range, such as 64496 - 64511"),
    }
}

fn merge(blocks: &mut Vec<Block>) {
    blocks.sort();
    blocks.dedup_by(|next, merged| {
        let touches = next[0] <= (merged[1].0, merged[1].1.saturating_add(1));
        merged[1] = if touches { merged[1].max(next[1]) } else { merged[1] };
        touches
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_block_must_lie_within_what_is_allowed_and_touch_nothing_that_is_denied() {
        let text = "allow 10.0.0.0/9\nallow 10.128.0.0 - 10.255.255.255 # rest\n\ndeny 10.1.1.0/24\ndeny 5 - 7";
        let constraints = Constraints::parse(text).unwrap();
        let admits = |text| constraints.admits(parse_block(text).unwrap());
        assert_eq!(["10.64.0.0 - 10.200.0.0", "10.1.2.0/24", "4", "8"].map(admits), [true; 4]);
        assert_eq!(
            ["10.1.0.0/16", "10.1.1.9/32", "10.0.0.0/7", "::/0", "7"].map(admits),
            [false; 5]
        );
        assert_eq!(parse_block("10.0.0.1/8").unwrap(), parse_block("10.0.0.0/8").unwrap());
        for bad in ["permit 5", "allow", "deny 7 - 5", "deny 5 - ::1"] {
            let error = Constraints::parse(&format!("\n{bad}")).unwrap_err();
            assert!(error.to_string().starts_with("line 2"), "{bad}");
        }
    }

    #[test]
    #[ignore = "needs the third-party data"]
    fn the_registries_files_are_read() {
        let data = std::env::var_os("VRPD_TEST_DATA").unwrap_or("../shared/data".into());
        let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join(data).join("constraints");
        let example = Constraints::of_tal(&dir.join("example")).unwrap();
        assert!(!example.admits(parse_block("192.168.1.0/24").unwrap()));
        assert!(example.admits(parse_block("192.168.2.0/24").unwrap()));
        for name in ["afrinic", "apnic", "arin", "lacnic", "ripe"] {
            let constraints = Constraints::of_tal(&dir.join(name)).unwrap();
            assert!(!constraints.admits(parse_block("10.0.0.0/8").unwrap()), "{name}");
        }
    }
}
