//! A URL to request, and where a redirect leads from it.

use anyhow::{Context, Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use ureq::http::Uri;

/// What people and servers leave unescaped in a URL, although it may not stand there.
const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub struct Target {
    /// Without user and password.
    uri: Uri,
    authorization: Option<String>,
}

impl Target {
    pub fn parse(url: &str) -> Result<Target> {
        let parse = || {
            let (scheme, rest) = url.split_once("://")?;
            let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
            let (user, host) =
                authority.rsplit_once('@').map_or((None, authority), |(u, h)| (Some(u), h));
            let (scheme, slash) =
                (scheme.to_ascii_lowercase(), if path.starts_with('/') { "" } else { "/" });
            let uri: Uri = format!("{scheme}://{host}{slash}{}", utf8_percent_encode(path, UNSAFE))
                .parse()
                .ok()?;
            // ureq would take the default port in place of a bad one.
            let is_whole = uri.port_u16().is_some() || uri.host() == Some(host);
            (is_whole && matches!(&*scheme, "http" | "https"))
                .then(|| Target { uri, authorization: user.map(basic) })
        };
        parse().context("not a valid http:// or https:// URL")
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
            Target::parse(&self.resolve(location)).context("cannot follow a redirect")?;
        ensure!(next.is_https() || !self.is_https(), "refused a redirect from https to http");
        if (next.uri.scheme(), next.uri.authority()) == (self.uri.scheme(), self.uri.authority()) {
            next.authorization = next.authorization.or(self.authorization);
        }
        Ok(next)
    }

    /// RFC 3986 section 5.2.
    fn resolve(&self, reference: &str) -> String {
        let scheme = self.uri.scheme_str().unwrap_or_default();
        let (path, query) =
            reference.split_at(reference.find(['?', '#']).unwrap_or(reference.len()));
        if path.starts_with("//") {
            return format!("{scheme}:{reference}");
        } else if path.split('/').next().is_some_and(|first| first.contains(':')) {
            return reference.to_owned();
        }
        let mut segments: Vec<_> = self.uri.path().split('/').skip(1).collect();
        if !path.is_empty() {
            segments.truncate(if path.starts_with('/') {
                0
            } else {
                segments.len().saturating_sub(1)
            });
            for segment in path.strip_prefix('/').unwrap_or(path).split('/') {
                match segment {
                    "." => {}
                    ".." => _ = segments.pop(),
                    _ => segments.push(segment),
                }
            }
            if matches!(path.rsplit('/').next(), Some("." | "..")) {
                segments.push("");
            }
        }
        let authority = self.uri.authority().map_or("", |authority| authority.as_str());
        format!("{scheme}://{authority}/{}{query}", segments.join("/"))
    }
}

/// RFC 7617.
fn basic(user: &str) -> String {
    let mut pair: Vec<u8> = percent_decode_str(user).collect();
    if !user.contains(':') {
        pair.push(b':');
    }
    format!("Basic {}", BASE64_STANDARD.encode(pair))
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
        for location in ["http://a.example/", "file:///g", "https://a.example:99999/", "https://"] {
            assert!(follow(location).is_err(), "{location}");
        }
    }
}
