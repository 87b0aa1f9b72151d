//! What a download may do, for URLs that come from strangers.

use std::io;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use ureq::config::Config;
use ureq::http::Uri;
use ureq::unversioned::resolver::{DefaultResolver, ResolvedSocketAddrs, Resolver};
use ureq::unversioned::transport::NextTimeout;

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
        config: &Config,
        timeout: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let addresses = DefaultResolver::default().resolve(uri, config, timeout)?;
        if let Some(check) = self.0 {
            addresses.iter().try_for_each(|address| check(address.ip()))?;
        }
        Ok(addresses)
    }
}
