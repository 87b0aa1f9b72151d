//! One state of a publication point, taken whole or not at all (RFC 9286).

use std::collections::HashSet;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bcder::Mode;
use bytes::Bytes;
use rayon::prelude::*;
use rpki::repository::manifest::{ManifestContent, ManifestHash};
use rpki::repository::x509::Time;
use rpki::repository::{Crl, ResourceCert};
use rpki::{oid, uri};

use super::Limits;
use super::ca::{Ca, Subject};
use super::der::*;
use super::deviations::Deviations;
use super::findings::Findings;
use super::object::{Issuer, Remarks, ValidatedObject};
use super::profile::{self, Clock, reason, timestamp};
use super::signed::{self, Signed};
use super::{names, x509};
use crate::payload::Timestamp;
use crate::payload::validation::Rejection;

/// Fewer files than this are not worth sharing out between threads.
const FILES_PER_TASK: usize = 32;

pub struct State {
    pub findings: Findings,
    /// In the order of the manifest.
    pub files: Vec<Bytes>,
    /// Of `findings.children`.
    pub certs: Vec<ResourceCert>,
}

pub struct Task<'a> {
    pub ca: &'a Ca,
    pub clock: Clock,
    pub limits: &'a Limits,
    /// The state that this one must be newer than.
    pub before: Option<&'a Findings>,
}

/// Stored findings are reached again whenever the validator's code or the CA has changed.
pub fn basis(ca: &Ca) -> String {
    format!("{} {}", env!("VRPD_VALIDATOR_HASH"), ca.subject.identity)
}

/// A panic in a decoder is one more way for an object to be malformed.
pub fn contained<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    panic::catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(anyhow!("it crashed the decoder")))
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
    /// `read` gives a file by its place on the manifest and its URI.
    pub fn validate(
        &self,
        der: Bytes,
        read: impl Fn(usize, &uri::Rsync) -> Result<Bytes> + Sync,
    ) -> Result<State> {
        let (cert, clock) = (self.ca.cert(self.clock)?, self.clock);
        let mut deviations = Deviations::default();
        let Signed { content, cert: ee } =
            Signed::decode(&der, &oid::CT_RPKI_MANIFEST, &mut deviations)?;
        let content = &decode(content)?;
        // Its certificate usually ends with it, and "stale" says more than "expired".
        let [this_update, next_update] =
            self.check_times("it", content.this_update(), content.next_update())?;
        let ee = signed::validate(ee, cert, clock, &mut deviations)?;
        self.check_ee(&ee)?;
        let number = format!("{:0>49}", content.manifest_number().to_string());
        if let Some(before) = self.before {
            ensure!(
                number > before.number && this_update >= before.this_update,
                "it is not newer than the manifest seen before"
            );
        }

        let listed = self.list(content, cert)?;
        let files = self.read_all(&listed, read)?;
        let mut crls = listed.iter().zip(&files).filter(|((uri, _), _)| uri.ends_with(".crl"));
        let (Some(((crl_uri, _), crl)), None) = (crls.next(), crls.next()) else {
            bail!("it must list exactly one CRL")
        };
        let mut crl_deviations = Deviations::default();
        let (crl, crl_end) = self
            .crl(crl.clone(), cert, &mut crl_deviations)
            .with_context(|| crl_uri.to_string())?;
        let issuer = Issuer { cert, crl: &crl, crl_uri, clock };
        issuer.check_revocation(&ee)?;

        let expires = next_update.min(crl_end).min(timestamp(ee.validity().not_after()));
        let mut findings = Findings {
            basis: basis(self.ca),
            holds: clock.0..expires,
            number,
            this_update,
            expires,
            roas: vec![],
            aspas: vec![],
            routers: vec![],
            children: vec![],
            rejected: vec![],
            warnings: vec![],
        };
        findings.warn(&self.ca.subject.manifest, &deviations);
        findings.warn(crl_uri, &crl_deviations);
        let mut state = State { findings, files, certs: vec![] };
        state.examine(&issuer, &listed, self.limits.records_per_point)?;
        Ok(state)
    }

    fn check_ee(&self, ee: &ResourceCert) -> Result<()> {
        ensure!(
            ee.signed_object() == Some(&self.ca.subject.manifest),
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
    fn crl(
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
}

impl State {
    fn examine(
        &mut self,
        issuer: &Issuer,
        listed: &[(uri::Rsync, ManifestHash)],
        most: usize,
    ) -> Result<()> {
        let total = AtomicUsize::new(0);
        let verdicts = listed.par_iter().zip(&self.files).with_min_len(FILES_PER_TASK).map(
            |((uri, _), file)| {
                let mut remarks = Remarks::default();
                let product = contained(|| issuer.examine(uri, file.clone(), &mut remarks));
                let records = product.as_ref().map_or(0, ValidatedObject::records);
                ensure!(
                    total.fetch_add(records, Ordering::Relaxed) + records <= most,
                    "its files hold more than {most} records"
                );
                Ok((product, remarks))
            },
        );
        let findings = &mut self.findings;
        for (at, (product, Remarks { validity, deviations })) in
            verdicts.collect::<Result<Vec<_>>>()?.into_iter().enumerate()
        {
            // A certificate still holds in its last second, so the findings change just after it.
            let changes = [validity[0], Timestamp(validity[1].0.saturating_add(1))]
                .into_iter()
                .filter(|&at| at > issuer.clock.0);
            findings.holds.end = changes.fold(findings.holds.end, Timestamp::min);
            let added = product.and_then(|product| {
                match product {
                    ValidatedObject::Roa(vrps) => findings.add_roa(&vrps, validity[1]),
                    ValidatedObject::Aspa(aspa) => findings.add_aspa(&aspa, validity[1]),
                    ValidatedObject::Router(keys) => findings.add_router(&keys, validity[1]),
                    ValidatedObject::Ca(cert) => {
                        findings.children.push((at, Subject::of(&cert)?));
                        self.certs.push(*cert);
                    }
                    ValidatedObject::Other => {}
                }
                Ok(())
            });
            match added {
                Ok(()) => findings.warn(&listed[at].0, &deviations),
                Err(error) => findings.rejected.push(Rejection::new(&listed[at].0, &error)),
            }
        }
        Ok(())
    }
}
