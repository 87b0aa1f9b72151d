use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Url;
use crate::format::pipe::STANDARD_INPUT;

/// Where data is read from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Location {
    File(PathBuf),
    Http(Url),
    /// Another cache.
    Rtr(Url),
    /// The repositories that a source's TALs lead to. It has no text of its own: `from` is left
    /// out.
    Rpki,
}

impl Location {
    pub fn is_rpki(&self) -> bool {
        *self == Location::Rpki
    }

    pub fn is_upstream(&self) -> bool {
        matches!(self, Location::Rtr(_))
    }

    pub fn path(&self) -> Option<&Path> {
        if let Location::File(path) = self { Some(path) } else { None }
    }

    pub fn url(&self) -> Option<&Url> {
        if let Location::Http(url) = self { Some(url) } else { None }
    }

    pub fn resolve(&mut self, base: &Path) {
        if let Location::File(path) = self {
            *path = base.join(&*path).components().collect();
        }
    }

    /// A name for a source that was given none.
    pub(super) fn short_name(&self) -> String {
        let name = match self {
            Location::File(path) => path.file_name().unwrap_or(path.as_os_str()).to_string_lossy(),
            Location::Http(url) | Location::Rtr(url) => url.authority().into(),
            Location::Rpki => "rpki".into(),
        };
        name.char_indices().take_while(|&(at, _)| at < 64).map(|(_, c)| c).collect()
    }
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("file", text));
        match scheme.to_ascii_lowercase().as_str() {
            _ if text.is_empty() => Err("the path is empty".into()),
            _ if text == "-" => Ok(Location::File(STANDARD_INPUT.into())),
            "file" => Ok(Location::File(rest.into())),
            "http" | "https" => text.parse().map(Location::Http),
            "tcp" | "tls" | "ssh" => match text.parse::<Url>()? {
                url if url.has_password() => {
                    Err(format!("{url}: put the password in a password-file"))
                }
                url => Ok(Location::Rtr(url)),
            },
            _ => Err(format!("cannot read from {scheme}:// URLs")),
        }
    }
}

impl TryFrom<String> for Location {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Location> for String {
    fn from(location: Location) -> String {
        match location {
            Location::File(path) => path.display().to_string(),
            Location::Http(url) | Location::Rtr(url) => url.as_str().into(),
            Location::Rpki => String::new(),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Location::File(path) => path.display().fmt(f),
            Location::Http(url) | Location::Rtr(url) => url.fmt(f),
            Location::Rpki => f.write_str("the RPKI"),
        }
    }
}
