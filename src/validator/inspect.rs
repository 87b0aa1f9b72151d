//! Judging one file by the checks that the validator applies, under its CA in the present tree.

use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use itertools::Itertools;

pub use super::describe::Description;
use super::deviations::Deviations;
use super::object::Remarks;
use super::panics::contained;
use super::profile::Clock;
use super::relying_party::RelyingParty;
use super::signed::Signed;
use super::tree::NodeId;
use super::{Settings, Validator, anchor, signed, x509};
use crate::payload::Now;

/// Why an object is valid.
#[derive(Default)]
pub struct Grounds {
    pub anchor: String,
    /// The manifests of the CAs above it, from the trust anchor down.
    pub chain: Vec<String>,
    pub warning: Option<String>,
}

pub fn describe_tal(path: &Path) -> Result<Description> {
    let tal = anchor::read_tal(path)?;
    let mut fields =
        vec![("type", "TAL".into()), ("key", tal.key_info().key_identifier().to_string())];
    fields.extend(tal.uris().map(|uri| ("certificate", uri.as_str().into())));
    Ok(Description { kind: "tal", fields, ..Description::default() })
}

/// The checks that need no other object. Gives the warning, if there is one.
pub fn check_alone(file: &Bytes, description: &Description) -> Result<Option<String>> {
    let deviations = &mut Deviations::default();
    contained(|| match description.kind {
        "tal" => Ok(()),
        "cer" => x509::certificate(file.clone(), deviations).map(drop),
        "crl" => x509::crl(file.clone(), deviations).map(drop),
        _ => {
            let [content_type, ..] = signed::parts(file)?;
            Signed::decode(file, &bcder::Oid(&content_type[..]), deviations).map(drop)
        }
    })?;
    Ok(deviations.describe())
}

/// The outer error is one of the settings; the inner one is why the object is not valid.
pub fn judge(
    file: &Bytes,
    description: &Description,
    settings: Settings,
) -> Result<Result<Grounds>> {
    let mut validator = Validator::start(Settings { is_read_only: true, ..settings })?;
    validator.finish_pass(|_| {});
    let now = validator.now();
    let party = &validator.party;
    let Some(issuer) = description.issuer.map(|key| key.to_string()) else {
        return Ok(party.judge_root(file, now));
    };
    ensure!(
        party.tree.nodes().next().is_some(),
        "no trust anchor's certificate is in the cache or the mirror; run `vrpd validate` first"
    );
    let cas = party.tree.nodes().filter(|(_, node)| node.ca.subject.key == issuer);
    let cas = cas.sorted_by(|(_, a), (_, b)| b.share.total_cmp(&a.share));
    let verdicts = cas.map(|(id, _)| contained(|| party.judge(id, file, description.kind, now)));
    let missing =
        || Err(anyhow!("no valid CA under these trust anchors has its issuer's key {issuer}"));
    Ok(verdicts.find_or_first(Result::is_ok).unwrap_or_else(missing))
}

impl RelyingParty {
    fn judge_root(&self, file: &Bytes, now: Now) -> Result<Grounds> {
        let key = x509::certificate(file.clone(), &mut Deviations::default())?;
        let mut anchors = self.anchors.iter().map(|followed| &followed.anchor);
        let anchor = anchors.find(|anchor| anchor.tal.key_info() == key.subject_public_key_info());
        let anchor = anchor.context("it names no issuer, and no TAL has its key")?;
        anchor.validate(file, Clock(now.wall))?;
        Ok(Grounds { anchor: anchor.name().into(), ..Grounds::default() })
    }

    fn judge(&self, id: NodeId, file: &Bytes, kind: &str, now: Now) -> Result<Grounds> {
        ensure!(!kind.is_empty(), "vrpd does not validate objects of this type");
        let chain = self.tree.chain(id);
        let task = self.task(id, &chain, now);
        let cert = chain.cert()?;
        let mut remarks = Remarks::default();
        match kind {
            "mft" => task.manifest(file, &cert).map(drop)?,
            "crl" => task.crl(file.clone(), &cert, &mut remarks.deviations).map(drop)?,
            _ => {}
        }
        let branch = self.tree.branches.iter().find(|branch| branch.nodes.contains(&id));
        let route = branch.and_then(|branch| self.repositories.route_of(&self.tree, branch));
        let visit = self.visit(task, route.context("its CA has no repository")?);
        let manifest = &chain.ca.subject.manifest;
        let failure = visit.failure.unwrap_or_else(|| anyhow!("it is not valid"));
        let good =
            visit.good.ok_or_else(|| failure.context(format!("its CA's manifest {manifest}")))?;
        let (place, crl_uri) = good.findings().crl.as_ref().context("its CA has no CRL")?;
        let crl = good.file(*place).context("its CA has no CRL")?;
        let (crl, _) = task.crl(crl, &cert, &mut Deviations::default())?;
        task.issuer(&cert, &crl, crl_uri).examine(kind, file.clone(), &mut remarks)?;
        let is_listed = (0..).map_while(|place| good.file(place)).contains(file);
        ensure!(
            is_listed || good.manifest() == Some(file),
            "it passes every check, but is not part of the manifest in use, {manifest}"
        );
        let cas = chain.issuers.iter().rev().chain([&chain.ca]);
        Ok(Grounds {
            anchor: task.anchor.name().into(),
            chain: cas.map(|ca| ca.subject.manifest.to_string()).collect(),
            warning: remarks.deviations.describe(),
        })
    }
}
