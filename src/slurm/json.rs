//! JSON read one level at a time, so that a value keeps its line and a repeated member shows.

use std::collections::HashSet;
use std::fmt::{self, Display};

use anyhow::{Error, Result, anyhow};
use serde::de::{DeserializeOwned, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

pub struct Document<'a> {
    name: &'a str,
    text: &'a str,
    newlines: Vec<usize>,
}

impl<'a> Document<'a> {
    pub fn new(name: &'a str, text: &'a str) -> Self {
        Document { name, text, newlines: text.match_indices('\n').map(|(at, _)| at).collect() }
    }

    pub fn root(&'a self) -> Result<Node<'a>> {
        let name = self.name;
        anyhow::ensure!(!self.text.trim().is_empty(), "{name}: the file is empty");
        let raw = serde_json::from_str(self.text).map_err(|cause| self.syntax_error(&cause))?;
        Ok(Node { document: self, raw, path: String::new() })
    }

    /// Names the slips of hand editing, which the parser's own words do not.
    fn syntax_error(&self, cause: &serde_json::Error) -> Error {
        let line = cause.line();
        let line_start = line.checked_sub(2).and_then(|at| self.newlines.get(at));
        let place = line_start.map_or(0, |at| at + 1) + cause.column().saturating_sub(1);
        let (before, rest) = self.text.split_at_checked(place).unwrap_or_default();
        let is_whole = serde_json::from_str::<&RawValue>(before).is_ok();
        let cure = match (before.trim_end().chars().next_back(), rest.chars().next()) {
            _ if cause.is_eof() => "the file ends too early; close each [ with ] and each { with }",
            (_, Some('/' | '#')) => "JSON has no comments, so use an entry's \"comment\" member",
            _ if is_whole => "text follows the last }; a file holds one object",
            (Some(','), Some(']' | '}')) => "remove the comma before this bracket",
            (_, Some('\'' | '\u{201c}' | '\u{201d}')) => "use straight double quotes",
            (Some('"' | ']' | '}' | '0'..='9'), Some('"' | '[' | '{')) => {
                "a comma or a colon is missing before this place"
            }
            _ => {
                "check the quotes and brackets; an entry looks like \
                 {\"prefix\": \"192.0.2.0/24\", \"asn\": 64496}"
            }
        };
        anyhow!("{}: line {line}, column {}: not valid JSON: {cure}", self.name, cause.column())
    }
}

/// A value and its place.
#[derive(Clone)]
pub struct Node<'a> {
    document: &'a Document<'a>,
    raw: &'a RawValue,
    pub path: String,
}

impl<'a> Node<'a> {
    pub fn line(&self) -> usize {
        let offset = self.raw.get().as_ptr().addr() - self.document.text.as_ptr().addr();
        self.document.newlines.partition_point(|&at| at < offset) + 1
    }

    pub fn remark(&self, text: impl Display) -> String {
        let colon = if self.path.is_empty() { "" } else { ": " };
        format!("{}: line {}: {}{colon}{text}", self.document.name, self.line(), self.path)
    }

    pub fn error(&self, cause: impl Display) -> Error {
        Error::msg(self.remark(cause))
    }

    /// An error that quotes the value.
    pub fn bad(&self, cause: impl Display) -> Error {
        self.error(format_args!("{}: {cause}", excerpt(self.raw.get())))
    }

    pub fn read<T: DeserializeOwned>(&self, expected: &str) -> Result<T> {
        serde_json::from_str(self.raw.get())
            .map_err(|_| self.bad(format_args!("expected {expected}")))
    }

    pub fn array(&self, name: &str) -> Result<impl Iterator<Item = Node<'a>>> {
        let items: Vec<&RawValue> =
            serde_json::from_str(self.raw.get()).map_err(|_| self.bad("expected an array"))?;
        let node =
            move |(at, raw)| Node { document: self.document, raw, path: format!("{name}[{at}]") };
        Ok(items.into_iter().enumerate().map(node))
    }

    pub fn object(&self) -> Result<Object<'a>> {
        let members = serde_json::Deserializer::from_str(self.raw.get()).deserialize_map(Members);
        let object = Object {
            node: self.clone(),
            members: members.map_err(|_| self.bad("expected an object"))?,
        };
        let mut seen = HashSet::new();
        if let Some((name, node)) = object.members().find(|(name, _)| !seen.insert(*name)) {
            return Err(node.error(format_args!("member \"{}\" is repeated", excerpt(name))));
        }
        Ok(object)
    }
}

pub struct Object<'a> {
    pub node: Node<'a>,
    members: Vec<(String, &'a RawValue)>,
}

impl<'a> Object<'a> {
    /// Each name, with a node that has the object's path and the member's line.
    pub fn members(&self) -> impl Iterator<Item = (&str, Node<'a>)> {
        self.members.iter().map(|(name, raw)| (name.as_str(), Node { raw, ..self.node.clone() }))
    }

    /// The member with one of these spellings.
    pub fn get(&self, spellings: &[&str]) -> Result<Option<Node<'a>>> {
        let mut found = self.members.iter().filter(|(name, _)| spellings.contains(&name.as_str()));
        let Some((name, raw)) = found.next() else { return Ok(None) };
        if let Some((other, _)) = found.next() {
            return Err(self
                .node
                .error(format_args!("\"{name}\" and \"{other}\" are the same member")));
        }
        let dot = if self.node.path.is_empty() { "" } else { "." };
        Ok(Some(Node {
            document: self.node.document,
            raw,
            path: format!("{}{dot}{name}", self.node.path),
        }))
    }

    pub fn require(&self, spellings: &[&str]) -> Result<Node<'a>> {
        self.get(spellings)?
            .ok_or_else(|| self.node.error(format_args!("missing member \"{}\"", spellings[0])))
    }
}

struct Members;

impl<'de> Visitor<'de> for Members {
    type Value = Vec<(String, &'de RawValue)>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}

/// The start of some text from a file, fit for one line of a log.
pub fn excerpt(text: &str) -> String {
    const LENGTH: usize = 60;
    let mut chars = text.chars();
    let mut start = String::new();
    for c in chars.by_ref().take(LENGTH) {
        match c {
            ' '..='~' => start.push(c),
            _ => start.extend(c.escape_default()),
        }
    }
    start + if chars.next().is_some() { "..." } else { "" }
}
