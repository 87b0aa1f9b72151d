use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde_json::Map;

use super::output::OutputOptions;
use super::progress::Progress;
use super::table;
use crate::config::{self, Span};
use crate::logging::printable;
use crate::payload::Timestamp;
use crate::validator::{self, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// Trust anchor locators, or directories of them; none is built in
    #[arg(long, value_name = "FILE", required = true, num_args = 1..)]
    tal: Vec<PathBuf>,
    /// Where repositories and last good states are kept [default without --mirror: ~/.cache/vrpd]
    #[arg(long, value_name = "DIR")]
    cache: Option<PathBuf>,
    /// Read DIR/<host>/<path> and fetch nothing
    #[arg(long, value_name = "DIR")]
    mirror: Option<PathBuf>,
    /// Validate at this time in UTC, such as 2026-03-16T07:30:00Z, or in Unix seconds
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Timestamp>,
    /// Fetch from repositories that name local hosts, addresses or ports
    #[arg(long, conflicts_with = "mirror")]
    allow_local_hosts: bool,
    /// Leave out a host, or the CA with this key identifier
    #[arg(long, value_name = "HOST|KEY")]
    skip: Vec<config::Skip>,
    /// PEM certificates to trust for HTTPS, in place of the system's
    #[arg(long, value_name = "FILE", conflicts_with = "mirror")]
    ca_file: Option<PathBuf>,
    /// The longest that one repository may take
    #[arg(long, value_name = "DURATION", default_value_t = config::REPOSITORY_TIMEOUT)]
    timeout: Span,
    #[command(flatten)]
    output: OutputOptions,
}

pub fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let time = Timestamp::parse_date(text).or_else(|| text.parse().ok().map(Timestamp));
    let time = time.or((text == "now").then(Timestamp::now));
    time.ok_or("write a time in UTC, such as 2026-03-16T07:30:00Z")
}

pub fn run(args: Args) -> Result<()> {
    let settings = Settings {
        cache: args.cache.or_else(|| args.mirror.is_none().then(config::default_cache_dir)),
        mirror: args.mirror,
        at: args.at,
        allow_local_hosts: args.allow_local_hosts,
        skip: args.skip,
        ca_file: args.ca_file,
        timeout: args.timeout.0,
        ..Settings::new(args.tal)
    };
    crate::logging::init(log::LevelFilter::Warn);
    let progress = Progress::start(&"the RPKI", "CAs");
    let (data, validation) = validator::validate(settings, |visits| progress.set(visits))?;
    drop(progress);

    let err = &mut io::BufWriter::new(io::stderr());
    let rejections = validation.rejected.iter().map(ToString::to_string);
    let warnings = validation.warnings.iter().map(ToString::to_string);
    for line in rejections.chain(warnings).chain(validation.notices()) {
        writeln!(err, "{}", printable(&line))?;
    }
    table::print_anchors(err, &validation)?;
    writeln!(err, "{} in {:.1} s", data.counts(), validation.seconds)?;
    err.flush()?;
    // Part of a table, taken for the whole by a script, would drop routes.
    let failed: Vec<_> = validation
        .anchors
        .iter()
        .filter(|anchor| !anchor.is_valid())
        .map(|anchor| &*anchor.name)
        .collect();
    if failed.len() < validation.anchors.len() {
        args.output.print(&data, Map::new(), &[])?;
    }
    ensure!(failed.is_empty(), "nothing could be validated under: {}", failed.join(", "));
    Ok(())
}
