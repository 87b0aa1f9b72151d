//! Reading the three files of RRDP (RFC 8182 section 3.5). Each error names its element.

use std::io::BufRead;
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rpki::rrdp::{DeltaInfo, Hash, NotificationFile, UriAndHash};
use rpki::xml::decode::{self, Content, Reader};
use uuid::Uuid;

const NAMESPACE: &str = "http://www.ripe.net/rpki/rrdp";
const MAX_HEAD_LEN: u64 = 1_000_000;
const MAX_ELEMENT_LEN: u64 = 100_000_000;
const MAX_ATTRIBUTES: usize = 16;

/// One element of a snapshot or a delta.
pub struct Change {
    /// As it is written, which may be no URI.
    pub uri: String,
    pub old: Option<Hash>,
    pub new: Option<Vec<u8>>,
}

/// The name and the attributes of an element.
#[derive(Default)]
struct Tag {
    name: String,
    attributes: Vec<(String, String)>,
}

impl Tag {
    fn read(&mut self, element: &decode::Element) -> Result<(), decode::Error> {
        let name = element.name();
        let is_ours = name.namespace() == Some(NAMESPACE);
        let remark = if is_ours { "" } else { " outside the RRDP namespace" };
        self.name = format!("<{:.40}>{remark}", name.local());
        element.attributes(|name, value| {
            if self.attributes.len() == MAX_ATTRIBUTES {
                return Err(decode::Error::Malformed);
            }
            // One that is not ASCII is no valid value of any attribute.
            self.attributes.push((name.into(), value.ascii_into().unwrap_or_default()));
            Ok(())
        })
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

/// `malformed` says what the crate's one word for every fault of structure means at this place.
fn explain(error: decode::Error, malformed: &str) -> anyhow::Error {
    match error {
        decode::Error::Malformed => anyhow!("{malformed}"),
        other => anyhow!("{other}"),
    }
}

/// A file whose outermost element has been read.
struct Document<R: BufRead> {
    reader: Reader<R>,
    root: Content,
    position: (Uuid, u64),
}

impl<R: BufRead> Document<R> {
    fn open(xml: R, name: &str) -> Result<Self> {
        let mut reader = Reader::new(xml);
        let mut tag = Tag::default();
        let root = reader.start_with_limit(|element| tag.read(&element), MAX_HEAD_LEN);
        let root = root.map_err(|error| explain(error, "it does not start with an XML element"))?;
        ensure!(tag.name == name, "it starts with {} in place of {name}", tag.name);
        let position = || {
            ensure!(tag.get::<u64>("version")? == 1, "its version is not 1");
            Ok((tag.get("session_id")?, tag.get("serial")?))
        };
        Ok(Document { reader, root, position: position().context(name.to_owned())? })
    }

    /// Gives each inner element with its text.
    fn each(
        mut self,
        mut visit: impl FnMut(&Tag, Option<Result<Vec<u8>>>) -> Result<()>,
    ) -> Result<()> {
        for number in 1.. {
            let mut tag = Tag::default();
            let read = |element: decode::Element| tag.read(&element);
            let content =
                self.root.take_opt_element_with_limit(&mut self.reader, read, MAX_ELEMENT_LEN);
            let content = content.map_err(|error| {
                explain(
                    error,
                    "text or the file's end is in its place, or it has too many attributes",
                )
            });
            let Some(mut content) = content.with_context(|| format!("element {number}"))? else {
                break;
            };
            let text = content.take_opt_final_text(&mut self.reader, |text| {
                Ok(text.map(|text| {
                    text.base64_decode().map_err(|_| anyhow!("its text is not Base64"))
                }))
            });
            text.map_err(|error| {
                explain(error, "it is not closed, or holds an element or an entity")
            })
            .and_then(|text| visit(&tag, text))
            .with_context(|| format!("element {number}, {}", tag.name))?;
        }
        self.reader.end().map_err(|error| explain(error, "more follows its last element"))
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
        Ok(())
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
            (_, "<publish>") => {
                (tag.optional("hash")?, Some(text.transpose()?.unwrap_or_default()))
            }
            ("<delta>", "<withdraw>") => (Some(tag.get("hash")?), None),
            _ => bail!("it has no place in a {name}"),
        };
        apply(Change { uri: tag.get("uri")?, old, new })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_attributes_of_an_element_are_bounded() {
        let read = |count: usize| {
            let more: String = (1..count).map(|number| format!(" a{number}=''")).collect();
            let head = format!("xmlns='{NAMESPACE}' version='1' session_id='{}'", Uuid::nil());
            let xml = format!("<delta {head} serial='1'><publish uri='u'{more}/></delta>");
            changes(xml.as_bytes(), "<delta>", (Uuid::nil(), 1), |_| Ok(()))
        };
        read(MAX_ATTRIBUTES).unwrap();
        let error = read(MAX_ATTRIBUTES + 1).unwrap_err();
        assert!(format!("{error:#}").contains("too many attributes"), "{error:#}");
    }
}
