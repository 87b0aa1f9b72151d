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
use rpki::uri;

use super::instance::{Der, Period, Revoked, Signed, Subject};
use super::listing::Files;
use super::{Home, Instance, Product, Resources};
use crate::payload::Timestamp;

impl Period {
    fn validity(self) -> Validity {
        Validity::new(time(self.from), time(self.until))
    }

    fn signed(self, serial: Serial, der: Captured) -> Signed {
        Signed { serial, period: self, der: Der(der.into_bytes()) }
    }
}

pub(super) fn time(at: Timestamp) -> Time {
    Time::from(UNIX_EPOCH + Duration::from_secs(at.0.into()))
}

pub(super) fn failed(error: impl Display) -> anyhow::Error {
    anyhow!("cannot sign: {error}")
}

/// A CA instance with its private key at hand.
pub struct Issuer {
    signer: SoftSigner,
    id: KeyId,
    own: Subject,
    certificate: uri::Rsync,
    crl: uri::Rsync,
}

impl Issuer {
    pub fn load(
        home: &Home,
        instance: &Instance,
        own: Subject,
        certificate: uri::Rsync,
    ) -> Result<Self> {
        let signer = SoftSigner::new();
        let crl = own.repository.join(instance.crl_file().as_bytes())?;
        Ok(Issuer { id: home.load_key(&signer, &own.key)?, signer, own, certificate, crl })
    }

    pub fn ca(&self, subject: &Subject, resources: &Resources, period: Period) -> Result<Signed> {
        let mut cert = self.certificate(&subject.key, KeyUsage::Ca, resources, period)?;
        cert.set_basic_ca(Some(true));
        cert.set_ca_repository(Some(subject.repository.clone()));
        cert.set_rpki_manifest(Some(subject.manifest.clone()));
        cert.set_rpki_notify(subject.notification.clone());
        self.finish(cert, period)
    }

    pub fn product(&self, product: &Product, period: Period) -> Result<Signed> {
        match product {
            Product::Roa { asn, prefix } => {
                let (serial, object) = self.object(self.uri(product)?, period)?;
                let mut roa = RoaBuilder::new(Asn::from_u32(asn.0));
                roa.push_addr(prefix.net.addr(), prefix.net.prefix_len(), prefix.max_len);
                let roa = roa.finalize(object, &self.signer, &self.id).map_err(failed)?;
                Ok(period.signed(serial, roa.to_captured()))
            }
            Product::Aspa { customer, providers } => {
                let (serial, object) = self.object(self.uri(product)?, period)?;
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
            self.own.key.to_subject_name(),
            time(period.from),
            time(period.until),
            revoked.iter().map(entry).collect::<Vec<_>>(),
            self.own.key.key_identifier(),
            number.into(),
        );
        Ok(list.into_crl(&self.signer, &self.id).map_err(failed)?.to_captured().into_bytes())
    }

    pub fn manifest(&self, number: u64, files: &Files, period: Period) -> Result<Signed> {
        let (serial, object) = self.object(self.own.manifest.clone(), period)?;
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
        let (serial, issuer) = (Serial::random(&self.signer)?, self.own.key.to_subject_name());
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
        if *key != self.own.key {
            cert.set_authority_key_identifier(Some(self.own.key.key_identifier()));
            cert.set_crl_uri(Some(self.crl.clone()));
            cert.set_ca_issuer(Some(self.certificate.clone()));
        }
        Ok(cert)
    }

    fn finish(&self, cert: TbsCert, period: Period) -> Result<Signed> {
        let cert = cert.into_cert(&self.signer, &self.id).map_err(failed)?;
        Ok(period.signed(cert.serial_number(), cert.to_captured()))
    }

    fn object(&self, uri: uri::Rsync, period: Period) -> Result<(Serial, SignedObjectBuilder)> {
        let serial = Serial::random(&self.signer)?;
        let mut object = SignedObjectBuilder::new(
            serial,
            period.validity(),
            self.crl.clone(),
            self.certificate.clone(),
            uri,
        );
        // The same as the file's time, as RFC 9589 asks.
        object.set_signing_time(time(period.from));
        Ok((serial, object))
    }

    fn uri(&self, product: &Product) -> Result<uri::Rsync> {
        Ok(self.own.repository.join(product.file_name().as_bytes())?)
    }
}
