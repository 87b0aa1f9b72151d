//! The `route` and `route6` objects of an Internet Routing Registry (RFC 2622, RFC 4012).

use anyhow::{Result, ensure};

use super::collector::Collector;
use super::csv::MAY_BE_CUT;
use super::fields::{Field, Fields, Kind};
use super::input::Input;

/// More than this of the attributes that are used makes no valid route, so the rest is not kept.
const MAX_VALUES: usize = 256;
const MAX_VALUE_BYTES: usize = 1024;

#[derive(Default)]
struct Object {
    line: usize,
    values: Vec<(Field, String)>,
    /// Whether a continuation line belongs to the last of `values`.
    is_continued: bool,
    is_deleted: bool,
}

pub fn read(input: &mut Input, out: &mut Collector) -> Result<()> {
    let (mut object, mut has_route) = (Object::default(), false);
    input.each_line(|line, number| {
        let text = String::from_utf8_lossy(line.bytes);
        if text.trim().is_empty() {
            return std::mem::take(&mut object).finish(out);
        }
        if let Some(comment) = text.strip_prefix(['#', '%']) {
            // What follows an object that is commented out is not part of the one before.
            let starts_object =
                comment.split_once(':').and_then(|(name, _)| attribute(name.trim()))
                    == Some(Field::Prefix);
            return if starts_object && object.has(Field::Asn) {
                std::mem::take(&mut object).finish(out)
            } else {
                Ok(false)
            };
        }
        let is_update = matches!(text.split_whitespace().next(), Some("ADD" | "DEL"))
            && !text.starts_with([' ', '\t']);
        ensure!(!is_update, "this is a series of NRTM updates; give a dump of the registry");
        let (text, comment) =
            text.split_once('#').map_or((&*text, None), |(text, rest)| (text, Some(rest)));
        let mut was_entry = false;
        let value = if let Some(more) = text.strip_prefix([' ', '\t', '+']) {
            more
        } else {
            let (name, value) = text.split_once(':').unwrap_or((text, ""));
            let name = name.trim_start_matches('\u{feff}').trim_end().to_ascii_lowercase();
            // IRRd deletes an object in place, by overwriting the start of its first line.
            let is_overwritten = name.starts_with("*xx");
            let field = attribute(&name.replacen("*xxte", "route", 1));
            if field == Some(Field::Prefix) {
                has_route = true;
                if object.has(Field::Prefix) {
                    was_entry = std::mem::take(&mut object).finish(out)?;
                }
            }
            object.is_deleted |= (is_overwritten && !object.has(Field::Asn)) || name == "delete";
            object.begin(field, number);
            value
        };
        if let Some((field, known)) = object.values.last_mut().filter(|_| object.is_continued) {
            if known.len() < MAX_VALUE_BYTES && !value.trim().is_empty() {
                known.extend([" ", value.trim()]);
            }
            if *field == Field::Anchor {
                known.make_ascii_uppercase();
            }
            let is_known_source = || out.data.anchors.iter().any(|name| name == known.trim());
            ensure!(line.is_ended || comment.is_some() || is_known_source(), MAY_BE_CUT);
        }
        Ok(was_entry)
    })?;
    object.finish(out)?;
    ensure!(has_route, "it has no route or route6 object, though format = \"rpsl\"");
    Ok(())
}

fn attribute(name: &str) -> Option<Field> {
    let used = [
        ("route", Field::Prefix),
        ("route6", Field::Prefix),
        ("origin", Field::Asn),
        ("source", Field::Anchor),
    ];
    let field = used
        .into_iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(name))
        .map(|(_, field)| field);
    // IRRd writes a max length in the objects that it makes from ROAs.
    field.or(Field::named(name).filter(|&field| field == Field::MaxLength))
}

/// Only words that each start with AS are a list: `AS1 2` may be one number.
fn split_origins(text: &str) -> Vec<&str> {
    let words = Vec::from_iter(text.split([' ', '\t', ',']).filter(|word| !word.is_empty()));
    let is_list = words.iter().all(|word| word.starts_with(['A', 'a']));
    if is_list { words } else { vec![text] }
}

impl Object {
    fn has(&self, field: Field) -> bool {
        self.values.iter().any(|(known, _)| *known == field)
    }

    fn begin(&mut self, field: Option<Field>, line: usize) {
        if self.values.is_empty() {
            self.line = line;
        }
        let field = field.filter(|_| self.values.len() < MAX_VALUES);
        self.is_continued = field.is_some();
        self.values.extend(field.map(|field| (field, String::new())));
    }

    /// Says whether it was an object, of any class.
    fn finish(self, out: &mut Collector) -> Result<bool> {
        if self.is_deleted || !(self.has(Field::Prefix) || self.has(Field::Asn)) {
            return Ok(!self.values.is_empty());
        }
        ensure!(self.values.len() < MAX_VALUES, "an object has more than {MAX_VALUES} origins");
        let (origins, others): (Vec<_>, Vec<_>) =
            self.values.iter().partition(|(field, _)| *field == Field::Asn);
        let mut origins = Vec::from_iter(origins.iter().flat_map(|(_, list)| split_origins(list)));
        origins.extend(origins.is_empty().then_some(""));
        for origin in origins {
            let mut fields = Fields::default();
            others.iter().for_each(|(field, value)| fields.push(*field, value));
            fields.push(Field::Asn, origin);
            match fields.parse(Some(Kind::Vrp)) {
                Ok(parsed) => parsed.add_to(out)?,
                Err(cause) => out.skip(format_args!("line {}", self.line), &cause)?,
            }
        }
        Ok(!self.values.is_empty())
    }
}
