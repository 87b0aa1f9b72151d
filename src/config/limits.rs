use serde::{Deserialize, Serialize};

use super::Span;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Limits {
    pub sessions: usize,
    /// Connections that have not yet logged in, or on plain TCP not yet sent a query.
    pub logins: usize,
    pub login_timeout: Span,
    pub stall_timeout: Option<Span>,
    pub keepalive: Span,
    pub worker_timeout: Span,
}

impl Default for Limits {
    fn default() -> Self {
        Limits {
            sessions: 20_000,
            logins: 4096,
            login_timeout: Span::secs(30),
            stall_timeout: None,
            keepalive: Span::secs(60),
            worker_timeout: Span::secs(300),
        }
    }
}
