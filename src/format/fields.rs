//! The values of one entry, under any writer's names and spellings, and the records they make.

use std::borrow::Cow;
use std::fmt::Display;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::collector::{Collector, DoubtfulMaxLength, quote};
use super::text::base64;
use crate::payload::{Asn, Aspa, Record, RouterKey, Ski, Timestamp, Vrp, parse_prefix};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Field {
    Asn,
    Prefix,
    /// Of a prefix that is given as a bare address.
    Length,
    MaxLength,
    Anchor,
    Expires,
    NotAfter,
    Ski,
    Key,
    Providers,
}

impl Field {
    pub fn named(name: &str) -> Option<Field> {
        Some(match fold(name).as_str() {
            "asn" | "asns" | "asid" | "asnumber" | "origin" | "originas" | "customer"
            | "customerasid" => Field::Asn,
            "prefix" | "ipprefix" => Field::Prefix,
            "length" | "minlen" => Field::Length,
            "maxlength" | "maxlen" | "maxprefixlength" | "maximumlength" | "maximallength" => {
                Field::MaxLength
            }
            "ta" | "tal" | "trustanchor" => Field::Anchor,
            "expires" => Field::Expires,
            "notafter" | "notvalidafter" => Field::NotAfter,
            "ski" | "subjectkeyidentifier" => Field::Ski,
            "pubkey" | "spki" | "routerpublickey" | "subjectpublickeyinfo" => Field::Key,
            "providers" => Field::Providers,
            _ => return None,
        })
    }

    pub fn label(self) -> &'static str {
        match self {
            Field::Asn => "ASN",
            Field::Prefix => "prefix",
            Field::Length => "length",
            Field::MaxLength => "max length",
            Field::Anchor => "trust anchor",
            Field::Expires => "expiry",
            Field::NotAfter => "end of validity",
            Field::Ski => "SKI",
            Field::Key => "public key",
            Field::Providers => "providers",
        }
    }
}

/// A name without its letter case, spaces and punctuation.
pub fn fold(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Vrp,
    Key,
    Aspa,
}

/// A field that holds a list stands here once for each item.
#[derive(Default)]
pub struct Fields<'a> {
    values: Vec<(Field, Cow<'a, str>)>,
    /// From jsonext: the trust anchor and the end of each object that yields the record.
    pub sources: Vec<(String, Timestamp)>,
    /// The names and values of what else the entry has.
    pub unknown: Vec<(String, String)>,
}

impl<'a> Fields<'a> {
    pub fn push(&mut self, field: Field, value: impl Into<Cow<'a, str>>) {
        self.values.push((field, value.into()));
    }

    fn all(&self, field: Field) -> impl Iterator<Item = &str> {
        self.values.iter().filter(move |(of, _)| *of == field).map(|(_, value)| value.trim())
    }

    fn optional<T, E: Display>(
        &self,
        field: Field,
        parse: fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>> {
        let text =
            self.text(field)?.filter(|text| !text.is_empty() && !text.eq_ignore_ascii_case("N/A"));
        text.map(|text| parsed(field, text, parse)).transpose()
    }

    fn required<T, E: Display>(&self, field: Field, parse: fn(&str) -> Result<T, E>) -> Result<T> {
        self.optional(field, parse)?.with_context(|| format!("no {}", field.label()))
    }

    fn text(&self, field: Field) -> Result<Option<&str>> {
        let mut all = self.all(field);
        let first = all.next();
        ensure!(all.next().is_none(), "more than one {}", field.label());
        Ok(first)
    }

    fn asns(&self, field: Field) -> Result<Vec<Asn>> {
        self.all(field).map(|text| parsed(field, text, str::parse)).collect()
    }

    fn kind(&self) -> Kind {
        let has = |field| self.all(field).next().is_some();
        match (has(Field::Prefix), has(Field::Ski), has(Field::Providers)) {
            (false, true, _) => Kind::Key,
            (false, _, true) => Kind::Aspa,
            _ => Kind::Vrp,
        }
    }

    fn vrp(&self) -> Result<Vrp> {
        let (prefix, asn) = match (self.text(Field::Prefix)?, self.text(Field::Length)?) {
            // This is rtrclient's form.
            (Some(address), Some(len)) if !address.contains('/') => {
                let asn = |text: &str| signed_asn(text).map_or_else(|| text.parse(), Ok);
                (
                    parsed(Field::Prefix, &format!("{address}/{len}"), parse_prefix)?,
                    self.required(Field::Asn, asn)?,
                )
            }
            _ => (
                self.required(Field::Prefix, parse_prefix)?,
                self.required(Field::Asn, str::parse)?,
            ),
        };
        let max_len = self.optional(Field::MaxLength, length)?;
        let unknown = self.unknown.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in unknown.chain(self.all(Field::Length).map(|value| ("length", value))) {
            let widens = |len| len > prefix.prefix_len() && len <= prefix.max_prefix_len();
            let is_length =
                length(value.trim_start_matches('/')).map_or(fold(name).contains("max"), widens);
            ensure!(max_len.is_some() || !is_length, DoubtfulMaxLength(quote(name)));
        }
        Vrp::new(prefix, max_len, asn).context(prefix)
    }

    /// Without `kind`, the fields that are there decide.
    pub fn parse(&self, kind: Option<Kind>) -> Result<Parsed<'_>> {
        let asn = || self.required(Field::Asn, str::parse);
        let records = match kind.unwrap_or_else(|| self.kind()) {
            Kind::Vrp => vec![Record::Vrp(self.vrp()?)],
            Kind::Key => {
                let (ski, key) =
                    (self.required(Field::Ski, ski)?, self.required(Field::Key, base64)?);
                let asns = self.asns(Field::Asn)?;
                ensure!(!asns.is_empty(), "no ASN");
                let record = |asn| RouterKey::new(asn, ski, &key).map(Record::Key);
                asns.into_iter().map(record).collect::<Result<_, _>>()?
            }
            Kind::Aspa => {
                let customer = asn()?;
                vec![Record::Aspa(
                    Aspa::new(customer, self.asns(Field::Providers)?).context(customer)?,
                )]
            }
        };
        let ends = [self.optional(Field::Expires, time)?, self.optional(Field::NotAfter, date)?];
        let expires = ends.into_iter().flatten().min().unwrap_or(Timestamp::NEVER);
        let anchor = self.text(Field::Anchor)?.unwrap_or_default();
        ensure!(records.len() == 1 || self.sources.len() <= 1, "several ASNs and several sources");
        Ok(Parsed { records, anchor, expires, sources: &self.sources })
    }
}

pub struct Parsed<'a> {
    records: Vec<Record>,
    anchor: &'a str,
    expires: Timestamp,
    sources: &'a [(String, Timestamp)],
}

impl Parsed<'_> {
    pub fn add_to(self, out: &mut Collector) -> Result<()> {
        for record in self.records {
            for (anchor, end) in self.sources {
                out.add(record.clone(), anchor, self.expires.min(*end))?;
            }
            if self.sources.is_empty() {
                out.add(record, self.anchor, self.expires)?;
            }
        }
        Ok(())
    }
}

pub fn parsed<T, E: Display>(
    field: Field,
    text: &str,
    parse: fn(&str) -> Result<T, E>,
) -> Result<T> {
    parse(text).map_err(|cause| anyhow!("{} {}: {cause}", field.label(), quote(text)))
}

/// Data frames write whole numbers as `24.0`. ASNs may not use this: `1.0` is AS65536 in asdot.
fn whole_number(text: &str) -> Option<u64> {
    text.strip_suffix(".0").unwrap_or(text).parse().ok()
}

/// rtrclient prints a large AS number as a negative one.
pub fn signed_asn(text: &str) -> Option<Asn> {
    text.parse().ok().map(|asn: i32| Asn(asn as u32))
}

pub fn length(text: &str) -> Result<u8> {
    whole_number(text).and_then(|number| number.try_into().ok()).context("not a prefix length")
}

fn ski(text: &str) -> Result<Ski> {
    let digits: Option<Vec<u32>> =
        text.chars().filter(|&c| c != ':').map(|c| c.to_digit(16)).collect();
    let bytes = match digits {
        // 20 bytes are 27 or 28 characters of Base64, which may all happen to be hex digits.
        Some(digits) if digits.len() % 2 == 0 => {
            digits.chunks(2).map(|d| (d[0] << 4 | d[1]) as u8).collect()
        }
        _ => base64(text).context("neither hex nor Base64")?,
    };
    Ok(Ski::try_from(&bytes[..])?)
}

/// Unix seconds or a date.
pub fn time(text: &str) -> Result<Timestamp> {
    match whole_number(text) {
        Some(1_000_000_000_000..) => bail!("too large for Unix seconds"),
        Some(secs) => Ok(Timestamp::from_secs(secs)),
        None => date(text).context("neither Unix seconds nor a time like 2026-01-02T03:04:05Z"),
    }
}

/// RFC 3339. Without a zone it is UTC, as in Routinator's csvext.
pub fn date(text: &str) -> Result<Timestamp> {
    let read = || {
        let utc = |text| humantime::parse_rfc3339_weak(text).ok();
        let Some(sign) = text.rfind(['+', '-']).filter(|&at| at > "2026-01-02".len()) else {
            return utc(text);
        };
        let (hours, minutes) = text[sign + 1..].split_at_checked(2)?;
        let [hours, minutes] =
            [hours, minutes.trim_start_matches(':')].map(|part| part.parse::<u8>().ok());
        let offset = Duration::from_secs(u64::from(hours?) * 3600 + u64::from(minutes?) * 60);
        let local = utc(&text[..sign])?;
        if text[sign..].starts_with('+') {
            local.checked_sub(offset)
        } else {
            local.checked_add(offset)
        }
    };
    read().map(Timestamp::from).context("not a time like 2026-01-02T03:04:05Z")
}
