//! Making certificates, signed objects and CRLs. The key of a signed object is made for it and then
//! dropped.

use std::fmt::Display;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Result, anyhow};
use bcder::Captured;
use bytes::Bytes;
use rpki::crypto::softsigner::{KeyId, SoftSigner};
use rpki::crypto::{DigestAlgorithm, PublicKey};
use rpki::repository::aspa::AspaBuilder;
use rpki::repository::cert::{ExtendedKeyUsage, KeyUsage, Overclaim, TbsCert};
use rpki::repository::crl::{CrlEntry, TbsCertList};
use rpki::repository::manifest::{FileAndHash, ManifestContent};
use rpki::repository::resources::Asn;
use rpki::repository::roa::RoaBuilder;
use rpki::repository::sigobj::SignedObjectBuilder;
use rpki::repository::x509::{Serial, Time, Validity};
use rpki::rrdp::Hash;

use super::listing::Files;
use super::rrdp::NOTIFICATION;
use super::state::{Ca, Der, Revoked};
use super::{Home, Name, Product, Resources, Signed, Uris};
use crate::payload::Timestamp;

#[derive(Clone, Copy)]
pub struct Period {
    pub from: Timestamp,
    pub until: Timestamp,
}

impl Period {
    fn validity(self) -> Validity {
        Validity::new(time(self.from), time(self.until))
    }

    fn signed(self, serial: Serial, der: Captured) -> Signed {
        Signed { serial, expires: self.until, der: Der(der.into_bytes()) }
    }
}

fn time(at: Timestamp) -> Time {
    Time::from(UNIX_EPOCH + Duration::from_secs(at.0.into()))
}

fn failed(error: impl Display) -> anyhow::Error {
    anyhow!("cannot sign: {error}")
}

pub fn manifest_name(key: &PublicKey) -> String {
    format!("{}.mft", key.key_identifier())
}

pub fn crl_name(key: &PublicKey) -> String {
    format!("{}.crl", key.key_identifier())
}

/// A CA with its private key at hand.
pub struct Issuer {
    signer: SoftSigner,
    id: KeyId,
    key: PublicKey,
    name: Name,
    certificate_path: String,
    uris: Uris,
}

impl Issuer {
    pub fn load(home: &Home, uris: &Uris, name: &Name, ca: &Ca) -> Result<Self> {
        let signer = SoftSigner::new();
        Ok(Issuer {
            id: home.load_key(&signer, &ca.key)?,
            signer,
            key: ca.key.clone(),
            name: name.clone(),
            certificate_path: ca.certificate_path(name),
            uris: uris.clone(),
        })
    }

    pub fn ca(&self, name: &Name, ca: &Ca, period: Period) -> Result<Signed> {
        let mut cert = self.certificate(&ca.key, KeyUsage::Ca, &ca.resources, period)?;
        cert.set_basic_ca(Some(true));
        cert.set_ca_repository(Some(self.uris.rsync(&format!("{name}/"))?));
        cert.set_rpki_manifest(Some(
            self.uris.rsync(&format!("{name}/{}", manifest_name(&ca.key)))?,
        ));
        cert.set_rpki_notify(Some(self.uris.https(NOTIFICATION)?));
        self.finish(cert, period)
    }

    pub fn product(&self, product: &Product, period: Period) -> Result<Signed> {
        match product {
            Product::Roa { asn, prefix } => {
                let (serial, object) = self.object(&product.file_name(), period)?;
                let mut roa = RoaBuilder::new(Asn::from_u32(asn.0));
                roa.push_addr(prefix.net.addr(), prefix.net.prefix_len(), prefix.max_len);
                let roa = roa.finalize(object, &self.signer, &self.id).map_err(failed)?;
                Ok(period.signed(serial, roa.to_captured()))
            }
            Product::Aspa { customer, providers } => {
                let (serial, object) = self.object(&product.file_name(), period)?;
                let providers: Vec<_> = providers.iter().map(|asn| Asn::from_u32(asn.0)).collect();
                let aspa =
                    AspaBuilder::new(Asn::from_u32(customer.0), providers).map_err(failed)?;
                let aspa = aspa.finalize(object, &self.signer, &self.id).map_err(failed)?;
                Ok(period.signed(serial, aspa.to_captured()))
            }
            Product::Router { key, .. } => {
                let mut cert =
                    self.certificate(key, KeyUsage::Ee, &vec![product.needs()].into(), period)?;
                cert.set_extended_key_usage(Some(ExtendedKeyUsage::create_router()));
                self.finish(cert, period)
            }
        }
    }

    pub fn crl(&self, number: u64, revoked: &[Revoked], period: Period) -> Result<Bytes> {
        // No revocation may be dated after the CRL, whose thisUpdate is set back.
        let entry = |entry: &Revoked| CrlEntry::new(entry.serial, time(entry.at.min(period.from)));
        let list = TbsCertList::new(
            Default::default(),
            self.key.to_subject_name(),
            time(period.from),
            time(period.until),
            revoked.iter().map(entry).collect::<Vec<_>>(),
            self.key.key_identifier(),
            number.into(),
        );
        Ok(list.into_crl(&self.signer, &self.id).map_err(failed)?.to_captured().into_bytes())
    }

    pub fn manifest(&self, number: u64, files: &Files, period: Period) -> Result<Signed> {
        let (serial, object) = self.object(&manifest_name(&self.key), period)?;
        let content = ManifestContent::new(
            number.into(),
            time(period.from),
            time(period.until),
            DigestAlgorithm::default(),
            files.iter().map(|(name, der)| FileAndHash::new(name, Hash::from_data(der))),
        );
        let manifest = content.into_manifest(object, &self.signer, &self.id).map_err(failed)?;
        Ok(period.signed(serial, manifest.to_captured()))
    }

    fn certificate(
        &self,
        key: &PublicKey,
        usage: KeyUsage,
        held: &Resources,
        period: Period,
    ) -> Result<TbsCert> {
        let (serial, issuer) = (Serial::random(&self.signer)?, self.key.to_subject_name());
        let mut cert = TbsCert::new(
            serial,
            issuer,
            period.validity(),
            None,
            key.clone(),
            usage,
            Overclaim::Refuse,
        );
        held.put_in(&mut cert);
        if *key != self.key {
            cert.set_authority_key_identifier(Some(self.key.key_identifier()));
            cert.set_crl_uri(Some(self.uri(&crl_name(&self.key))?));
            cert.set_ca_issuer(Some(self.uris.rsync(&self.certificate_path)?));
        }
        Ok(cert)
    }

    fn finish(&self, cert: TbsCert, period: Period) -> Result<Signed> {
        let cert = cert.into_cert(&self.signer, &self.id).map_err(failed)?;
        Ok(period.signed(cert.serial_number(), cert.to_captured()))
    }

    fn object(&self, file: &str, period: Period) -> Result<(Serial, SignedObjectBuilder)> {
        let serial = Serial::random(&self.signer)?;
        let (crl, issuer) =
            (self.uri(&crl_name(&self.key))?, self.uris.rsync(&self.certificate_path)?);
        let mut object =
            SignedObjectBuilder::new(serial, period.validity(), crl, issuer, self.uri(file)?);
        // The same as the file's time, as RFC 9589 asks.
        object.set_signing_time(time(period.from));
        Ok((serial, object))
    }

    fn uri(&self, file: &str) -> Result<rpki::uri::Rsync> {
        self.uris.rsync(&format!("{}/{file}", self.name))
    }
}
