//! CSV, with its columns found by their names. It is read line by line, so a stray quote costs one
//! entry.

use anyhow::{Context, Result, anyhow, bail, ensure};
use csv_core::{ReadFieldResult, ReaderBuilder};

use super::collector::{Collector, quote};
use super::fields::{Field, Fields, date, length};
use super::input::{Input, Line};
use crate::payload::{Asn, parse_prefix};

const DELIMITERS: [u8; 4] = *b",;\t|";
const MAX_TITLE_LINES: usize = 1000;
const MAX_COLUMNS: usize = 256;
const NO_HEADER: &str = "no CSV header like ASN,IP Prefix,Max Length";
pub const MAY_BE_CUT: &str =
    "the last line has no line end, so the file may be cut; if it is whole, add one";

pub fn read(input: &mut Input, out: &mut Collector) -> Result<()> {
    let (mut layout, mut titles, mut first_title) = (None, 0, None);
    input.each_line(|line, number| {
        let is_filler = |byte: &u8| b" \"".contains(byte) || DELIMITERS.contains(byte);
        let Some(start) = line.bytes.iter().position(|byte| !is_filler(byte)) else {
            ensure!(line.is_ended || line.bytes.trim_ascii().is_empty(), MAY_BE_CUT);
            return Ok(false);
        };
        let is_comment = is_comment(&line.bytes[start..]);
        let text = String::from_utf8_lossy(line.bytes);
        if layout.is_none() {
            titles += 1;
            ensure!(titles <= MAX_TITLE_LINES, "it is not JSON, and has {NO_HEADER}");
            layout = Layout::from_header(&text)?;
            if layout.is_some() || is_comment {
                ensure!(line.is_ended, MAY_BE_CUT);
                return Ok(false);
            }
            layout = Layout::from_row(&text)?;
        }
        let Some(known) = &mut layout else {
            first_title.get_or_insert_with(|| quote(&text));
            return Ok(false);
        };
        let cells = known.splitter.split(&text);
        if is_comment {
            // In a column that takes any text, the mark may as well start a value.
            if text.contains('/')
                && known.fields(&cells, true).is_ok_and(|fields| fields.parse(None).is_ok())
            {
                out.skip(
                    format_args!("line {number}"),
                    &anyhow!("a record that starts like a comment"),
                )?;
            }
            return Ok(false);
        }
        ensure!(line.is_ended || known.is_whole(&cells, &line, out), MAY_BE_CUT);
        let fields = known.fields(&cells, str::from_utf8(line.bytes).is_ok())?;
        let parsed = match cells.iter().skip(known.columns.len()).find(|cell| !cell.is_empty()) {
            Some(extra) => Err(anyhow!("{} stands past the last column", quote(extra))),
            None => fields.parse(None),
        };
        match parsed {
            Ok(parsed) => parsed.add_to(out)?,
            // Files that were joined have a header each.
            Err(cause) => match header(&cells)? {
                Some(columns) => {
                    known.columns = columns;
                    return Ok(false);
                }
                None => out.skip(format_args!("line {number}"), &cause)?,
            },
        }
        Ok(true)
    })?;
    let start = first_title.map(|title| format!("; it starts with {title}")).unwrap_or_default();
    layout.map(drop).with_context(|| format!("it is not JSON, and has {NO_HEADER}{start}"))
}

/// A spreadsheet's error values start with `#` too.
fn is_comment(line: &[u8]) -> bool {
    let errors = ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NULL!"];
    matches!(line, [b'#' | b'%', ..] | [b'/', b'/', ..])
        && !errors.iter().any(|error| line.starts_with(error.as_bytes()))
}

/// The columns that these cells name, if they are a header.
fn header(cells: &[String]) -> Result<Option<Vec<Option<Field>>>> {
    let columns: Vec<_> = cells.iter().map(|name| Field::named(name)).collect();
    let count = |field| columns.iter().filter(|&&column| column == Some(field)).count();
    if count(Field::Asn) == 0 || count(Field::Prefix) + count(Field::Ski) == 0 {
        return Ok(None);
    }
    if let Some(twice) = columns.iter().flatten().find(|&&field| count(field) > 1) {
        bail!("two columns give the {}", twice.label());
    }
    Ok(Some(columns))
}

struct Layout {
    splitter: Splitter,
    columns: Vec<Option<Field>>,
}

impl Layout {
    fn from_header(line: &str) -> Result<Option<Layout>> {
        for mut splitter in Splitter::candidates(line).filter(|_| !line.contains('{')) {
            if let Some(columns) = header(&splitter.split(line))? {
                return Ok(Some(Layout { splitter, columns }));
            }
        }
        Ok(None)
    }

    /// Without a header, only the usual order will do, and only with `AS` to tell the ASN from a
    /// length. A line that looks like no record at all is a title.
    fn from_row(line: &str) -> Result<Option<Layout>> {
        let lower = line.trim_start().to_ascii_lowercase();
        let is_rpsl = lower.starts_with("route:") || lower.starts_with("route6:");
        ensure!(!is_rpsl, "this is RPSL, which is read only with format = \"rpsl\"");
        ensure!(!lower.starts_with('{'), "JSON starts here, after other text; remove that text");
        for mut splitter in Splitter::candidates(line) {
            let cells = splitter.split(line);
            let is_asn = |cell: &str| cell.starts_with(['A', 'a']) && cell.parse::<Asn>().is_ok();
            let is_number = |cell: &String| cell.parse::<u32>().is_ok();
            if let [asn, _, rest @ ..] = &cells[..]
                && is_asn(asn)
                && rest.first().is_none_or(is_number)
                && !rest.get(1).is_some_and(is_number)
            {
                let usual =
                    [Field::Asn, Field::Prefix, Field::MaxLength, Field::Anchor, Field::Expires];
                let columns =
                    usual[..cells.len().clamp(3, usual.len())].iter().copied().map(Some).collect();
                return Ok(Some(Layout { splitter, columns }));
            }
            let is_record = cells.iter().any(|cell| parse_prefix(cell).is_ok());
            ensure!(!is_record, "a record, but {NO_HEADER} above it to say which column is which");
        }
        Ok(None)
    }

    fn fields<'a>(&self, cells: &'a [String], is_utf8: bool) -> Result<Fields<'a>> {
        let mut fields = Fields::default();
        for (at, (column, cell)) in self.columns.iter().zip(cells).enumerate() {
            let Some(field) = column else {
                let is_doubtful = !self.columns.contains(&Some(Field::MaxLength))
                    && length(cell).is_ok_and(|length| (8..=128).contains(&length));
                ensure!(
                    !is_doubtful,
                    "column {} may be the max length; if so, name it Max Length",
                    at + 1
                );
                continue;
            };
            ensure!(
                is_utf8 || !cell.contains(char::REPLACEMENT_CHARACTER),
                "not valid UTF-8; save it as UTF-8"
            );
            fields.push(*field, cell);
        }
        Ok(fields)
    }

    /// Whether more text on this line could not have changed a value that is used.
    fn is_whole(&self, cells: &[String], line: &Line, out: &Collector) -> bool {
        let Some((last, before)) = cells.split_last() else { return false };
        if self.columns.iter().skip(cells.len()).any(Option::is_some) {
            return false;
        }
        let quotes = line.bytes.iter().filter(|&&byte| byte == b'"').count();
        let is_closed = line.bytes.ends_with(b"\"") && quotes % 2 == 0;
        is_closed
            || match self.columns.get(before.len()).copied().flatten() {
                None => true,
                Some(Field::MaxLength) => length(last).is_ok_and(|length| length > 12),
                Some(Field::Expires) => last.len() >= 10 && last.parse::<u64>().is_ok(),
                Some(Field::NotAfter) => last == "N/A" || date(last).is_ok(),
                Some(Field::Anchor) => {
                    last == "N/A"
                        || out.data.anchors.iter().filter(|name| name.starts_with(last)).eq([last])
                }
                Some(_) => false,
            }
    }
}

struct Splitter {
    reader: csv_core::Reader,
    cell: Vec<u8>,
}

impl Splitter {
    fn candidates(line: &str) -> impl Iterator<Item = Splitter> {
        let present =
            DELIMITERS.into_iter().filter(|delimiter| line.as_bytes().contains(delimiter));
        present.map(|delimiter| Splitter {
            reader: ReaderBuilder::new().delimiter(delimiter).build(),
            cell: Vec::new(),
        })
    }

    fn split(&mut self, line: &str) -> Vec<String> {
        self.reader.reset();
        self.cell.resize(line.len() + 1, 0);
        let (mut rest, mut cells, mut len) = (line.as_bytes(), Vec::with_capacity(8), 0);
        while cells.len() < MAX_COLUMNS {
            let (result, read, written) = self.reader.read_field(rest, &mut self.cell[len..]);
            rest = &rest[read..];
            len += written;
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::Field { .. } => {
                    let cell = String::from_utf8_lossy(&self.cell[..std::mem::take(&mut len)]);
                    // A quote after a space is left in by the reader.
                    cells.push(
                        cell.trim_matches(|c: char| c.is_whitespace() || c == '"').to_owned(),
                    );
                }
                ReadFieldResult::End | ReadFieldResult::OutputFull => break,
            }
        }
        cells
    }
}
