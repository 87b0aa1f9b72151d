//! Reading the three files of RRDP (RFC 8182 section 3.5). Each error names its element.

use std::io::{BufRead, Take};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::alphabet::STANDARD;
use base64::engine::general_purpose::{GeneralPurpose, PAD};
use quick_xml::events::{BytesStart, Event};
use quick_xml::name::{Namespace, ResolveResult};
use quick_xml::{NsReader, XmlVersion};
use rpki::rrdp::{DeltaInfo, Hash, NotificationFile, UriAndHash};
use uuid::Uuid;

const NAMESPACE: &str = "http://www.ripe.net/rpki/rrdp";
const MAX_ELEMENT_LEN: u64 = 100_000_000;
const MAX_ATTRIBUTES: usize = 16;
const BASE64: GeneralPurpose =
    GeneralPurpose::new(&STANDARD, PAD.with_decode_allow_trailing_bits(true));

/// One element of a snapshot or a delta.
pub struct Change {
    /// As it is written, which may be no URI.
    pub uri: String,
    pub old: Option<Hash>,
    pub new: Option<Vec<u8>>,
}

/// The name and the attributes of an element.
struct Tag {
    name: String,
    attributes: Vec<(String, String)>,
}

impl Tag {
    fn read(namespace: ResolveResult, start: &BytesStart) -> Result<Tag> {
        let is_ours = namespace == ResolveResult::Bound(Namespace(NAMESPACE));
        let remark = if is_ours { "" } else { " outside the RRDP namespace" };
        let name = format!("<{:.40}>{remark}", start.local_name().into_inner());
        let mut attributes = Vec::new();
        for (number, attribute) in start.attributes().enumerate() {
            ensure!(number < MAX_ATTRIBUTES, "{name} has too many attributes");
            let attribute = attribute.with_context(|| name.clone())?;
            if attribute.key.as_namespace_binding().is_none() {
                // One that cannot be read is no valid value of any attribute.
                let value = attribute.normalized_value(XmlVersion::Implicit1_0).unwrap_or_default();
                attributes.push((attribute.key.0.into(), value.into_owned()));
            }
        }
        Ok(Tag { name, attributes })
    }

    fn allow_only(&self, known: &[&str]) -> Result<()> {
        match self.attributes.iter().find(|(name, _)| !known.contains(&&**name)) {
            Some((name, _)) => bail!("it has the unknown attribute {name:.40?}"),
            None => Ok(()),
        }
    }

    fn optional<T: FromStr>(&self, name: &str) -> Result<Option<T>> {
        let value = self.attributes.iter().find(|(own, _)| own == name);
        let parse = |(_, value): &(String, String)| {
            value.parse().map_err(|_| anyhow!("its {name} is malformed: {value:.80?}"))
        };
        value.map(parse).transpose()
    }

    fn get<T: FromStr>(&self, name: &str) -> Result<T> {
        self.optional(name)?.with_context(|| format!("it has no {name}"))
    }

    fn uri_and_hash(&self) -> Result<UriAndHash> {
        Ok(UriAndHash::new(self.get("uri")?, self.get("hash")?))
    }
}

/// The tags and the text of a file, without its comments and the like.
struct Scanner<R> {
    reader: NsReader<Take<R>>,
    buffer: Vec<u8>,
    /// All that came before the last tag, less white space.
    text: Vec<u8>,
}

/// What ends a stretch of text.
enum Markup {
    Start(Tag),
    End,
    EndOfFile,
}

impl<R: BufRead> Scanner<R> {
    fn next(&mut self) -> Result<Markup> {
        self.text.clear();
        self.reader.get_mut().set_limit(MAX_ELEMENT_LEN);
        loop {
            self.buffer.clear();
            match self.reader.read_resolved_event_into(&mut self.buffer)? {
                (namespace, Event::Start(start)) => {
                    return Tag::read(namespace, &start).map(Markup::Start);
                }
                (_, Event::End(_)) => return Ok(Markup::End),
                (_, Event::Eof) => break,
                (_, Event::Text(text)) => append(&mut self.text, &text.into_inner()),
                (_, Event::CData(text)) => append(&mut self.text, &text.into_inner()),
                (_, Event::GeneralRef(reference)) => {
                    let character = reference.resolve_char_ref()?.context("it holds an entity")?;
                    append(&mut self.text, character.encode_utf8(&mut [0; 4]));
                }
                _ => {}
            }
        }
        ensure!(self.reader.get_mut().limit() > 0, "it is larger than {MAX_ELEMENT_LEN} bytes");
        Ok(Markup::EndOfFile)
    }

    /// Nothing at the end of the outermost element.
    fn element(&mut self) -> Result<Option<Tag>> {
        match self.next()? {
            Markup::Start(tag) => Ok(Some(tag)),
            Markup::End => Ok(None),
            Markup::EndOfFile => bail!("the file ends in its place"),
        }
    }

    /// Of the element that has just started.
    fn content(&mut self) -> Result<&[u8]> {
        match self.next()? {
            Markup::End => Ok(&self.text),
            Markup::Start(tag) => bail!("it holds the element {}", tag.name),
            Markup::EndOfFile => bail!("it is not closed"),
        }
    }
}

fn append(all: &mut Vec<u8>, text: &str) {
    // Most text has no white space, and this test runs on many bytes at once.
    match text.bytes().fold(false, |found, byte| found | (byte <= b' ')) {
        false => all.extend(text.as_bytes()),
        true => text.split_ascii_whitespace().for_each(|part| all.extend(part.as_bytes())),
    }
}

/// A file whose outermost element has started.
struct Document<R> {
    scanner: Scanner<R>,
    position: (Uuid, u64),
}

impl<R: BufRead> Document<R> {
    fn open(xml: R, name: &str) -> Result<Self> {
        let mut reader = NsReader::from_reader(xml.take(0));
        reader.config_mut().expand_empty_elements = true;
        let mut scanner = Scanner { reader, buffer: Vec::new(), text: Vec::new() };
        let tag = scanner.element().with_context(|| name.to_owned())?;
        let tag = tag.context("it does not start with an XML element")?;
        ensure!(tag.name == name, "it starts with {} in place of {name}", tag.name);
        let position = || {
            ensure!(tag.get::<u64>("version")? == 1, "its version is not 1");
            tag.allow_only(&["version", "session_id", "serial"])?;
            Ok((tag.get("session_id")?, tag.get("serial")?))
        };
        Ok(Document { scanner, position: position().context(name.to_owned())? })
    }

    /// Gives each inner element with its text.
    fn each(mut self, mut visit: impl FnMut(&Tag, &[u8]) -> Result<()>) -> Result<()> {
        for number in 1.. {
            let tag = self.scanner.element().with_context(|| format!("element {number}"))?;
            let Some(tag) = tag else { break };
            let visited = self.scanner.content().and_then(|text| visit(&tag, text));
            visited.with_context(|| format!("element {number}, {}", tag.name))?;
        }
        let is_over = matches!(self.scanner.next()?, Markup::EndOfFile);
        ensure!(is_over && self.scanner.text.is_empty(), "more follows its last element");
        Ok(())
    }
}

pub fn notification(xml: impl BufRead) -> Result<NotificationFile> {
    let document = Document::open(xml, "<notification>")?;
    let (session, serial) = document.position;
    let mut snapshot = None;
    let mut deltas = Vec::new();
    document.each(|tag, _| {
        match &*tag.name {
            "<snapshot>" => {
                ensure!(snapshot.replace(tag.uri_and_hash()?).is_none(), "it is the second")
            }
            "<delta>" => {
                deltas.push(DeltaInfo::new(tag.get("serial")?, tag.get("uri")?, tag.get("hash")?))
            }
            _ => bail!("it has no place in a notification file"),
        }
        tag.allow_only(&["serial", "uri", "hash"])
    })?;
    Ok(NotificationFile::new(session, serial, snapshot.context("it has no <snapshot>")?, deltas))
}

/// Reads a `<snapshot>` or a `<delta>`, which must be of the session and serial `expected`.
pub fn changes(
    xml: impl BufRead,
    name: &str,
    expected: (Uuid, u64),
    mut apply: impl FnMut(Change) -> Result<()>,
) -> Result<()> {
    let document = Document::open(xml, name)?;
    ensure!(
        document.position == expected,
        "its session or serial is not the one in the notification file"
    );
    document.each(|tag, text| {
        let (old, new) = match (name, &*tag.name) {
            (_, "<publish>") => (
                tag.optional("hash")?,
                Some(BASE64.decode(text).ok().context("its text is not Base64")?),
            ),
            ("<delta>", "<withdraw>") => (Some(tag.get("hash")?), None),
            _ => bail!("it has no place in a {name}"),
        };
        let uri = tag.get("uri")?;
        tag.allow_only(&["uri", "hash"])?;
        apply(Change { uri, old, new })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_attributes_of_an_element_are_bounded() {
        let read = |count: usize| {
            let more: String = (1..count).map(|number| format!(" xmlns:a{number}='a'")).collect();
            let head = format!("xmlns='{NAMESPACE}' version='1' session_id='{}'", Uuid::nil());
            let xml = format!("<delta {head} serial='1'><publish uri='u'{more}/></delta>");
            changes(xml.as_bytes(), "<delta>", (Uuid::nil(), 1), |_| Ok(()))
        };
        read(MAX_ATTRIBUTES).unwrap();
        let error = read(MAX_ATTRIBUTES + 1).unwrap_err();
        assert!(format!("{error:#}").contains("too many attributes"), "{error:#}");
    }
}
