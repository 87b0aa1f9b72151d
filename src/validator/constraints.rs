//! The resources that the operator trusts a trust anchor with
//! (draft-ietf-sidrops-constraining-rpki-trust-anchors).

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use serde::Serialize;

use super::resources::{Block, Kind, Resources};
use crate::format::text;
use crate::payload::Asn;

/// The content of one `.constraints` file.
#[derive(Debug, Default, Serialize)]
pub struct Constraints {
    allowed: Resources,
    denied: Resources,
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
        let mut allowed = Vec::new();
        let mut denied = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let entry = line.split('#').next().unwrap_or_default().trim();
            let (list, resource) = match entry.split_once(char::is_whitespace) {
                None if entry.is_empty() => continue,
                Some(("allow", resource)) => (&mut allowed, resource),
                Some(("deny", resource)) => (&mut denied, resource),
                _ => bail!("line {number}: write allow or deny, and then a resource"),
            };
            list.push(parse_block(resource).with_context(|| format!("line {number}"))?);
        }
        Ok(Constraints {
            allowed: Resources::from_iter(allowed),
            denied: Resources::from_iter(denied),
        })
    }

    /// Without any `allow` for addresses, all are allowed that are not denied; likewise for AS
    /// numbers.
    fn admits(&self, block: Block) -> bool {
        let allowed = self.allowed.blocks();
        let is_alike = |own: &Block| (own.kind == Kind::Asn) == (block.kind == Kind::Asn);
        let is_listed = allowed.first().into_iter().chain(allowed.last()).any(is_alike);
        (self.allowed.covers(block) || !is_listed) && !self.denied.overlaps(block)
    }

    /// For the resources of an EE certificate.
    pub fn check(&self, resources: &Resources) -> Result<()> {
        match resources.blocks().iter().find(|&&block| !self.admits(block)) {
            Some(block) => bail!("{block} is outside the trust anchor's constraints"),
            None => Ok(()),
        }
    }
}

fn parse_block(text: &str) -> Result<Block> {
    if let Ok(prefix) = text.trim().parse::<IpNet>() {
        // Host bits are ignored: the draft's own example has them.
        return Ok(prefix.into());
    }
    let parse_end = |end: &str| {
        let asn = end.trim().parse().map(Asn).map(Block::from);
        asn.ok().or(end.trim().parse::<IpAddr>().map(Block::from).ok())
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (parse_end(first), parse_end(last)) {
        (Some(start), Some(end)) if start.kind == end.kind && start <= end => {
            Ok(Block { last: end.last, ..start })
        }
        _ => bail!("{text:.60?} is no prefix, AS number or range, such as 64496 - 64511"),
    }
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
