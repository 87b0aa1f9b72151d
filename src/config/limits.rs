use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Size, Span};
use crate::format::{self, Format};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Limits {
    pub sessions: usize,
    /// Connections that have not yet logged in, or on plain TCP not yet sent a query.
    pub logins: usize,
    pub login_timeout: Span,
    pub stall_timeout: Option<Span>,
    pub keepalive: Span,
    pub worker_timeout: Span,
    /// After unpacking.
    pub input_size: Size,
    pub input_records: usize,
}

impl Default for Limits {
    fn default() -> Self {
        let input = format::Options::default();
        Limits {
            sessions: 20_000,
            logins: 4096,
            login_timeout: Span::secs(30),
            stall_timeout: None,
            keepalive: Span::secs(60),
            worker_timeout: Span::secs(300),
            input_size: Size(input.max_bytes),
            input_records: input.max_records,
        }
    }
}

impl Limits {
    /// Only what a source's worker heeds, so that a change to the rest does not restart it.
    pub fn of_input(&self) -> Limits {
        Limits {
            input_size: self.input_size,
            input_records: self.input_records,
            ..Limits::default()
        }
    }

    pub fn input(&self, format: Format) -> format::Options {
        format::Options { format, max_bytes: self.input_size.0, max_records: self.input_records }
    }
}
