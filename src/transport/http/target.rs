//! A URL to request, and where a redirect leads from it.

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use ureq::http::Uri;
use url::{Position, Url};

/// What people and servers leave unescaped in a URL, although it may not stand there.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub struct Target {
    url: Url,
    /// Without user and password.
    uri: Uri,
    authorization: Option<String>,
}

impl Target {
    pub fn parse(url: &str) -> Result<Target> {
        // A browser would take a backslash in a user name for the end of the host.
        Target::new(Url::parse(&url.replace('\\', "%5C")).ok())
    }

    fn new(url: Option<Url>) -> Result<Target> {
        let target = url.filter(|url| matches!(url.scheme(), "http" | "https")).and_then(|url| {
            let rest =
                utf8_percent_encode(&url[Position::BeforeHost..Position::AfterQuery], UNSAFE);
            let uri = format!("{}://{rest}", url.scheme()).parse().ok()?;
            Some(Target { uri, authorization: basic(&url), url })
        });
        target.context("not a valid http:// or https:// URL")
    }

    pub fn uri(&self) -> &Uri {
        &self.uri
    }

    pub fn is_https(&self) -> bool {
        self.uri.scheme_str() == Some("https")
    }

    pub fn authorization(&self) -> Option<&str> {
        self.authorization.as_deref()
    }

    /// The password goes along only to the same scheme, host and port.
    pub fn follow(self, location: &str) -> Result<Target> {
        let mut next =
            Target::new(self.url.join(location).ok()).context("cannot follow a redirect")?;
        ensure!(next.is_https() || !self.is_https(), "refused a redirect from https to http");
        if (next.uri.scheme(), next.uri.authority()) == (self.uri.scheme(), self.uri.authority()) {
            next.authorization = next.authorization.or(self.authorization);
        }
        Ok(next)
    }
}

/// RFC 7617.
fn basic(url: &Url) -> Option<String> {
    let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
    let encoded = BASE64_STANDARD.encode(Vec::from_iter(percent_decode_str(&pair)));
    (pair != ":").then(|| format!("Basic {encoded}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redirects_resolve_and_keep_the_password_at_home() {
        let follow =
            |location| Target::parse("https://u:p@a.example/b/c/d?q").unwrap().follow(location);
        for (location, expected) in [
            ("g", "https://a.example/b/c/g"),
            ("../g?to=http://x/../y", "https://a.example/b/g?to=http://x/../y"),
            ("../../../g h", "https://a.example/g%20h"),
            ("..", "https://a.example/b/"),
            ("/g#part", "https://a.example/g"),
            ("?y", "https://a.example/b/c/d?y"),
            ("//b.example", "https://b.example/"),
            ("HTTPS://a.example:8443/g", "https://a.example:8443/g"),
        ] {
            let next = follow(location).unwrap();
            assert_eq!(next.uri().to_string(), expected);
            assert_eq!(next.authorization().is_some(), expected.starts_with("https://a.example/"));
        }
        assert_eq!(
            Target::parse("https://corp\\u:p@a.example/").unwrap().uri().host(),
            Some("a.example")
        );
        for location in ["http://a.example/", "file:///g", "https://a.example:99999/", "https://"] {
            assert!(follow(location).is_err(), "{location}");
        }
    }
}
