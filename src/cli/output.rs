//! Printing a dataset in the format asked for.

use std::io::{self, BufWriter, StdoutLock, Write};

use anyhow::{Context, Result};
use serde_json::{Map, Value};

use super::from::note;
use crate::format::write;
use crate::payload::{Asn, Dataset, Timestamp};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// As rpki-client spells it
    Json,
    /// With rpki-client's columns
    Csv,
    /// Assertions of every record
    Slurm,
    /// ROA tables for BIRD 2
    #[value(alias = "bird2")]
    Bird,
    /// A roa-set
    Openbgpd,
    /// Route objects
    Rpsl,
    /// Prefix lists by origin
    Ios,
    /// Route filter lists by origin
    Junos,
    /// The Canonical Cache Representation, in DER; its hashes go to standard error
    Ccr,
}

#[derive(clap::Args)]
pub struct OutputOptions {
    /// How to print the records
    #[arg(short, long, value_enum, default_value = "json")]
    format: Format,
}

impl OutputOptions {
    /// `data` must be normalised. Only JSON has a place for `metadata`.
    /// The formats with a list per origin have one for each of `origins`, even if it is empty.
    pub fn print(
        &self,
        data: &Dataset,
        metadata: Map<String, Value>,
        origins: &[Asn],
    ) -> Result<()> {
        print(|out| match self.format {
            Format::Ccr => {
                let ccr = write::Ccr::of(data);
                ccr.hashes().for_each(|(state, hash)| note(&format!("{state} state hash: {hash}")));
                out.write_all(&ccr.encode(data.generated.unwrap_or_else(Timestamp::now)))
            }
            Format::Json => write::json(out, data, metadata),
            Format::Csv => write::csv(out, data),
            Format::Slurm => write::slurm(out, data),
            Format::Bird => write::bird(out, data),
            Format::Openbgpd => write::openbgpd(out, data),
            Format::Rpsl => write::rpsl(out, data),
            Format::Ios => write::ios(out, data, origins),
            Format::Junos => write::junos(out, data, origins),
        })?;
        let (counts, has_all) =
            (data.counts(), matches!(self.format, Format::Json | Format::Slurm | Format::Ccr));
        for (count, kind) in [(counts.router_keys, "router keys"), (counts.aspas, "ASPAs")] {
            if count > 0 && !has_all {
                note(&format!("this format has no place for {kind}; left out {count}"));
            }
        }
        Ok(())
    }
}

/// Writes to standard output and flushes it. A closed pipe stays a bare error, which `main` passes
/// over.
pub fn print(
    write: impl FnOnce(&mut BufWriter<StdoutLock<'static>>) -> io::Result<()>,
) -> Result<()> {
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(error.into()),
        outcome => outcome.context("cannot write to standard output"),
    }
}
