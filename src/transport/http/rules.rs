//! What a download may do, for URLs that come from strangers.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::NextTimeout;

use crate::confine::opener;

/// All that ureq has room for.
const MAX_ADDRESSES: usize = 16;

type AddressCheck = fn(IpAddr) -> io::Result<()>;

pub struct Rules<'a> {
    pub deadline: Instant,
    /// The longest wait for a connection, or for the next bytes.
    pub silence: Option<Duration>,
    /// Judges the host and port of the URL, and of each redirect.
    pub admit: &'a dyn Fn(&str) -> Result<()>,
    pub check_address: Option<AddressCheck>,
}

impl Rules<'_> {
    pub fn until(deadline: Instant) -> Self {
        Rules { deadline, silence: None, admit: &|_| Ok(()), check_address: None }
    }
}

/// Checks the very addresses that are then connected to, so a name cannot change in between.
#[derive(Debug)]
pub struct Screen(pub Option<AddressCheck>);

impl Resolver for Screen {
    fn resolve(
        &self,
        uri: &Uri,
        _: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let usual_port = if uri.scheme_str() == Some("https") { 443 } else { 80 };
        let host = uri.host().ok_or(ureq::Error::HostNotFound)?;
        let found =
            match opener::resolve(host, uri.port_u16().unwrap_or(usual_port), *timeout.after) {
                Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                    return Err(ureq::Error::Timeout(timeout.reason));
                }
                found => found?,
            };
        let mut addresses = self.empty();
        for address in found.into_iter().take(MAX_ADDRESSES) {
            self.0.map_or(Ok(()), |check| check(address.ip()))?;
            addresses.push(address);
        }
        if addresses.is_empty() { Err(ureq::Error::HostNotFound) } else { Ok(addresses) }
    }
}
