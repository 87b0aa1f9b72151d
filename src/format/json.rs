//! The outer punctuation of a JSON export. Each entry goes to serde_json by itself.

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::value::RawValue;

use super::collector::{Collector, quote};
use super::fields::{Fields, Kind, fold};
use super::input::Input;
use super::{flat, member};
use crate::payload::Record;

const MAX_NESTING: usize = 32;
const CUT: &str = "the JSON is cut";

pub fn read(input: &mut Input, out: &mut Collector) -> Result<()> {
    let mut walk = Walk { input, out, seen: Vec::new(), first_unknown: None, has_list: false };
    walk.document().with_context(|| format!("line {}", walk.input.line_number()))?;
    match (walk.has_list, walk.first_unknown) {
        (true, _) => Ok(()),
        // RTRTR's empty set.
        (false, None) if walk.seen.is_empty() => Ok(()),
        (false, None) => bail!("the JSON has no list of VRPs, router keys or ASPAs"),
        (false, Some(name)) => {
            bail!("the JSON has no list of VRPs, router keys or ASPAs; it has {name}")
        }
    }
}

struct Walk<'a, 'r> {
    input: &'a mut Input<'r>,
    out: &'a mut Collector,
    /// The members that were used.
    seen: Vec<String>,
    first_unknown: Option<String>,
    has_list: bool,
}

impl Walk<'_, '_> {
    fn document(&mut self) -> Result<()> {
        match self.peek()? {
            b'[' => self.list("", None)?,
            _ => self.object(Self::top_member)?,
        }
        ensure!(self.input.peek()?.is_none(), "text follows the end of the JSON");
        Ok(())
    }

    fn top_member(&mut self, name: String) -> Result<()> {
        let folded = fold(&name);
        match (folded.as_str(), self.peek()?) {
            ("metadata", _) => {
                self.out.data.generated =
                    member::generated(value(self.input)?).context("metadata")?;
            }
            ("roas", _) => self.list("roas", Some(Kind::Vrp))?,
            ("bgpseckeys", _) => self.list("bgpsec_keys", Some(Kind::Key))?,
            ("routerkeys", _) => self.list("routerKeys", Some(Kind::Key))?,
            ("routercertificates", _) => self.list("routerCertificates", Some(Kind::Key))?,
            ("aspa", b'{') => self.aspa_map()?,
            ("aspa" | "aspas", _) => self.list(&folded, Some(Kind::Aspa))?,
            ("providerauthorizations", b'{') => self.object(Self::family)?,
            ("providerauthorizations", _) => {
                self.list("provider_authorizations", Some(Kind::Aspa))?
            }
            // The RIPE validator's wrapper. It is noted on the way in, so that it cannot nest.
            ("data", b'{') => {
                return self.note(folded).and_then(|()| self.object(Self::top_member));
            }
            ("ready", b'f') => bail!("the validator says that it is not ready"),
            ("slurmversion", _) => {
                bail!("this is a SLURM file; name it under `slurm`, not as a source")
            }
            _ => return self.ignore(&name),
        }
        self.note(folded)
    }

    fn family(&mut self, name: String) -> Result<()> {
        let family = fold(&name);
        if family != "ipv4" && family != "ipv6" {
            return self.ignore(&name);
        }
        self.list(&format!("provider_authorizations.{family}"), Some(Kind::Aspa))?;
        self.note(family)
    }

    fn note(&mut self, name: String) -> Result<()> {
        ensure!(!self.seen.contains(&name), "the member {name} is there twice");
        self.seen.push(name);
        Ok(())
    }

    fn ignore(&mut self, name: &str) -> Result<()> {
        self.first_unknown.get_or_insert_with(|| quote(name));
        match self.peek()? {
            b'[' => self.sequence(b']', |walk, _| value(walk.input).map(drop)),
            _ => value(self.input).map(drop),
        }
    }

    fn list(&mut self, name: &str, kind: Option<Kind>) -> Result<()> {
        self.out.data.lists.keys |= kind == Some(Kind::Key);
        self.out.data.lists.aspas |= kind == Some(Kind::Aspa);
        if self.peek()? != b'[' {
            // Go writes null for a list that was never filled. Without `roas`, StayRTR has no data
            // yet.
            let found = value(self.input)?.get();
            ensure!(
                found == "null" && kind != Some(Kind::Vrp),
                "{name} is {}, not a list",
                quote(found)
            );
            return Ok(());
        }
        self.has_list = true;
        let may_be_flat = matches!(kind, None | Some(Kind::Vrp));
        self.sequence(b']', |walk, index| {
            walk.input.count_entry();
            if may_be_flat && let Some(flat) = flat::vrp(walk.input.rest()) {
                walk.out.add(Record::Vrp(flat.vrp), flat.anchor, flat.expires)?;
                walk.input.take(flat.len);
                return Ok(());
            }
            let fields = member::entry(value(walk.input)?);
            walk.take(fields, kind, format_args!("{name}[{index}]"))
        })
    }

    fn aspa_map(&mut self) -> Result<()> {
        self.has_list = true;
        self.out.data.lists.aspas = true;
        self.object(|walk, customer| {
            walk.input.count_entry();
            let place = quote(&customer);
            let fields = member::aspa(customer, value(walk.input)?);
            walk.take(fields, Some(Kind::Aspa), format_args!("aspa[{place}]"))
        })
    }

    fn take(
        &mut self,
        fields: Result<Fields>,
        kind: Option<Kind>,
        place: std::fmt::Arguments,
    ) -> Result<()> {
        match fields.as_ref().map(|fields| fields.parse(kind)) {
            Ok(Ok(parsed)) => parsed.add_to(self.out),
            Ok(Err(cause)) => self.out.skip(place, &cause),
            Err(cause) => self.out.skip(place, cause),
        }
    }

    fn object(&mut self, mut member: impl FnMut(&mut Self, String) -> Result<()>) -> Result<()> {
        self.sequence(b'}', |walk, _| {
            ensure!(walk.peek()? == b'"', "not valid JSON: expected a name in double quotes");
            let name = serde_json::from_str(value(walk.input)?.get())?;
            ensure!(walk.peek()? == b':', "not valid JSON: expected `:`");
            walk.input.take(1);
            member(walk, name)
        })
    }

    /// Walks the items between the bracket that is next and `close`.
    fn sequence(
        &mut self,
        close: u8,
        mut item: impl FnMut(&mut Self, usize) -> Result<()>,
    ) -> Result<()> {
        self.input.take(1);
        let mut index = 0;
        while self.peek()? != close {
            if index > 0 {
                ensure!(
                    self.peek()? == b',',
                    "not valid JSON: expected `,` or `{}`",
                    char::from(close)
                );
                self.input.take(1);
                ensure!(
                    self.peek()? != close,
                    "not valid JSON: a comma before `{}`",
                    char::from(close)
                );
            }
            item(self, index)?;
            index += 1;
        }
        self.input.take(1);
        Ok(())
    }

    #[inline]
    fn peek(&mut self) -> Result<u8> {
        self.input.peek()?.context(CUT)
    }
}

/// Takes the next value whole, and checks its syntax.
fn value<'a>(input: &'a mut Input) -> Result<&'a RawValue> {
    input.peek()?;
    let len = loop {
        match value_len(input.rest())? {
            Some(len) => break len,
            None => ensure!(input.more()?, CUT),
        }
    };
    let text = str::from_utf8(input.take(len)).ok().context("not valid UTF-8; save it as UTF-8")?;
    serde_json::from_str(text).map_err(|error| {
        // Its place counts from the start of the value, and would mislead.
        let error = error.to_string();
        anyhow!(
            "not valid JSON: {} in {}",
            error.split(" at line ").next().unwrap_or_default(),
            quote(text)
        )
    })
}

/// Where the value at the start of `bytes` ends, if it does.
fn value_len(bytes: &[u8]) -> Result<Option<usize>> {
    let (mut depth, mut in_string, mut is_escaped) = (0, false, false);
    for (at, byte) in bytes.iter().enumerate() {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' if in_string => is_escaped = true,
            b'"' if in_string && depth == 0 => return Ok(Some(at + 1)),
            b'"' => in_string = !in_string,
            b'\n' if in_string => return Ok(Some(at + 1)),
            _ if in_string => {}
            b'{' | b'[' if depth == MAX_NESTING => {
                bail!("the JSON nests deeper than {MAX_NESTING} levels")
            }
            b'{' | b'[' => depth += 1,
            b'}' | b']' | b',' | b' ' | b'\t' | b'\r' | b'\n' if depth == 0 => {
                return Ok(Some(at.max(1)));
            }
            b'}' | b']' if depth == 1 => return Ok(Some(at + 1)),
            b'}' | b']' => depth -= 1,
            _ => {}
        }
    }
    Ok(None)
}
