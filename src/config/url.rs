use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use url::Position;

/// A URL that is shown without the parts that may hold a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    /// As it was written, but for the scheme's letter case. Stored data is filed under it.
    text: String,
    /// Under a scheme without rules of its own, so that the host and port stay as they were
    /// written.
    parts: Box<url::Url>,
    /// With the `%zone` of an IPv6 address, which a URL cannot hold.
    host: String,
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) =
            text.split_once("://").ok_or("a URL starts with its scheme, such as https://")?;
        let scheme = scheme.to_ascii_lowercase();
        let bracketed =
            rest.split('/').next().and_then(|start| start.rsplit_once('[')?.1.split_once(']'));
        let zone = bracketed
            .and_then(|(host, _)| host.find('%').map(|at| &host[at..]))
            .unwrap_or_default();
        let parts =
            url::Url::parse(&format!("any://{}", rest.replacen(&format!("{zone}]"), "]", 1)));
        let parts = parts
            .map_err(|_| format!("write {scheme}://HOST:PORT, with an IPv6 address in brackets, and any / or # in a password as %2F or %23"))?;
        let host = parts
            .host_str()
            .ok_or(format!("{scheme}:// names no host"))?
            .replace(']', &format!("{zone}]"));
        Ok(Url { text: format!("{scheme}://{rest}"), parts: Box::new(parts), host })
    }
}

impl Url {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn scheme(&self) -> &str {
        self.text.split(':').next().unwrap_or_default()
    }

    /// The host, with its port if one is given.
    pub fn authority(&self) -> String {
        format!("{}{}", self.host, &self.parts[Position::AfterHost..Position::AfterPort])
    }

    pub fn user(&self) -> Option<Cow<'_, str>> {
        Some(percent_decode_str(self.parts.username()).decode_utf8_lossy())
            .filter(|user| !user.is_empty())
    }

    pub fn has_password(&self) -> bool {
        self.parts.password().is_some()
    }

    /// Of another cache; the ports are those of RFC 8210 section 9 unless given.
    pub fn host_and_port(&self) -> (&str, u16) {
        let default = match self.scheme() {
            "ssh" => 22,
            "tls" => 324,
            _ => 323,
        };
        (self.host.trim_matches(['[', ']']), self.parts.port().unwrap_or(default))
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.parts.path())
    }
}

#[test]
fn a_url_is_shown_as_written_but_for_its_secrets() {
    for (text, shown, host, port) in [
        (
            "HTTPS://u:p@ss@Host.example:443/a.json?key=1",
            "https://Host.example:443/a.json",
            "Host.example",
            443,
        ),
        ("tcp://[fe80::1%eth0]:8282", "tcp://[fe80::1%eth0]:8282", "fe80::1%eth0", 8282),
        ("ssh://rpki@cache", "ssh://cache", "cache", 22),
    ] {
        let url: Url = text.parse().unwrap();
        assert_eq!((url.to_string().as_str(), url.host_and_port()), (shown, (host, port)));
    }
    assert!(
        ["tcp://2001:db8::1", "tcp://h:99999", "https:///a"]
            .iter()
            .all(|text| text.parse::<Url>().is_err())
    );
}
