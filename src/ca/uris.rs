//! Where the authority publishes.

use anyhow::{Result, ensure};
use rpki::uri;
use serde::{Deserialize, Serialize};

/// The two directories that relying parties fetch from.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Uris {
    rsync: uri::Rsync,
    rrdp: uri::Https,
}

impl Uris {
    pub fn new(rsync: &str, rrdp: &str) -> Result<Self> {
        Ok(Uris {
            rsync: directory(rsync, "rsync://", 2)?.parse()?,
            rrdp: directory(rrdp, "https://", 1)?.parse()?,
        })
    }

    pub fn rsync(&self, path: &str) -> Result<uri::Rsync> {
        Ok(format!("{}{path}", self.rsync).parse()?)
    }

    pub fn https(&self, path: &str) -> Result<uri::Https> {
        Ok(format!("{}{path}", self.rrdp).parse()?)
    }
}

/// The parts of a URI become names of directories, so only plain ones pass.
fn directory(text: &str, scheme: &str, least_parts: usize) -> Result<String> {
    let parts: Vec<_> =
        text.strip_prefix(scheme).unwrap_or_default().trim_end_matches('/').split('/').collect();
    let is_plain = |part: &&str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c))
    };
    ensure!(
        parts.len() >= least_parts && parts.iter().all(is_plain) && text.len() <= 255,
        "{text:?} is not a URI such as {scheme}rpki.example.net/repo/"
    );
    let path: String = parts[1..].iter().map(|part| format!("{part}/")).collect();
    Ok(format!("{scheme}{}/{path}", parts[0].to_ascii_lowercase()))
}
