use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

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

/// A URL that is shown without the parts that may hold a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url(String);

impl Url {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn scheme(&self) -> &str {
        self.parts().0
    }

    /// The host, with its port if one is given.
    pub fn authority(&self) -> &str {
        self.parts().2
    }

    pub fn user(&self) -> Option<&str> {
        self.parts().1
    }

    /// Of another cache; the ports are those of RFC 8210 section 9 unless given.
    pub fn host_and_port(&self) -> anyhow::Result<(&str, u16)> {
        let default = match self.scheme() {
            "ssh" => "22",
            "tls" => "324",
            _ => "323",
        };
        let authority = self.authority();
        let (host, port) = authority
            .rsplit_once(':')
            .filter(|_| !authority.ends_with(']'))
            .unwrap_or((authority, default));
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let host = bracketed.or(Some(host).filter(|host| !host.is_empty() && !host.contains(':')));
        host.zip(port.parse().ok()).ok_or_else(|| {
            anyhow::anyhow!("{self}: write HOST:PORT, with an IPv6 address in brackets")
        })
    }

    /// The scheme, the user and password, the host and port, and the path.
    fn parts(&self) -> (&str, Option<&str>, &str, &str) {
        let (scheme, rest) = self.0.split_once("://").unwrap_or_default();
        let rest = rest.split(['?', '#']).next().unwrap_or_default();
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        match authority.rsplit_once('@') {
            Some((user, host)) => (scheme, Some(user), host, path),
            None => (scheme, None, authority, path),
        }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (scheme, _, host, path) = self.parts();
        write!(f, "{scheme}://{host}{path}")
    }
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
        let Some((scheme, rest)) = text.split_once("://") else {
            return if text.is_empty() {
                Err("the path is empty".into())
            } else {
                Ok(Location::File(text.into()))
            };
        };
        let url = Url(format!("{}://{rest}", scheme.to_ascii_lowercase()));
        match url.scheme() {
            "file" => Ok(Location::File(rest.into())),
            _ if url.authority().is_empty() => Err(format!("{url} names no host")),
            "http" | "https" => Ok(Location::Http(url)),
            "tcp" | "tls" | "ssh" if url.user().is_some_and(|user| user.contains(':')) => {
                Err(format!("{url}: put the password in a password-file"))
            }
            "tcp" | "tls" | "ssh" => url
                .host_and_port()
                .map(drop)
                .map_err(|error| error.to_string())
                .map(|()| Location::Rtr(url)),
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
            Location::Http(url) | Location::Rtr(url) => url.0,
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
