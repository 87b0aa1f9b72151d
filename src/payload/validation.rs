//! What a validation of the RPKI has found, beside the records.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Validation {
    pub anchors: Vec<AnchorSummary>,
    /// The first of them; the summaries count all.
    pub rejected: Vec<Rejection>,
    /// Likewise.
    #[serde(default)]
    pub warnings: Vec<Warning>,
    #[serde(default)]
    pub repositories: Vec<RepositoryStatus>,
    pub seconds: f64,
}

/// How the last transfer from one repository went.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RepositoryStatus {
    pub uri: String,
    pub last_success: Option<Timestamp>,
    /// Of RRDP.
    pub serial: Option<u64>,
    pub seconds: f64,
    pub error: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnchorSummary {
    pub name: String,
    pub cas: usize,
    /// CAs whose last good state stands in for what they now publish.
    pub cas_from_cache: usize,
    /// CAs that give nothing.
    pub cas_failed: usize,
    pub repositories: usize,
    pub repositories_failed: usize,
    pub roas: usize,
    pub aspas: usize,
    pub router_certificates: usize,
    pub rejected: usize,
    #[serde(default)]
    pub warnings: usize,
}

impl AnchorSummary {
    /// Whether its own certificate and publication point are.
    pub fn is_valid(&self) -> bool {
        self.cas > self.cas_failed
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Rejection {
    pub uri: String,
    pub reason: String,
}

#[cfg(feature = "rpki")]
impl Rejection {
    const MAX_LEN: usize = 500;

    pub fn new(uri: impl fmt::Display, reason: &anyhow::Error) -> Rejection {
        let cut = |text: String| text.chars().take(Self::MAX_LEN).collect();
        Rejection { uri: cut(uri.to_string()), reason: cut(format!("{reason:#}")) }
    }
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "rejected {}: {}", self.uri, self.reason)
    }
}

/// An object that breaks the profile, and is accepted all the same.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Warning {
    pub uri: String,
    pub reason: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "accepted {}, although {}", self.uri, self.reason)
    }
}
