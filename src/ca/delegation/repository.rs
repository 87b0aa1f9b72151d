//! Taking a publisher's files (RFC 8181).

use std::collections::BTreeMap;

use bytes::Bytes;
use quick_xml::escape::escape;
use rpki::ca::publication::{
    ListElement, ListReply, Message, PublishDeltaElement as Element, Query, ReportErrorCode as Code,
};
use rpki::rrdp::Hash;
use rpki::uri;

use crate::ca::instance::Der;

/// rpki-client gives up a whole repository's RRDP over one object of under 100 bytes, or of 4 MB.
const MIN_OBJECT_BYTES: usize = 100;
const MAX_OBJECT_BYTES: usize = 2 << 20;
const MAX_BYTES: usize = 24 << 20;
const MAX_OBJECTS: usize = 10_000;
/// Enough to replace every object by one of another name.
const MAX_CHANGES: usize = 2 * MAX_OBJECTS;
const MAX_DEPTH: usize = 4;
const MAX_NAME_LEN: usize = 160;

/// A publisher's files, by their paths below its directory.
pub type Directory = BTreeMap<String, Der>;

/// What a query comes to.
pub enum Outcome {
    /// With the XML of the reply.
    Unchanged(Bytes),
    Changed(Directory),
}

/// Why a query is refused. Its text holds nothing of the query.
pub struct Refusal {
    pub code: Code,
    pub text: String,
    tag: Option<String>,
}

impl Refusal {
    pub fn new(code: Code, text: impl Into<String>) -> Refusal {
        Refusal { code, text: text.into(), tag: None }
    }

    /// The rpki crate writes neither the tag nor a text of ours.
    pub fn to_xml(&self) -> Bytes {
        let Refusal { code, text, tag } = self;
        let tag = tag
            .as_ref()
            .map_or(String::new(), |tag| format!(" tag=\"{}\"", escape(format!("{tag:.1024}"))));
        let report = format!(
            "<report_error error_code=\"{code}\"{tag}><error_text>{text}</error_text></report_error>"
        );
        format!("<msg xmlns=\"http://www.hactrn.net/uris/rpki/publication-spec/\" version=\"4\" type=\"reply\">{report}</msg>").into()
    }
}

/// `base` is the URI of the publisher's directory.
pub fn answer(files: &Directory, base: &uri::Rsync, xml: &[u8]) -> Result<Outcome, Refusal> {
    let query = Message::decode(xml).and_then(Message::as_query);
    let delta = match query.map_err(|_| {
        Refusal::new(Code::XmlError, "this is no query of version 4 with sound URIs and hashes")
    })? {
        Query::Delta(delta) => delta,
        Query::List => {
            let element = |(path, der): (&String, &Der)| {
                Some(ListElement::new(base.join(path.as_bytes()).ok()?, Hash::from_data(&der.0)))
            };
            let list = ListReply::new(files.iter().filter_map(element).collect());
            return Ok(Outcome::Unchanged(Message::list_reply(list).to_xml_bytes()));
        }
    };
    let exceeded =
        |what: String| Err(Refusal::new(Code::OtherError, format!("the limit is {what}")));
    if delta.len() > MAX_CHANGES {
        return exceeded(format!("{MAX_CHANGES} changes in a request"));
    }
    let mut new = files.clone();
    for element in delta.into_elements() {
        let (tag, uri, content, hash) = match element {
            Element::Publish(own) => {
                (own.tag().cloned(), own.uri().clone(), Some(own.content().to_bytes()), None)
            }
            Element::Update(own) => (
                own.tag().cloned(),
                own.uri().clone(),
                Some(own.content().to_bytes()),
                Some(*own.hash()),
            ),
            Element::Withdraw(own) => {
                (own.tag().cloned(), own.uri().clone(), None, Some(*own.hash()))
            }
        };
        change(&mut new, uri.relative_to(base), content, hash)
            .map_err(|refusal| Refusal { tag, ..refusal })?;
    }
    if new.len() > MAX_OBJECTS || new.values().map(|der| der.0.len()).sum::<usize>() > MAX_BYTES {
        return exceeded(format!(
            "{MAX_OBJECTS} objects and {} MiB for a publisher",
            MAX_BYTES >> 20
        ));
    }
    Ok(if new == *files {
        Outcome::Unchanged(Message::success().to_xml_bytes())
    } else {
        Outcome::Changed(new)
    })
}

/// `hash` is that of the file that the publisher believes to be there.
fn change(
    files: &mut Directory,
    path: Option<&str>,
    content: Option<Bytes>,
    hash: Option<Hash>,
) -> Result<(), Refusal> {
    let refuse = |code, text: &str| Err(Refusal::new(code, text));
    let Some(path) = path.filter(|path| is_plain(path)) else {
        return refuse(
            Code::PermissionFailure,
            "the URI is outside your directory, or is no plain file name",
        );
    };
    match (files.remove(path), hash) {
        (Some(_), None) => {
            return refuse(Code::ObjectAlreadyPresent, "an object is there, so give its hash");
        }
        (None, Some(_)) => return refuse(Code::NoObjectPresent, "no object is there"),
        (Some(old), Some(hash)) if !hash.matches(&old.0) => {
            return refuse(Code::NoObjectMatchingHash, "the object there has another hash");
        }
        _ => {}
    }
    let sizes = MIN_OBJECT_BYTES..=MAX_OBJECT_BYTES;
    if content.as_ref().is_some_and(|content| !sizes.contains(&content.len())) {
        let most = MAX_OBJECT_BYTES >> 20;
        let text = format!("the limit is {MIN_OBJECT_BYTES} bytes to {most} MiB for an object");
        return refuse(Code::OtherError, &text);
    }
    files.extend(content.map(|content| (path.to_owned(), Der(content))));
    Ok(())
}

/// Files have a dot and directories have none, so that neither can stand in the other's way.
fn is_plain(path: &str) -> bool {
    let is_name = |name: &str| {
        (1..=MAX_NAME_LEN).contains(&name.len())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let Some((stem, extension)) = path.split_once('.') else { return false };
    let is_extension =
        extension.len() == 3 && extension.bytes().all(|byte| byte.is_ascii_lowercase());
    is_extension && stem.split('/').all(is_name) && stem.split('/').count() <= MAX_DEPTH
}
