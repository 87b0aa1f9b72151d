//! The CMS wrapping of signed objects (RFC 6488, RFC 9589). The rpki crate's reader hides which
//! rule an object breaks, and cannot lend a manifest's content and its certificate from one
//! decoding.

use anyhow::{Context, Result, anyhow, bail, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{RSA_PKCS1_2048_8192_SHA256, VerificationAlgorithm};
use bcder::{Mode, Oid};
use bytes::Bytes;

use rpki::oid;
use rpki::repository::x509::Time;
use rpki::repository::{Cert, ResourceCert};

use super::der::*;
use super::deviations::Deviations;
use super::profile::{self, Clock};
use super::{ber, x509};

/// A signed object whose own signature holds.
pub struct Signed {
    pub content: Bytes,
    pub cert: Cert,
}

impl Signed {
    /// Also verifies the signature, which needs no issuer.
    pub fn decode(
        file: &Bytes,
        content_type: &Oid<&[u8]>,
        deviations: &mut Deviations,
    ) -> Result<Signed> {
        Signed::from_der(file, content_type, deviations).or_else(|error| {
            let der = ber::to_der(file).filter(|der| der != file).ok_or(error)?;
            deviations.note("its wrapping is not DER, or more follows it");
            Signed::from_der(&der.into(), content_type, deviations)
        })
    }

    fn from_der(
        der: &Bytes,
        content_type: &Oid<&[u8]>,
        deviations: &mut Deviations,
    ) -> Result<Signed> {
        let envelope = Envelope::open(der)?;
        ensure!(
            envelope.content_type.0 == content_type.0,
            "its content type does not fit its file name"
        );
        let cert = x509::certificate(der.slice_ref(envelope.cert), deviations)
            .context("its EE certificate")?;
        profile::check_rsa(&cert).context("its EE certificate")?;
        let key = cert.subject_public_key_info().bits();
        envelope.verify(cert.subject_key_identifier().as_slice(), key, deviations)?;
        Ok(Signed { content: der.slice_ref(envelope.content), cert })
    }
}

/// The content type, the content and the certificate of a signed object, none of them verified.
pub fn parts(file: &[u8]) -> Result<[Vec<u8>; 3]> {
    let der = ber::to_der(file);
    let envelope = Envelope::open(der.as_deref().unwrap_or(file))?;
    Ok([envelope.content_type.0, envelope.content, envelope.cert].map(Vec::from))
}

/// A signed object of which nothing is verified yet.
struct Envelope<'a> {
    content: &'a [u8],
    cert: &'a [u8],
    content_type: Der<'a>,
    /// What follows the certificate.
    rest: Der<'a>,
}

impl<'a> Envelope<'a> {
    fn open(der: &'a [u8]) -> Result<Self> {
        let mut info = Der(der).only(SEQUENCE, "CMS wrapping")?;
        ensure!(
            info.take(OID, "CMS type")?.is(&oid::SIGNED_DATA),
            "its CMS type is not signed-data"
        );
        let mut data = info.only(constructed(0), "signed data")?.only(SEQUENCE, "signed data")?;
        ensure!(data.take(INTEGER, "CMS version")?.0 == [3], "its CMS version is not 3");
        let mut algorithms = data.take(SET, "digest algorithm")?;
        algorithms.algorithm(&[oid::SHA256], "digest algorithm")?;
        ensure!(algorithms.is_empty(), "more follows its digest algorithm");

        let mut inner = data.take(SEQUENCE, "content")?;
        let content_type = inner.take(OID, "content type")?;
        let Der(content) = inner.only(constructed(0), "content")?.only(OCTET_STRING, "content")?;

        let Der(cert) = data.take(constructed(0), "certificate")?;
        Ok(Envelope { content, cert, content_type, rest: data })
    }

    /// With the identifier and the RSA key of its certificate.
    fn verify(&self, ski: &[u8], key: &[u8], deviations: &mut Deviations) -> Result<()> {
        ensure!(self.rest.0.first() != Some(&constructed(1)), "it holds a CRL");
        let mut signer = self.rest.only(SET, "set of signers")?.only(SEQUENCE, "signer")?;
        ensure!(
            signer.take(INTEGER, "signer's version")?.0 == [3],
            "its signer's version is not 3"
        );
        ensure!(
            signer.take(primitive(0), "signer's key identifier")?.0 == ski,
            "its signer's key identifier is not its certificate's"
        );
        signer.algorithm(&[oid::SHA256], "signer's digest algorithm")?;
        let attributes = signer.take_whole(constructed(0), "set of signed attributes")?;
        check_attributes(Der(attributes), self.content_type, self.content, deviations)?;
        signer.algorithm(
            &[oid::RSA_ENCRYPTION, oid::SHA256_WITH_RSA_ENCRYPTION],
            "signature algorithm",
        )?;
        let Der(signature) = signer.take(OCTET_STRING, "signature")?;
        ensure!(signer.optional(constructed(1)).is_none(), "it has unsigned attributes");
        ensure!(signer.is_empty(), "more follows its signature");

        // RFC 5652 section 5.4: they are signed as a SET.
        let message = [&[SET], &attributes[1..]].concat();
        RSA_PKCS1_2048_8192_SHA256
            .verify_sig(key, &message, signature)
            .map_err(|_| anyhow!("its signature is wrong"))
    }
}

/// The EE certificate of a signed object.
pub fn validate(
    cert: Cert,
    issuer: &ResourceCert,
    clock: Clock,
    deviations: &mut Deviations,
) -> Result<ResourceCert> {
    profile::ee(cert, issuer, clock, deviations).context("its EE certificate")
}

fn check_attributes(
    attributes: Der,
    kind: Der,
    content: &[u8],
    deviations: &mut Deviations,
) -> Result<()> {
    let [mut content_type, mut hash, mut time, mut binary_time] = [None; 4];
    attributes.only(constructed(0), "set of signed attributes")?.each(
        "signed attribute",
        |mut attribute| {
            let (slot, name) = match attribute.take(OID, "signed attribute")? {
                id if id.is(&oid::CONTENT_TYPE) => (&mut content_type, "content-type"),
                id if id.is(&oid::MESSAGE_DIGEST) => (&mut hash, "message-digest"),
                id if id.is(&oid::SIGNING_TIME) => (&mut time, "signing-time"),
                id if id.is(&oid::AA_BINARY_SIGNING_TIME) => {
                    (&mut binary_time, "binary-signing-time")
                }
                _ => bail!("it has a forbidden signed attribute"),
            };
            ensure!(
                slot.replace(attribute.only(SET, name)?).is_none(),
                "it has two {name} attributes"
            );
            Ok(())
        },
    )?;
    let content_type = content_type.context("it has no content-type attribute")?;
    ensure!(
        content_type.only(OID, "content-type value")?.0 == kind.0,
        "its content-type attribute is not the type of its content"
    );
    let hash = hash
        .context("it has no message-digest attribute")?
        .only(OCTET_STRING, "message-digest value")?;
    ensure!(
        hash.0 == digest(&SHA256, content).as_ref(),
        "its message-digest is not that of its content"
    );
    if let Some(values) = binary_time {
        values.only(INTEGER, "binary-signing-time value")?;
        deviations.note("it has a binary-signing-time attribute");
    }
    let Some(values) = time else {
        deviations.note("it has no signing-time attribute");
        return Ok(());
    };
    let tag = if values.0.first() == Some(&GENERALIZED_TIME) { GENERALIZED_TIME } else { UTC_TIME };
    values.only(tag, "signing-time value")?;
    let time = Mode::Der.decode(values.0, Time::take_from);
    time.map(drop).ok().context("its signing-time value is malformed")
}
