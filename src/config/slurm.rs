use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Span;
use crate::slurm::Strictness;

/// How every view's SLURM is read.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct SlurmOptions {
    pub strictness: Strictness,
    /// For URLs; files are watched.
    pub refresh: Span,
    pub allow_http: bool,
    pub ca_file: Option<PathBuf>,
}

impl Default for SlurmOptions {
    fn default() -> Self {
        SlurmOptions {
            strictness: Strictness::Strict,
            refresh: Span::secs(60),
            allow_http: false,
            ca_file: None,
        }
    }
}
