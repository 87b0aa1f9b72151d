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
    /// Records that are gone, and stay until other repositories have been asked for them.
    #[serde(default)]
    pub withdrawals_waiting: usize,
    #[serde(default)]
    pub cache_bytes: u64,
    /// Of the last pass over all repositories.
    pub seconds: f64,
}

impl Validation {
    /// Without the long lists.
    pub fn summary(&self) -> Validation {
        let (rejected, warnings, repositories) = Default::default();
        Validation { anchors: self.anchors.clone(), rejected, warnings, repositories, ..*self }
    }

    /// What the operator should do about the TALs.
    pub fn notices(&self) -> Vec<String> {
        let mut notices = Vec::new();
        for AnchorSummary { name, successor, has_only_as0, .. } in &self.anchors {
            notices.extend(successor.iter().map(|key| {
                format!(
                    "the trust anchor {name} announces the successor key {key}; get its new TAL"
                )
            }));
            notices.extend(has_only_as0.then(|| {
                format!(
                    "the trust anchor {name} gives only AS0 VRPs; such TALs are meant for \
                     monitoring, and make routers drop unallocated space"
                )
            }));
        }
        notices
    }
}

/// The ROA that a VRP comes from.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RoaName {
    pub ta: String,
    /// The VRP, as it is displayed.
    pub vrp: String,
    pub uri: String,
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
    /// The key that its Trust Anchor Key object announces, and where its certificate will be.
    #[serde(default)]
    pub successor: Option<String>,
    #[serde(default)]
    pub has_only_as0: bool,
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
    pub fn new(uri: impl fmt::Display, reason: &anyhow::Error) -> Rejection {
        Rejection { uri: shorten(uri.to_string()), reason: shorten(format!("{reason:#}")) }
    }
}

/// A text of any length as the status shows it. The hash keeps two long ones apart.
#[cfg(feature = "rpki")]
pub fn shorten(text: String) -> String {
    match text.len() {
        ..=500 => text,
        _ => {
            let hash = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
            format!("{text:.460}#{}", hex::encode(&hash.as_ref()[..16]))
        }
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

#[cfg(all(test, feature = "rpki"))]
mod tests {
    use super::*;

    #[test]
    fn long_texts_are_shortened_and_stay_distinct() {
        let [a, b] = ["a", "b"].map(|end| shorten("x".repeat(1 << 20) + end));
        assert_eq!([a.len(), b.len()], [493; 2]);
        assert_ne!(a, b);
        assert_eq!(shorten("x".repeat(500)), "x".repeat(500));
    }
}
