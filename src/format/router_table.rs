//! The VRPs in what routers are given or print: BIRD's tables and configuration, OpenBGPD's
//! `roa-set`, and rtrclient's exports other than JSON.

use std::net::IpAddr;

use anyhow::{Result, bail, ensure};

use super::collector::{Collector, quote};
use super::csv::MAY_BE_CUT;
use super::fields::{Field, Fields, Kind};
use super::input::Input;

/// Words that start such a file, and no CSV.
const FIRST_WORDS: [&str; 10] =
    ["roa-set", "aspa-set", "roa", "roa4", "roa6", "route", "protocol", "define", "BIRD", "Table"];

fn words(line: &str) -> Vec<&str> {
    let code = line.split('#').next().unwrap_or_default();
    code.split([' ', '\t', ',', ';', '{', '}']).filter(|word| !word.is_empty()).collect()
}

fn is_address(word: &str) -> bool {
    word.split('/').next().is_some_and(|address| address.parse::<IpAddr>().is_ok())
}

/// rtrclient's CSV: the address, its length, the max length and the origin.
fn is_bare_row(words: &[&str]) -> bool {
    let is_number = |word: &&str| word.parse::<i64>().is_ok();
    matches!(words, [address, rest @ ..] if address.parse::<IpAddr>().is_ok() && rest.len() == 3 && rest.iter().all(is_number))
}

/// Judges by the first line that is no comment.
pub fn is_router_table(start: &[u8]) -> bool {
    let text = String::from_utf8_lossy(start);
    let Some((line, words)) =
        text.lines().map(|line| (line, words(line))).find(|(_, words)| !words.is_empty())
    else {
        return false;
    };
    let is_keyword = FIRST_WORDS.contains(&words[0]) && !line.contains([',', '\t', '|'])
        || words[0].ends_with("-set");
    // A CSV file may have any title.
    let is_header = |line: &str| {
        line.split([',', ';', '\t', '|']).any(|cell| Field::named(cell) == Some(Field::Prefix))
    };
    (is_keyword && !text.lines().any(is_header))
        || is_bare_row(&words)
        || (is_address(words[0]) && words[0].contains('-'))
}

pub fn read(input: &mut Input, out: &mut Collector) -> Result<()> {
    let mut open_braces = 0isize;
    let mut is_table = false;
    input.each_line(|line, number| {
        let text = String::from_utf8_lossy(line.bytes);
        let code = text.split('#').next().unwrap_or_default();
        open_braces += code.matches('{').count() as isize - code.matches('}').count() as isize;
        // birdc goes on with where a route is from.
        let words = words(code.split('[').next().unwrap_or_default());
        is_table |= matches!(words[..], ["roa-set" | "roa" | "roa4" | "roa6" | "Table", ..]);
        let is_entry = |word: &str| {
            is_address(word)
                || (word.contains('/') && word.starts_with(|c: char| c.is_ascii_digit()))
        };
        let entries = words.chunk_by(|_, next| !is_entry(next)).filter(|entry| is_entry(entry[0]));
        let mut has_entry = false;
        for entry in entries {
            ensure!(line.is_ended || code.trim_end().ends_with([';', '}']), MAY_BE_CUT);
            has_entry = true;
            match fields(entry).and_then(|fields| Ok(fields.parse(Some(Kind::Vrp))?.add_to(out))) {
                Ok(added) => added?,
                Err(cause) => out.skip(format_args!("line {number}"), &cause)?,
            }
        }
        is_table |= has_entry;
        Ok(has_entry)
    })?;
    ensure!(open_braces == 0, "a brace is not closed, so the file may be cut");
    ensure!(is_table, "it starts like a router's table, but has no ROA table");
    Ok(())
}

/// The words from a prefix up to the next.
fn fields<'a>(entry: &[&'a str]) -> Result<Fields<'a>> {
    let mut fields = Fields::default();
    if is_bare_row(entry) {
        let names = [Field::Prefix, Field::Length, Field::MaxLength, Field::Asn];
        names.into_iter().zip(entry).for_each(|(field, word)| fields.push(field, *word));
        return Ok(fields);
    }
    let mut range = entry[0].splitn(2, '-');
    [Field::Prefix, Field::MaxLength]
        .into_iter()
        .zip(&mut range)
        .for_each(|(field, word)| fields.push(field, word));
    let mut words = entry[1..].iter().copied();
    while let Some(word) = words.next() {
        match word {
            "max" | "maxlen" => fields.push(Field::MaxLength, words.next().unwrap_or("?")),
            "as" | "AS" | "source-as" => fields.push(Field::Asn, words.next().unwrap_or("?")),
            "expires" => fields.push(Field::Expires, words.next().unwrap_or("?")),
            // It starts the next entry.
            "route" | "roa" => {}
            _ if word.starts_with("AS") => fields.push(Field::Asn, word),
            _ => bail!("{} has no place in a VRP", quote(word)),
        }
    }
    Ok(fields)
}
