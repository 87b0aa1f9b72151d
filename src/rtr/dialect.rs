use serde::{Deserialize, Serialize};

use super::{ErrorCode, SessionId, Version};

/// The RFCs, or one of the drafts before them. Both drafts use version 0.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Serialize,
    Deserialize,
    schemars::JsonSchema,
    clap::ValueEnum,
)]
pub enum Dialect {
    #[default]
    #[serde(rename = "rfc")]
    Rfc,
    /// draft-ietf-sidr-rpki-rtr-05
    #[serde(rename = "draft-05")]
    #[value(name = "draft-05")]
    Draft05,
    /// draft-ymbk-rpki-rtr-protocol-06
    #[serde(rename = "draft-ymbk-06")]
    #[value(name = "draft-ymbk-06")]
    Ymbk06,
}

impl Dialect {
    pub fn is_draft(self) -> bool {
        self != Dialect::Rfc
    }

    pub fn limit(self, version: Version) -> Version {
        if self.is_draft() { Version::V0 } else { version }
    }

    /// The session ID, or nonce, as it stands on the wire.
    pub fn session(self, id: SessionId) -> SessionId {
        if self == Dialect::Ymbk06 { SessionId(0) } else { id }
    }

    pub fn session_in_end_of_data(self, id: SessionId) -> SessionId {
        if self.is_draft() { SessionId(0) } else { id }
    }

    /// The nearest code that the dialect has.
    pub fn code(self, code: ErrorCode) -> ErrorCode {
        match self {
            Dialect::Draft05 if code != ErrorCode::NO_DATA => ErrorCode::INVALID_REQUEST,
            Dialect::Ymbk06 if code != ErrorCode::NO_DATA => ErrorCode::INTERNAL,
            _ => code,
        }
    }
}
