//! Downloads from repositories: bounded, hashed, and kept to the hosts that they may use.

use std::io::{self, BufRead, BufReader, Read};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use aws_lc_rs::digest::{self, SHA256};
use bytes::Bytes;
use rpki::rrdp::{NotificationFile, UriAndHash};
use rpki::uri;

use super::{Bounds, host, rrdp_xml};
use crate::payload::Timestamp;
use crate::transport::http::{Client, Download, Rules};

/// Load balancers spell out the default port in their redirects.
fn without_default_port(authority: &str) -> &str {
    authority.strip_suffix(":443").unwrap_or(authority)
}

pub fn rules<'a>(
    bounds: &Bounds,
    deadline: Instant,
    admit: &'a dyn Fn(&str) -> Result<()>,
) -> Rules<'a> {
    let check_address = (!bounds.allow_local_hosts).then_some(host::check_address as _);
    Rules { deadline, silence: Some(bounds.silence), admit, check_address }
}

/// A trust anchor's certificate. Redirects may lead to any host that could have been named.
pub fn object(
    client: &Client,
    bounds: &Bounds,
    deadline: Instant,
    uri: &uri::Https,
) -> Result<Bytes> {
    let admit = |authority: &str| {
        host::check(without_default_port(authority), bounds.allow_local_hosts).map(drop)
    };
    let download = client.get_under(&rules(bounds, deadline, &admit), uri.as_str(), None)?;
    let (mut body, mut bytes) =
        (Body::new(download.context("no answer")?, bounds.object_bytes, deadline), Vec::new());
    body.read_to_end(&mut bytes)?;
    Ok(bytes.into())
}

/// The server of one RRDP repository.
pub struct Origin<'a> {
    pub client: &'a Client,
    pub bounds: &'a Bounds,
    pub notify: &'a uri::Https,
}

impl Origin<'_> {
    /// RFC 9674.
    fn admit(&self, authority: &str) -> Result<()> {
        let [authority, own] = [authority, self.notify.authority()].map(without_default_port);
        ensure!(
            authority.eq_ignore_ascii_case(own),
            "{authority} is not the origin of the notification file"
        );
        host::check(authority, self.bounds.allow_local_hosts).map(drop)
    }

    fn get(
        &self,
        deadline: Instant,
        uri: &uri::Https,
        known: Option<&str>,
    ) -> Result<Option<Download>> {
        let admit = |authority: &str| self.admit(authority);
        self.client.get_under(&rules(self.bounds, deadline, &admit), uri.as_str(), known)
    }

    /// Gives nothing if it is still at the revision `known`.
    pub fn notification(
        &self,
        deadline: Instant,
        known: Option<&str>,
    ) -> Result<Option<(NotificationFile, String)>> {
        let Some(download) = self.get(deadline, self.notify, known)? else { return Ok(None) };
        // A file can change again within the second of its date (RFC 9110 section 8.8.2.2).
        let is_settled =
            download.modified.is_none_or(|at| at.0.saturating_add(1) < Timestamp::now().0);
        let revision = if is_settled { download.revision.clone() } else { String::new() };
        let mut body = Body::new(download, self.bounds.notification_bytes, deadline);
        let file = body.parse(|xml| rrdp_xml::notification(xml))?;
        self.admit(file.snapshot().uri().authority())?;
        file.deltas().iter().try_for_each(|delta| self.admit(delta.uri().authority()))?;
        Ok(Some((file, revision)))
    }

    /// Streams a snapshot or a delta to `parse`, and gives its length if its hash is right.
    pub fn file(
        &self,
        deadline: Instant,
        file: &UriAndHash,
        most: u64,
        parse: impl FnOnce(&mut dyn BufRead) -> Result<()>,
    ) -> Result<u64> {
        let mut body =
            Body::new(self.get(deadline, file.uri(), None)?.context("no answer")?, most, deadline);
        body.parse(parse)?;
        ensure!(
            file.hash() == body.hash.finish(),
            "its hash is not the one in the notification file"
        );
        Ok(body.len)
    }
}

/// Counts unpacked bytes.
struct Body {
    reader: Box<dyn Read + Send>,
    hash: digest::Context,
    len: u64,
    most: u64,
    deadline: Instant,
    failure: Option<String>,
}

impl Body {
    fn new(download: Download, most: u64, deadline: Instant) -> Body {
        Body {
            reader: download.body,
            hash: digest::Context::new(&SHA256),
            len: 0,
            most,
            deadline,
            failure: None,
        }
    }

    /// A fault of the transfer is reported as such, and not as one of the XML.
    fn parse<T>(&mut self, parse: impl FnOnce(&mut dyn BufRead) -> Result<T>) -> Result<T> {
        let parsed = parse(&mut BufReader::with_capacity(1 << 16, &mut *self));
        self.failure.take().map_or(parsed, |cause| Err(anyhow!(cause)))
    }

    fn read_bounded(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let len = self.reader.read(buffer)?;
        self.hash.update(&buffer[..len]);
        self.len += len as u64;
        ensure!(self.len <= self.most, "it is larger than {} bytes", self.most);
        ensure!(Instant::now() < self.deadline, "the transfer took longer than timeout");
        Ok(len)
    }
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.read_bounded(buffer)
            .map_err(|error| io::Error::other(self.failure.insert(error.to_string()).clone()))
    }
}
