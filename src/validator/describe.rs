//! Telling what kind of RPKI object a file is and what it says, whether it is valid or not.

use anyhow::{Result, anyhow};
use bcder::ConstOid;
use bytes::Bytes;
use itertools::Itertools;
use rpki::crypto::KeyIdentifier;
use rpki::oid;
use rpki::repository::resources::{AsResources, IpResources};
use rpki::repository::{Cert, Crl};

use super::der::Der;
use super::profile::{reason, timestamp};
use super::resources::{Block, Kind};
use super::{aspa, ghostbusters, manifest, roa, signed, tak};

/// The signed objects, each with its file extension and its name.
const SIGNED: [(ConstOid, &str, &str); 5] = [
    (oid::ROUTE_ORIGIN_AUTHZ, "roa", "ROA"),
    (oid::CT_RPKI_MANIFEST, "mft", "manifest"),
    (oid::CT_ASPA, "asa", "ASPA"),
    (ghostbusters::CONTENT_TYPE, "gbr", "Ghostbusters record"),
    (tak::CONTENT_TYPE, "tak", "Trust Anchor Key"),
];

/// What one object says.
#[derive(Default)]
pub struct Description {
    /// The file extension of its kind, or empty for a kind that vrpd does not know.
    pub kind: &'static str,
    /// Absent for a trust anchor's certificate.
    pub issuer: Option<KeyIdentifier>,
    /// Labels and values. A label may recur.
    pub fields: Vec<(&'static str, String)>,
    /// Why a part of it could not be decoded.
    pub fault: Option<anyhow::Error>,
}

impl Description {
    /// The content decides, not the name of the file.
    pub fn of(file: &Bytes) -> Description {
        let mut description = Description::default();
        description.fault = super::panics::contained(|| description.read(file)).err();
        description
    }

    fn add(&mut self, label: &'static str, value: impl ToString) {
        self.fields.push((label, value.to_string()));
    }

    fn add_all(&mut self, label: &'static str, values: impl IntoIterator<Item: ToString>) {
        values.into_iter().for_each(|value| self.add(label, value));
    }

    fn read(&mut self, file: &Bytes) -> Result<()> {
        let [as_signed, as_cert] = match (signed::parts(file), Cert::decode(file.clone())) {
            (Ok(parts), _) => return self.signed(parts),
            (_, Ok(cert)) => {
                self.kind = "cer";
                let is_ca = cert.basic_ca().is_some();
                self.add("type", if is_ca { "CA certificate" } else { "EE or router certificate" });
                self.certificate(&cert);
                return Ok(());
            }
            (Err(signed), Err(cert)) => [signed, reason(cert)],
        };
        let crl = Crl::decode(file.clone()).map_err(|as_crl| {
            anyhow!(
                "it is no signed object ({as_signed}), certificate ({as_cert}) or CRL ({as_crl})"
            )
        })?;
        self.kind = "crl";
        self.issuer = Some(*crl.authority_key_identifier());
        self.add("type", "CRL");
        self.add("number", crl.crl_number());
        self.add("this update", timestamp(crl.this_update()));
        self.add("next update", timestamp(crl.next_update()));
        self.add_all("issuer key", self.issuer);
        self.add_all(
            "revoked serial",
            crl.revoked_certs().iter().map(|entry| entry.user_certificate),
        );
        Ok(())
    }

    fn signed(&mut self, [content_type, content, cert]: [Vec<u8>; 3]) -> Result<()> {
        let known = SIGNED.iter().find(|(id, ..)| Der(&content_type).is(id));
        match known {
            Some((_, kind, name)) => {
                self.kind = kind;
                self.add("type", name);
            }
            None => self.add("type", format!("signed object {}", bcder::Oid(&content_type))),
        }
        let content = self.content(content);
        self.certificate(&Cert::decode(Bytes::from(cert)).map_err(reason)?);
        content
    }

    fn content(&mut self, content: Vec<u8>) -> Result<()> {
        match self.kind {
            "roa" => self.add_all("VRP", roa::vrps(&content, &mut Default::default())?),
            "asa" => {
                let aspa = aspa::decode(&content)?;
                self.add("customer", aspa.customer());
                self.add("providers", aspa.providers().iter().join(" "));
            }
            "mft" => {
                let manifest = manifest::decode(content.into())?;
                self.add("number", manifest.manifest_number());
                self.add("this update", timestamp(manifest.this_update()));
                self.add("next update", timestamp(manifest.next_update()));
                for (name, hash) in manifest.iter().map(|entry| entry.into_pair()) {
                    self.add(
                        "file",
                        format!("{} {}", String::from_utf8_lossy(&name), hex::encode(hash)),
                    );
                }
            }
            "gbr" => {
                self.add_all("vCard", String::from_utf8_lossy(&content).lines());
                ghostbusters::check_card(&content)?;
            }
            "tak" => {
                let tak = tak::decode(&content)?;
                self.add("current key", tak.current);
                self.add_all("predecessor key", tak.predecessor);
                self.add_all("successor key", tak.successor);
            }
            _ => {}
        }
        Ok(())
    }

    fn certificate(&mut self, cert: &Cert) {
        self.issuer = cert.authority_key_identifier().filter(|_| !cert.is_self_signed());
        self.add("key", cert.subject_key_identifier());
        self.add("serial", cert.serial_number());
        self.add("not before", timestamp(cert.validity().not_before()));
        self.add("not after", timestamp(cert.validity().not_after()));
        self.add_asns(cert.as_resources());
        self.add_addresses("IPv4", Kind::Ipv4, cert.v4_resources());
        self.add_addresses("IPv6", Kind::Ipv6, cert.v6_resources());
        self.add_all("location", cert.signed_object());
        self.add_all("repository", cert.ca_repository());
        self.add_all("manifest", cert.rpki_manifest());
        self.add_all("RRDP", cert.rpki_notify());
        self.add_all("issuer key", self.issuer);
        self.add_all("issuer", cert.ca_issuer());
        self.add_all("CRL", cert.crl_uri());
    }

    fn add_asns(&mut self, asns: &AsResources) {
        match asns.to_blocks() {
            Ok(blocks) => self.add_all("AS numbers", blocks.iter()),
            Err(_) => self.add("AS numbers", "inherited"),
        }
    }

    fn add_addresses(&mut self, label: &'static str, kind: Kind, addresses: &IpResources) {
        match addresses.to_blocks() {
            Ok(blocks) => {
                self.add_all(label, blocks.iter().map(|own| Block::of_addresses(kind, own)))
            }
            Err(_) => self.add(label, "inherited"),
        }
    }
}
