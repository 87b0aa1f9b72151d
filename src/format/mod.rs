//! Validators' exports, read and written.

mod ccr;
mod collector;
mod csv;
mod fields;
mod flat;
mod input;
mod json;
mod member;
pub mod pipe;
mod router_table;
pub mod routes;
mod rpsl;
#[cfg(test)]
mod tests;
pub mod text;
pub mod write;

use std::io::Read;

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use self::collector::Collector;
use self::input::Input;
use crate::payload::Dataset;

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
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// JSON, CSV, CCR or a router's table, told by its content.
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

/// Reads an export, plain or compressed, into a normalised dataset.
pub fn read(input: impl Read, options: &Options) -> Result<Dataset> {
    let mut input = Input::open(input, options.max_bytes)?;
    let mut out = Collector::new(options.max_records);
    match (options.format, input.peek()?) {
        (_, None) => bail!("it is empty"),
        (_, Some(b'<')) => bail!("it is HTML or XML, not a validator's export"),
        (Format::Auto, Some(b'{' | b'[')) => json::read(&mut input, &mut out)?,
        (Format::Auto, _) if ccr::is_ccr(input.rest()) => {
            ccr::read(input.into_reader(), options.max_bytes, &mut out)?
        }
        (Format::Auto, _) if router_table::is_router_table(input.rest()) => {
            router_table::read(&mut input, &mut out)?
        }
        (Format::Auto, _) => csv::read(&mut input, &mut out)?,
        (Format::Rpsl, _) => rpsl::read(&mut input, &mut out)?,
    }
    out.finish()
}
