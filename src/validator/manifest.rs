//! One state of a publication point, taken whole or not at all (RFC 9286).

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bcder::Mode;
use bytes::Bytes;
use rayon::prelude::*;
use rpki::repository::manifest::{ManifestContent, ManifestHash};
use rpki::repository::x509::Time;
use rpki::repository::{Crl, ResourceCert};
use rpki::{oid, uri};

use super::Limits;
use super::anchor::TrustAnchor;
use super::ca::{Chain, Subject};
use super::der::*;
use super::deviations::Deviations;
use super::findings::{Accepted, Content, Findings};
use super::object::{Issuer, Remarks, ValidatedObject};
use super::panics::contained;
use super::profile::{self, Clock, reason, timestamp};
use super::signed::{self, Signed};
use super::{names, x509};
use crate::payload::Timestamp;
use crate::payload::validation::Rejection;

/// Fewer files than this are not worth sharing out between threads.
const FILES_PER_TASK: usize = 32;

/// A state whose manifest and CRL are valid.
pub struct State {
    pub findings: Findings,
    /// In the order of the manifest.
    pub files: Vec<Bytes>,
    /// The CA certificates that had to be decoded, by their places on the manifest.
    pub certs: HashMap<usize, Arc<ResourceCert>>,
}

/// The validation of one CA's publication point.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub chain: &'a Chain,
    pub anchor: &'a TrustAnchor,
    pub clock: Clock,
    pub limits: &'a Limits,
}

/// What is known from the state before.
#[derive(Default)]
pub struct Earlier<'a> {
    /// The state that this one must be newer than.
    pub current: Option<&'a Findings>,
    /// The objects that were accepted on the same basis, by name, each with its file.
    pub accepted: HashMap<&'a str, (&'a Accepted, &'a [u8])>,
    /// The CRL that those name.
    pub crl: Option<&'a uri::Rsync>,
}

/// A manifest that is valid, as far as that can be told without its files.
pub struct Manifest {
    content: ManifestContent,
    ee: ResourceCert,
    this_update: Timestamp,
    next_update: Timestamp,
    deviations: Deviations,
}

/// What came of one file.
struct Verdict {
    validity: [Timestamp; 2],
    accepted: Result<Accepted>,
    cert: Option<Arc<ResourceCert>>,
}

/// Section 4.2.
pub fn decode(content: Bytes) -> Result<ManifestContent> {
    let mut fields = Der(&content).only(SEQUENCE, "content")?;
    ensure!(
        fields.optional(constructed(0)).is_none(),
        "it states a version, but 0 is the only one and DER omits it"
    );
    fields.number("manifest number")?;
    for what in ["thisUpdate", "nextUpdate"] {
        fields
            .optional(GENERALIZED_TIME)
            .with_context(|| format!("its {what} is not a GeneralizedTime"))?;
    }
    ensure!(
        fields.take(OID, "hash algorithm")?.is(&oid::SHA256),
        "its hash algorithm is not SHA-256"
    );
    fields.only(SEQUENCE, "list of files")?.each("entry", |mut entry| {
        entry.take(IA5_STRING, "entry's file name")?;
        let Der(hash) = entry.only(BIT_STRING, "entry's hash")?;
        ensure!(
            matches!(hash, [0, octets @ ..] if octets.len() == 32),
            "an entry's hash is not 256 bits long"
        );
        Ok(())
    })?;
    Mode::Der.decode(content, ManifestContent::take_from).map_err(reason)
}

impl Task<'_> {
    /// Stored findings are reached again whenever the validator's code, the CA or its trust
    /// anchor's constraints have changed.
    pub fn basis(&self) -> String {
        let identity = &self.chain.ca.subject.identity;
        format!("{} {identity} {}", env!("VRPD_VALIDATOR_HASH"), self.anchor.constraints_digest)
    }

    pub fn manifest(&self, der: &Bytes, cert: &ResourceCert) -> Result<Manifest> {
        let mut deviations = Deviations::default();
        let Signed { content, cert: ee } =
            Signed::decode(der, &oid::CT_RPKI_MANIFEST, &mut deviations)?;
        let content = decode(content)?;
        // Its certificate usually ends with it, and "stale" says more than "expired".
        let [this_update, next_update] =
            self.check_times("it", content.this_update(), content.next_update())?;
        let ee = signed::validate(ee, cert, self.clock, &mut deviations)?;
        self.check_ee(&ee)?;
        Ok(Manifest { content, ee, this_update, next_update, deviations })
    }

    /// `read` gives a file by its place on the manifest and its URI.
    pub fn validate(
        &self,
        der: &Bytes,
        earlier: &Earlier,
        read: impl Fn(usize, &uri::Rsync) -> Result<Bytes> + Sync,
    ) -> Result<State> {
        let cert = &*self.chain.cert()?;
        let Manifest { content, ee, this_update, next_update, deviations } =
            self.manifest(der, cert)?;
        let number = format!("{:0>49}", content.manifest_number().to_string());
        if let Some(before) = earlier.current {
            ensure!(
                number > before.number && this_update >= before.this_update,
                "it is not newer than the manifest seen before"
            );
        }

        let listed = self.list(&content, cert)?;
        let files = self.read_all(&listed, read)?;
        let mut crls = listed.iter().enumerate().filter(|(_, (uri, _))| uri.ends_with(".crl"));
        let (Some((crl_place, (crl_uri, _))), None) = (crls.next(), crls.next()) else {
            bail!("it must list exactly one CRL")
        };
        let mut crl_deviations = Deviations::default();
        let (crl, crl_end) = self
            .crl(files[crl_place].clone(), cert, &mut crl_deviations)
            .with_context(|| crl_uri.to_string())?;
        let issuer = self.issuer(cert, &crl, crl_uri);
        issuer.check_revocation(&ee)?;

        let expires = next_update.min(crl_end).min(timestamp(ee.validity().not_after()));
        let mut findings = Findings {
            basis: self.basis(),
            // The manifest's certificate still holds in its last second.
            holds: self.clock.0..expires.max(self.clock.0 + Duration::from_secs(1)),
            number,
            this_update,
            expires,
            crl: Some((crl_place, crl_uri.clone())),
            objects: vec![],
            rejected: vec![],
            warnings: vec![],
        };
        findings.warn(&self.chain.ca.subject.manifest, &deviations);
        findings.warn(crl_uri, &crl_deviations);
        let mut state = State { findings, files, certs: HashMap::new() };
        let verdicts = self.examine_all(&issuer, &listed, &state.files, earlier)?;
        for ((uri, _), verdict) in listed.iter().zip(verdicts) {
            state.add(uri, verdict);
        }
        Ok(state)
    }

    pub fn issuer<'a>(
        &'a self,
        cert: &'a ResourceCert,
        crl: &'a Crl,
        crl_uri: &'a uri::Rsync,
    ) -> Issuer<'a> {
        Issuer { cert, crl, crl_uri, clock: self.clock, constraints: &self.anchor.constraints }
    }

    fn check_ee(&self, ee: &ResourceCert) -> Result<()> {
        ensure!(
            ee.signed_object() == Some(&self.chain.ca.subject.manifest),
            "its certificate names another place for it"
        );
        profile::check_inherits(ee)
    }

    fn check_times(
        &self,
        what: &str,
        this_update: Time,
        next_update: Time,
    ) -> Result<[Timestamp; 2]> {
        let [this_update, next_update] = [this_update, next_update].map(timestamp);
        ensure!(
            this_update <= self.clock.0,
            "{what} is premature: its thisUpdate is {this_update}"
        );
        ensure!(self.clock.0 < next_update, "{what} is stale: its nextUpdate was {next_update}");
        Ok([this_update, next_update])
    }

    fn list(
        &self,
        content: &ManifestContent,
        cert: &ResourceCert,
    ) -> Result<Vec<(uri::Rsync, ManifestHash)>> {
        let most = self.limits.files_per_manifest;
        ensure!(content.len() <= most, "it lists more than {most} files");
        let (directory, mut names) =
            (cert.ca_repository().context("its CA names no repository")?, HashSet::new());
        let entries = content.iter().map(|entry| {
            let (name, hash) = entry.into_pair();
            let uri = directory.join(&name).map_err(reason).context("it lists a bad file name")?;
            ensure!(names.insert(name), "it lists {uri} twice");
            Ok((uri, ManifestHash::new(hash, content.file_hash_alg())))
        });
        entries.collect()
    }

    fn read_all(
        &self,
        listed: &[(uri::Rsync, ManifestHash)],
        read: impl Fn(usize, &uri::Rsync) -> Result<Bytes> + Sync,
    ) -> Result<Vec<Bytes>> {
        let (total, most) = (AtomicUsize::new(0), self.limits.point_bytes);
        let files =
            listed.par_iter().with_min_len(FILES_PER_TASK).enumerate().map(|(at, (uri, hash))| {
                let file = read(at, uri).with_context(|| format!("it lists {uri}"))?;
                ensure!(
                    total.fetch_add(file.len(), Ordering::Relaxed) + file.len() <= most,
                    "its files take more than {most} bytes"
                );
                hash.verify(&file).map_err(|_| anyhow!("it lists {uri} with another hash"))?;
                Ok(file)
            });
        files.collect()
    }

    /// Also gives its nextUpdate.
    pub fn crl(
        &self,
        der: Bytes,
        cert: &ResourceCert,
        deviations: &mut Deviations,
    ) -> Result<(Crl, Timestamp)> {
        let mut crl = x509::crl(der, deviations)?;
        names::check_issuer(crl.issuer(), cert.subject(), "the subject of its CA", deviations)?;
        crl.verify_issuer_claim(cert, false)
            .and_then(|()| crl.verify_signature(cert.subject_public_key_info()))
            .map_err(reason)?;
        let [_, next_update] = self.check_times("the CRL", crl.this_update(), crl.next_update())?;
        crl.cache_serials();
        Ok((crl, next_update))
    }

    fn examine_all(
        &self,
        issuer: &Issuer,
        listed: &[(uri::Rsync, ManifestHash)],
        files: &[Bytes],
        earlier: &Earlier,
    ) -> Result<Vec<Verdict>> {
        let total = AtomicUsize::new(0);
        let most = self.limits.records_per_point;
        let files = listed.par_iter().zip(files).enumerate().with_min_len(FILES_PER_TASK);
        let verdicts = files.map(|(place, ((uri, _), file))| {
            let name = uri.path().rsplit('/').next().unwrap_or_default();
            let verdict = match earlier.still_accepted(name, file, issuer) {
                Some(old) => Verdict {
                    validity: old.validity,
                    accepted: Ok(Accepted { place, ..old.clone() }),
                    cert: None,
                },
                None => self.examine(issuer, place, name, file),
            };
            let records = verdict.accepted.as_ref().map_or(0, |object| object.content.records());
            ensure!(
                total.fetch_add(records, Ordering::Relaxed) + records <= most,
                "its files hold more than {most} records"
            );
            Ok(verdict)
        });
        verdicts.collect()
    }

    fn examine(&self, issuer: &Issuer, place: usize, name: &str, file: &Bytes) -> Verdict {
        let mut remarks = Remarks::default();
        let mut cert = None;
        let kind = name.rsplit('.').next().unwrap_or_default();
        let content = contained(|| {
            Ok(match issuer.examine(kind, file.clone(), &mut remarks)? {
                ValidatedObject::Roa(vrps) => Content::of_roa(&vrps),
                ValidatedObject::Aspa(aspa) => Content::of_aspa(&aspa),
                ValidatedObject::Router(keys) => Content::of_router(&keys),
                ValidatedObject::Ca(child) => {
                    let subject = Subject::of(&child, Some(&self.chain.ca.subject))?;
                    cert = Some(Arc::from(child));
                    Content::Ca(Box::new(subject))
                }
                ValidatedObject::Successor(key) => Content::Successor(key),
                ValidatedObject::Other => Content::Other,
            })
        });
        let accepted = content.map(|content| Accepted {
            place,
            name: name.into(),
            serial: hex::encode(remarks.serial.into_array()),
            validity: remarks.validity,
            warning: remarks.deviations.describe(),
            content,
        });
        Verdict { validity: remarks.validity, accepted, cert }
    }
}

impl Earlier<'_> {
    /// Of all checks on the same file under the same CA, only those of time and revocation can
    /// give another result.
    fn still_accepted(&self, name: &str, file: &[u8], issuer: &Issuer) -> Option<&Accepted> {
        let &(accepted, old_file) = self.accepted.get(name)?;
        let [start, end] = accepted.validity;
        let is_same = old_file == file && self.crl == Some(issuer.crl_uri);
        let holds = (start..=end).contains(&issuer.clock.0);
        (is_same && holds && !issuer.crl.contains(accepted.serial()?)).then_some(accepted)
    }
}

impl State {
    fn add(
        &mut self,
        uri: &uri::Rsync,
        Verdict { validity: [start, end], accepted, cert }: Verdict,
    ) {
        let findings = &mut self.findings;
        // A certificate still holds in its last second, so the findings change just after it.
        let changes = [start, Timestamp(end.0.saturating_add(1))];
        let changes = changes.into_iter().filter(|&at| at > findings.holds.start);
        findings.holds.end = changes.fold(findings.holds.end, Timestamp::min);
        match accepted {
            Ok(Accepted { content: Content::Other, warning: None, .. }) => {}
            Ok(object) => {
                self.certs.extend(cert.map(|cert| (object.place, cert)));
                findings.objects.push(object);
            }
            Err(error) => findings.rejected.push(Rejection::new(uri, &error)),
        }
    }
}
