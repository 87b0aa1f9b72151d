//! The VRPs in what routers are given or print: BIRD's tables and configuration, OpenBGPD's
//! `roa-set`, and rtrclient's exports other than JSON. An address that stands anywhere else refuses
//! the file, since it may be part of a policy.

use std::net::IpAddr;

use anyhow::{Result, bail, ensure};

use super::collector::{Collector, quote};
use super::csv::MAY_BE_CUT;
use super::fields::{Field, Fields, Kind, signed_asn};
use super::input::Input;

/// Words that start such a file, and no CSV.
const FIRST_WORDS: [&str; 10] =
    ["roa-set", "aspa-set", "roa", "roa4", "roa6", "route", "protocol", "define", "BIRD", "Table"];
/// Words that change what the entries mean, if they stand outside one.
const MISPLACED_WORDS: [&str; 8] =
    ["max", "maxlen", "as", "AS", "source-as", "expires", "disabled", "include"];
const MAX_ENTRY_WORDS: usize = 16;

/// Splits lines into words, braces and semicolons, without comments.
#[derive(Default)]
struct Lexer {
    is_in_comment: bool,
}

impl Lexer {
    fn words(&mut self, mut line: &str) -> Vec<String> {
        let mut code = String::new();
        while let Some(first) = line.chars().next() {
            let mark = if self.is_in_comment { "*/" } else { "/*" };
            if let Some(rest) = line.strip_prefix(mark) {
                self.is_in_comment ^= true;
                code.push(' ');
                line = rest;
                continue;
            }
            match first {
                _ if self.is_in_comment => {}
                '#' => break,
                '{' | '}' | ';' | '[' => code.extend([' ', first, ' ']),
                ',' => code.push(' '),
                _ => code.push(first),
            }
            line = &line[first.len_utf8()..];
        }
        code.split_whitespace().map(String::from).collect()
    }
}

fn is_address(word: &str) -> bool {
    word.parse::<IpAddr>().is_ok()
        || (word.contains('/')
            && word.starts_with(|c: char| c.is_ascii_hexdigit())
            && word.contains(['.', ':']))
}

/// rtrclient's CSV: the address, its length, the max length and the origin.
fn is_bare_row(words: &[String]) -> bool {
    let is_number = |word: &String| word.parse::<i64>().is_ok();
    matches!(words, [address, rest @ ..] if address.parse::<IpAddr>().is_ok() && rest.len() == 3 && rest.iter().all(is_number))
}

/// As birdc and rtrclient print an entry: on a line of its own.
fn is_row(words: &[String]) -> bool {
    is_bare_row(words)
        || words.first().is_some_and(|first| is_address(first) && first.contains('-'))
}

/// Judges by the first line that is no comment.
pub fn is_router_table(start: &[u8]) -> bool {
    let text = String::from_utf8_lossy(start);
    let lines = || text.split(['\n', '\r']);
    let mut lexer = Lexer::default();
    let Some(words) = lines().map(|line| lexer.words(line)).find(|words| !words.is_empty()) else {
        return false;
    };
    // A CSV file may have any title, and its columns in any order.
    let is_header = |line: &str| {
        line.split([',', ';', '\t', '|']).any(|cell| Field::named(cell) == Some(Field::Prefix))
    };
    (FIRST_WORDS.contains(&words[0].as_str()) || is_row(&words)) && !lines().any(is_header)
}

/// Where in the file the reading is.
#[derive(Default)]
struct Reader {
    /// The words of the entry that has begun, and its line.
    entry: (Vec<String>, usize),
    previous: String,
    open_braces: isize,
    is_in_roa_set: bool,
    has_table: bool,
}

pub fn read(input: &mut Input, out: &mut Collector) -> Result<()> {
    let mut lexer = Lexer::default();
    let mut reader = Reader::default();
    input.each_line(|line, number| {
        let words = lexer.words(&String::from_utf8_lossy(line.bytes));
        let is_closed = words.last().is_none_or(|last| last == ";" || last == "}");
        ensure!(line.is_ended || is_closed, MAY_BE_CUT);
        if is_row(&words) && !reader.is_in_roa_set {
            reader.finish_entry(out)?;
            // birdc goes on with where a route is from.
            reader.entry = (words.into_iter().take_while(|word| word != "[").collect(), number);
            return reader.finish_entry(out).map(|()| true);
        }
        let has_entry = words.iter().any(|word| is_address(word));
        words.into_iter().try_for_each(|word| reader.take(word, number, out))?;
        Ok(has_entry)
    })?;
    let is_whole = reader.open_braces == 0 && reader.entry.0.is_empty() && !lexer.is_in_comment;
    ensure!(is_whole, "a brace, a comment or the last entry is not closed, so the file may be cut");
    ensure!(reader.has_table, "it starts like a router's table, but has no ROA table");
    Ok(())
}

impl Reader {
    fn take(&mut self, word: String, line: usize, out: &mut Collector) -> Result<()> {
        match word.as_str() {
            "{" | "}" | ";" => {
                self.finish_entry(out)?;
                self.open_braces += isize::from(word == "{") - isize::from(word == "}");
                self.is_in_roa_set = word == "{" && self.previous == "roa-set";
                self.has_table |= self.is_in_roa_set;
            }
            _ if is_address(&word) => {
                let is_entry =
                    self.is_in_roa_set || matches!(self.previous.as_str(), "route" | "roa");
                ensure!(
                    is_entry,
                    "{} stands outside a ROA table; give only the table",
                    quote(&word)
                );
                self.finish_entry(out)?;
                self.entry = (vec![word.clone()], line);
            }
            _ if !self.entry.0.is_empty() => {
                ensure!(
                    self.entry.0.len() < MAX_ENTRY_WORDS,
                    "the entry of line {} does not end",
                    self.entry.1
                );
                self.entry.0.push(word.clone());
            }
            "roa" | "roa4" | "roa6" => self.has_table = true,
            _ => ensure!(
                !self.is_in_roa_set && !MISPLACED_WORDS.contains(&word.as_str()),
                "{} stands outside an entry",
                quote(&word)
            ),
        }
        self.previous = word;
        Ok(())
    }

    fn finish_entry(&mut self, out: &mut Collector) -> Result<()> {
        let (words, line) = std::mem::take(&mut self.entry);
        if words.is_empty() {
            return Ok(());
        }
        self.has_table = true;
        match fields(&words).and_then(|fields| Ok(fields.parse(Some(Kind::Vrp))?.add_to(out))) {
            Ok(added) => added,
            Err(cause) => out.skip(format_args!("line {line}"), &cause),
        }
    }
}

/// The words from a prefix up to the end of its entry.
fn fields(entry: &[String]) -> Result<Fields<'_>> {
    let mut fields = Fields::default();
    if is_bare_row(entry) {
        let names = [Field::Prefix, Field::Length, Field::MaxLength, Field::Asn];
        names.into_iter().zip(entry).for_each(|(field, word)| fields.push(field, word));
        return Ok(fields);
    }
    let range = entry[0].splitn(2, '-');
    [Field::Prefix, Field::MaxLength]
        .into_iter()
        .zip(range)
        .for_each(|(field, word)| fields.push(field, word));
    let mut words = entry[1..].iter().map(String::as_str);
    while let Some(word) = words.next() {
        match word {
            "max" | "maxlen" => fields.push(Field::MaxLength, words.next().unwrap_or("?")),
            "as" | "source-as" => fields.push(Field::Asn, words.next().unwrap_or("?")),
            "AS" => {
                let asn = words.next().unwrap_or("?");
                fields
                    .push(Field::Asn, signed_asn(asn).map_or(asn.into(), |asn| asn.0.to_string()));
            }
            "expires" => fields.push(Field::Expires, words.next().unwrap_or("?")),
            _ if word.starts_with("AS") => fields.push(Field::Asn, word),
            _ => bail!("{} has no place in a VRP", quote(word)),
        }
    }
    Ok(fields)
}
