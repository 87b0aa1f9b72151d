//! One file's members, checked and turned into exceptions.

use std::sync::Arc;

use anyhow::{Error, Result};
use ipnet::IpNet;

use super::json::{Document, Node, Object, excerpt};
use super::{Action, Exception, Strictness};
use crate::format::text;
use crate::payload::{Asn, Aspa, RouterKey, Ski, Vrp, parse_prefix};

const VERSION: &str = "slurmVersion";
const FILTERS: &str = "validationOutputFilters";
const ASSERTIONS: &str = "locallyAddedAssertions";

/// A member's names: the current one, then those of earlier drafts.
type Spellings = &'static [&'static str];

const PREFIX: Spellings = &["prefix"];
const MAX_LENGTH: Spellings = &["maxPrefixLength"];
const ASN: Spellings = &["asn"];
const SKI: Spellings = &["SKI"];
const KEY: Spellings = &["routerPublicKey", "publicKey"];
const CUSTOMER: Spellings = &["customerAsn", "customerAsid", "customerASID", "customer_asid"];
const PROVIDERS: Spellings = &["providerAsns", "providerSet", "provider_set", "providers"];
const COMMENT: Spellings = &["comment"];

struct Array {
    section: &'static str,
    name: &'static str,
    since: u8,
    members: &'static [Spellings],
    read: fn(&Object) -> Result<Action>,
}

#[rustfmt::skip]
const ARRAYS: [Array; 6] = [
    Array { section: FILTERS, name: "prefixFilters", since: 1, members: &[PREFIX, ASN], read: prefix_filter },
    Array { section: FILTERS, name: "bgpsecFilters", since: 1, members: &[SKI, ASN], read: key_filter },
    Array { section: FILTERS, name: "aspaFilters", since: 2, members: &[CUSTOMER], read: aspa_filter },
    Array { section: ASSERTIONS, name: "prefixAssertions", since: 1, members: &[PREFIX, ASN, MAX_LENGTH], read: vrp },
    Array { section: ASSERTIONS, name: "bgpsecAssertions", since: 1, members: &[ASN, SKI, KEY], read: key },
    Array { section: ASSERTIONS, name: "aspaAssertions", since: 2, members: &[CUSTOMER, PROVIDERS], read: aspa },
];

pub fn file(
    name: &str,
    text: &str,
    strictness: Strictness,
    warnings: &mut Vec<String>,
) -> Result<Vec<Exception>> {
    let document = Document::new(name, text);
    let mut reader = Reader { file: name.into(), strictness, warnings: Vec::new(), unlisted: 0 };
    let exceptions = reader.root(&document.root()?.object()?)?;
    warnings.append(&mut reader.warnings);
    if reader.unlisted > 0 {
        warnings.push(format!("{name}: {} more warnings", reader.unlisted));
    }
    Ok(exceptions)
}

struct Reader {
    file: Arc<str>,
    strictness: Strictness,
    warnings: Vec<String>,
    unlisted: usize,
}

impl Reader {
    const MAX_WARNINGS: usize = 20;

    fn root(&mut self, root: &Object) -> Result<Vec<Exception>> {
        let version = match root.get(&[VERSION])? {
            Some(node) => match node.read("the number 1 or 2")? {
                version @ 1..=2u8 => version,
                _ => return Err(node.bad("expected the number 1 or 2")),
            },
            // A file with no part of SLURM in it is some other file, and must not clear the rules.
            None if root.get(&[FILTERS])?.or(root.get(&[ASSERTIONS])?).is_none() => {
                return root.require(&[VERSION]).map(|_| vec![]);
            }
            None => self
                .deviation(
                    root.node.remark(format_args!("missing member \"{VERSION}\"")),
                    "taken as 1",
                )
                .map(|()| 1)?,
        };
        self.known(root, &[VERSION, FILTERS, ASSERTIONS])?;
        let mut exceptions = Vec::new();
        for name in [FILTERS, ASSERTIONS] {
            let Some(section) = self.part(root, name)? else { continue };
            let section = section.object()?;
            let arrays =
                ARRAYS.iter().filter(|array| array.section == name && array.since <= version);
            self.known(&section, &arrays.clone().map(|array| array.name).collect::<Vec<_>>())?;
            for array in arrays {
                let Some(entries) = self.part(&section, array.name)? else { continue };
                let members = [&array.members.concat(), COMMENT].concat();
                for entry in entries.array(array.name)? {
                    exceptions.push(self.entry(array, &members, entry.object()?)?);
                }
            }
        }
        Ok(exceptions)
    }

    fn entry(&mut self, array: &Array, members: &[&str], entry: Object) -> Result<Exception> {
        // Even a lenient reading must not pass over these: the rule would reach further than it
        // says.
        if array.members.contains(&CUSTOMER) {
            for (name, node) in entry.members() {
                if name == "afi" || name == "afiLimit" {
                    return Err(no_afi(&node, name));
                }
                if PROVIDERS.contains(&name) && !members.contains(&name) {
                    let cause =
                        "cannot be honoured: an ASPA filter drops the customer's whole record";
                    return Err(node.error(format_args!("\"{name}\" {cause}")));
                }
            }
        }
        self.known(&entry, members)?;
        let action = (array.read)(&entry)?;
        if let (Action::AssertKey(_), Some(node)) = (&action, entry.get(&KEY[1..])?) {
            self.warn(node.remark("read as \"routerPublicKey\", its name in RFC 8416"));
        }
        if matches!(&action, Action::AssertKey(key) if !key.is_p256()) {
            let cause = "not a P-256 key in DER, whose Base64 starts with MFkwEwYH";
            self.deviation(entry.require(KEY)?.remark(cause), "served as it is")?;
        }
        let comment = optional(&entry, COMMENT, |node| node.read("a string"))?;
        Ok(Exception {
            file: self.file.clone(),
            line: entry.node.line(),
            entry: entry.node.path,
            comment,
            action,
        })
    }

    /// A section or an array, which must be there even if empty (RFC 8416, 3.2).
    fn part<'a>(&mut self, parent: &Object<'a>, name: &str) -> Result<Option<Node<'a>>> {
        let is_lenient = self.strictness == Strictness::Lenient;
        let part =
            parent.get(&[name])?.filter(|node| !(is_lenient && node.read::<()>("null").is_ok()));
        if part.is_none() {
            self.deviation(
                parent.node.remark(format_args!("missing member \"{name}\"")),
                "taken as empty",
            )?;
        }
        Ok(part)
    }

    fn known(&mut self, object: &Object, names: &[&str]) -> Result<()> {
        for (name, node) in object.members().filter(|(name, _)| !names.contains(name)) {
            let name = excerpt(name);
            let message =
                node.remark(format_args!("unknown member \"{name}\" ({})", hint(&name, names)));
            self.deviation(message, "ignored")?;
        }
        Ok(())
    }

    fn deviation(&mut self, message: String, outcome: &str) -> Result<()> {
        if self.strictness == Strictness::Strict {
            return Err(Error::msg(message));
        }
        self.warn(format!("{message}; {outcome}"));
        Ok(())
    }

    fn warn(&mut self, message: String) {
        if self.warnings.len() < Self::MAX_WARNINGS {
            self.warnings.push(message)
        } else {
            self.unlisted += 1
        }
    }
}

fn hint(name: &str, known: &[&str]) -> String {
    if let Some(array) = ARRAYS.iter().find(|array| array.name == name) {
        let version = if array.since > 1 { ", with slurmVersion 2" } else { "" };
        return format!("it belongs in {}{version}", array.section);
    }
    let likeness = |other: &str| strsim::jaro_winkler(&name.to_lowercase(), &other.to_lowercase());
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) if likeness(nearest) > 0.8 => format!("did you mean \"{nearest}\"?"),
        _ => format!("expected {}", known.join(", ")),
    }
}

fn no_afi(node: &Node, name: &str) -> Error {
    node.error(format_args!(
        "\"{name}\" cannot be honoured: the protocol has one ASPA for both address families"
    ))
}

fn prefix_filter(entry: &Object) -> Result<Action> {
    match (optional(entry, PREFIX, prefix)?, optional(entry, ASN, asn)?) {
        (None, None) => Err(entry.node.error("a filter needs \"prefix\", \"asn\" or both")),
        (prefix, asn) => Ok(Action::FilterVrps { prefix, asn }),
    }
}

fn key_filter(entry: &Object) -> Result<Action> {
    match (optional(entry, SKI, ski)?, optional(entry, ASN, asn)?) {
        (None, None) => Err(entry.node.error("a filter needs \"SKI\", \"asn\" or both")),
        (ski, asn) => Ok(Action::FilterKeys { ski, asn }),
    }
}

fn aspa_filter(entry: &Object) -> Result<Action> {
    Ok(Action::FilterAspa { customer: asn(&entry.require(CUSTOMER)?)? })
}

fn vrp(entry: &Object) -> Result<Action> {
    let (prefix, asn) = (prefix(&entry.require(PREFIX)?)?, asn(&entry.require(ASN)?)?);
    let max_len = optional(entry, MAX_LENGTH, |node| node.read("a prefix length, as a number"))?;
    Vrp::new(prefix, max_len, asn).map(Action::AssertVrp).map_err(|cause| entry.node.error(cause))
}

fn key(entry: &Object) -> Result<Action> {
    let (asn, ski, key) =
        (asn(&entry.require(ASN)?)?, ski(&entry.require(SKI)?)?, entry.require(KEY)?);
    RouterKey::new(asn, ski, &bytes(&key)?).map(Action::AssertKey).map_err(|cause| key.bad(cause))
}

fn aspa(entry: &Object) -> Result<Action> {
    let (customer, list) = (asn(&entry.require(CUSTOMER)?)?, entry.require(PROVIDERS)?);
    if customer == Asn::ZERO {
        return Err(entry.node.error("AS0 cannot be a customer"));
    }
    let mut providers: Vec<Asn> = Vec::new();
    for node in list.array(&list.path)? {
        // Early drafts made each provider an object, to give it an address family.
        if node.object().is_ok_and(|object| object.members().any(|(name, _)| name == "afiLimit")) {
            return Err(no_afi(&node, "afiLimit"));
        }
        let provider = asn(&node)?;
        match providers.last() {
            _ if provider == customer => {
                return Err(node.bad("the customer cannot be its own provider"));
            }
            Some(&last) if last >= provider => {
                return Err(node.bad("providers must be ascending and unique"));
            }
            Some(&Asn::ZERO) => {
                return Err(list.error("AS0 means no provider, and must stand alone"));
            }
            _ => providers.push(provider),
        }
    }
    Aspa::new(customer, providers).map(Action::AssertAspa).map_err(|cause| list.error(cause))
}

fn optional<T>(
    entry: &Object,
    member: Spellings,
    read: fn(&Node) -> Result<T>,
) -> Result<Option<T>> {
    entry.get(member)?.as_ref().map(read).transpose()
}

fn asn(node: &Node) -> Result<Asn> {
    node.read("an AS number from 0 to 4294967295, without quotes")
}

fn prefix(node: &Node) -> Result<IpNet> {
    parse_prefix(&node.read::<String>("a prefix, as a string")?).map_err(|cause| node.bad(cause))
}

fn ski(node: &Node) -> Result<Ski> {
    let text: String = node.read("a Base64 string")?;
    let digits = text.replace(':', "");
    if digits.len() == 40 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(node.bad("the SKI must be in Base64, not hexadecimal"));
    }
    Ski::try_from(&bytes(node)?[..]).map_err(|cause| node.bad(cause))
}

fn bytes(node: &Node) -> Result<Vec<u8>> {
    text::base64(&node.read::<String>("a Base64 string")?).map_err(|_| node.bad("not Base64"))
}
