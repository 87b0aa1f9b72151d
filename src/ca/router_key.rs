//! A router's public key, from the files that routers and OpenSSL write.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::signature::{ECDSA_P256_SHA256_ASN1, ParsedPublicKey};
use bcder::Mode;
use rpki::crypto::{BgpsecSignatureAlgorithm, PublicKey};
use rpki::repository::x509::SignedData;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateSigningRequestDer, SubjectPublicKeyInfoDer};

use crate::format::text;

const MAX_FILE_LEN: u64 = 64 << 10;
const UNCOMPRESSED_POINT_LEN: usize = 65;

/// Reads a SubjectPublicKeyInfo or a PKCS #10 request, in PEM or DER.
pub fn read_router_key(path: &Path) -> Result<PublicKey> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_LEN).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    parse(&bytes).with_context(|| format!("cannot use {}", path.display()))
}

fn parse(bytes: &[u8]) -> Result<PublicKey> {
    let pem = text::decode(bytes).unwrap_or_default();
    let der = SubjectPublicKeyInfoDer::from_pem_slice(pem.as_bytes())
        .map(|der| der.to_vec())
        .or_else(|_| {
            CertificateSigningRequestDer::from_pem_slice(pem.as_bytes()).map(|der| der.to_vec())
        })
        .unwrap_or_else(|_| bytes.to_vec());
    let key = match PublicKey::decode(der.as_slice()) {
        Ok(key) => key,
        Err(_) => {
            let (request, key) = request(&der)
                .context("it is neither a P-256 public key nor a certificate request for one")?;
            ensure!(
                request.verify_signature(&key).is_ok(),
                "the request is not signed by its own key"
            );
            key
        }
    };
    let has_no_unused_bits = key.to_info_bytes().ends_with(&[&[0], key.bits()].concat());
    ensure!(
        key.allow_router_cert()
            && has_no_unused_bits
            && key.bits().len() == UNCOMPRESSED_POINT_LEN
            && ParsedPublicKey::new(&ECDSA_P256_SHA256_ASN1, key.bits()).is_ok(),
        "a router's key must be an uncompressed point on P-256 (RFC 8608)"
    );
    Ok(key)
}

/// The subject and the extensions that a request asks for are ignored.
fn request(der: &[u8]) -> Option<(SignedData<BgpsecSignatureAlgorithm>, PublicKey)> {
    let request = SignedData::decode(der).ok()?;
    let key = Mode::Der.decode(request.data().as_slice(), |outer| {
        outer.take_sequence(|info| {
            info.skip_u8_if(0)?;
            info.take_sequence(|subject| subject.skip_all())?;
            let key = PublicKey::take_from(info)?;
            info.skip_all()?;
            Ok(key)
        })
    });
    let key = key.ok()?;
    Some((request, key))
}
