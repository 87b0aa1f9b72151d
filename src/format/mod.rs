//! Validators' exports, read and written.

mod json;
pub mod text;

use std::io::Read;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::payload::Dataset;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A validator's JSON or CSV, told by its content.
    #[default]
    Auto,
    /// IRR route objects. Nothing vouches for them, so they are read only on request.
    Rpsl,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    pub format: Format,
    /// After unpacking.
    pub max_bytes: u64,
    pub max_records: usize,
}

impl Default for Options {
    fn default() -> Self {
        Options { format: Format::Auto, max_bytes: 8 << 30, max_records: 50_000_000 }
    }
}

/// Reads an export, plain or gzip, into a normalised dataset.
pub fn read(input: impl Read, _options: &Options) -> Result<Dataset> {
    json::read(input)
}
