//! The CMS wrapping of signed objects (RFC 6488, RFC 9589). The rpki crate's reader hides which
//! rule an object breaks, and cannot lend a manifest's content and its certificate from one
//! decoding.

use anyhow::{Context, Result, anyhow, bail, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{RSA_PKCS1_2048_8192_SHA256, VerificationAlgorithm};
use bcder::{ConstOid, Mode};
use bytes::Bytes;

use rpki::oid;
use rpki::repository::x509::Time;
use rpki::repository::{Cert, ResourceCert};

use super::der::*;
use super::profile::{self, Clock};
use super::x509;

pub struct Signed {
    pub content: Bytes,
    pub cert: Cert,
    pub signing_time: SigningTime,
}

/// Checked last, so that an object from before RFC 9589 is refused for a graver fault if it has
/// one.
#[derive(Clone, Copy)]
pub struct SigningTime(Option<Time>);

impl SigningTime {
    pub fn require(self) -> Result<()> {
        self.0.map(drop).context("it has no signing-time attribute")
    }
}

impl Signed {
    /// Also verifies the signature, which needs no issuer.
    pub fn decode(der: &Bytes, content_type: &ConstOid) -> Result<Signed> {
        let envelope = Envelope::open(der, content_type)?;
        let cert = x509::certificate(der.slice_ref(envelope.cert)).context("its EE certificate")?;
        profile::check_rsa(&cert).context("its EE certificate")?;
        let signing_time = envelope.verify(
            cert.subject_key_identifier().as_slice(),
            cert.subject_public_key_info().bits(),
        )?;
        Ok(Signed { content: der.slice_ref(envelope.content), cert, signing_time })
    }
}

/// A signed object of which nothing is verified yet.
pub struct Envelope<'a> {
    pub content: &'a [u8],
    pub cert: &'a [u8],
    content_type: &'a ConstOid,
    /// What follows the certificate.
    rest: Der<'a>,
}

impl<'a> Envelope<'a> {
    pub fn open(der: &'a [u8], content_type: &'a ConstOid) -> Result<Self> {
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
        let found = inner.take(OID, "content type")?;
        ensure!(found.is(content_type), "its content type does not fit its file name");
        let Der(content) = inner.only(constructed(0), "content")?.only(OCTET_STRING, "content")?;

        let Der(cert) = data.take(constructed(0), "certificate")?;
        Ok(Envelope { content, cert, content_type, rest: data })
    }

    /// With the identifier and the RSA key of its certificate.
    pub fn verify(&self, ski: &[u8], key: &[u8]) -> Result<SigningTime> {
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
        let signing_time = check_attributes(Der(attributes), self.content_type, self.content)?;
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
            .map_err(|_| anyhow!("its signature is wrong"))?;
        Ok(signing_time)
    }
}

/// The EE certificate of a signed object.
pub fn validate(cert: Cert, issuer: &ResourceCert, clock: Clock) -> Result<ResourceCert> {
    profile::ee(cert, issuer, clock).context("its EE certificate")
}

fn check_attributes(attributes: Der, kind: &ConstOid, content: &[u8]) -> Result<SigningTime> {
    let (mut content_type, mut hash, mut time) = (None, None, None);
    attributes.only(constructed(0), "set of signed attributes")?.each(
        "signed attribute",
        |mut attribute| {
            let (slot, name) = match attribute.take(OID, "signed attribute")? {
                id if id.is(&oid::CONTENT_TYPE) => (&mut content_type, "content-type"),
                id if id.is(&oid::MESSAGE_DIGEST) => (&mut hash, "message-digest"),
                id if id.is(&oid::SIGNING_TIME) => (&mut time, "signing-time"),
                id if id.is(&oid::AA_BINARY_SIGNING_TIME) => {
                    bail!("it has a binary-signing-time attribute")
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
        content_type.only(OID, "content-type value")?.is(kind),
        "its content-type attribute is not the type of its content"
    );
    let hash = hash
        .context("it has no message-digest attribute")?
        .only(OCTET_STRING, "message-digest value")?;
    ensure!(
        hash.0 == digest(&SHA256, content).as_ref(),
        "its message-digest is not that of its content"
    );
    let time = time.map(|values| {
        let tag =
            if values.0.first() == Some(&GENERALIZED_TIME) { GENERALIZED_TIME } else { UTC_TIME };
        values.only(tag, "signing-time value")?;
        Mode::Der
            .decode(values.0, Time::take_from)
            .ok()
            .context("its signing-time value is malformed")
    });
    time.transpose().map(SigningTime)
}
