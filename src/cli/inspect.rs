use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;

use super::output;
use super::validate::parse_time;
use crate::config::{self, Config};
use crate::format::pipe;
use crate::logging::printable;
use crate::payload::Timestamp;
use crate::store::StateDir;
use crate::validator::inspect::{self, Description, Grounds};
use crate::validator::{Limits, Settings};

#[derive(clap::Args)]
pub struct Args {
    /// A certificate, CRL, manifest, ROA, ASPA, Ghostbusters record, TAK object or TAL
    file: PathBuf,
    /// Validate it with the TALs and the cache of this daemon, which may be running
    #[arg(short, long, value_name = "FILE", conflicts_with = "tal")]
    config: Option<PathBuf>,
    /// Validate it under this TAL, or this directory of TALs; may be repeated
    #[arg(long, value_name = "FILE")]
    tal: Vec<PathBuf>,
    /// The cache of `vrpd validate` [default without --mirror: ~/.cache/vrpd]
    #[arg(long, value_name = "DIR", requires = "tal")]
    cache: Option<PathBuf>,
    /// Find its CAs in DIR/<host>/<path>
    #[arg(long, value_name = "DIR", requires = "tal")]
    mirror: Option<PathBuf>,
    /// Validate at this time in UTC, such as 2026-03-16T07:30:00Z, or in Unix seconds
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    at: Option<Timestamp>,
}

pub fn run(args: Args) -> Result<()> {
    let file = read(&args.file).with_context(|| format!("cannot read {}", args.file.display()))?;
    let mut description = match args.file.extension().is_some_and(|extension| extension == "tal") {
        true => inspect::describe_tal(&args.file)?,
        false => Description::of(&file),
    };
    let verdict = match description.fault.take() {
        Some(fault) => Err(fault),
        None => verdict(&file, &description, args.settings()?)?,
    };
    let mut lines = description.fields;
    lines.extend(verdict.iter().flatten().cloned());
    let width = lines.iter().map(|(label, _)| label.len()).max().unwrap_or(0);
    output::print(|out| {
        lines
            .iter()
            .try_for_each(|(label, value)| writeln!(out, "{label:width$}  {}", printable(value)))
    })?;
    verdict.map(drop).with_context(|| format!("{} is not valid", args.file.display()))
}

fn read(path: &Path) -> Result<Bytes> {
    let most = Limits::default().object_bytes;
    let mut bytes = Vec::new();
    pipe::open_pipe_or_file(path)?.take(most + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= most, "it is larger than {most} bytes");
    Ok(bytes.into())
}

type Lines = Vec<(&'static str, String)>;

/// The inner error is why the object is not valid.
fn verdict(
    file: &Bytes,
    description: &Description,
    validators: Vec<Settings>,
) -> Result<Result<Lines>> {
    let mut lines = match inspect::check_alone(file, description) {
        Ok(warning) => Lines::from_iter(warning.map(|warning| ("warning", warning))),
        Err(fault) => return Ok(Err(fault)),
    };
    if description.kind == "tal" {
        return Ok(Ok(vec![("verdict", "well formed".into())]));
    }
    let mut first_fault = None;
    for settings in validators {
        match inspect::judge(file, description, settings)? {
            Ok(Grounds { anchor, chain, warning }) => {
                lines = warning.map_or(lines, |warning| vec![("warning", warning)]);
                lines.extend(chain.into_iter().map(|manifest| ("chain", manifest)));
                lines.push(("verdict", format!("valid under the trust anchor {anchor}")));
                return Ok(Ok(lines));
            }
            Err(fault) => _ = first_fault.get_or_insert(fault),
        }
    }
    lines.push(("verdict", "well formed; give --tal or --config to validate it".into()));
    Ok(first_fault.map_or(Ok(lines), Err))
}

impl Args {
    /// Of each validator that is to be asked.
    fn settings(&self) -> Result<Vec<Settings>> {
        let at = self.at;
        let Some(path) = &self.config else {
            let mirror = self.mirror.clone();
            let cache =
                self.cache.clone().or_else(|| mirror.is_none().then(config::default_cache_dir));
            let settings = Settings { cache, mirror, at, ..Settings::new(self.tal.clone()) };
            return Ok(Vec::from_iter((!self.tal.is_empty()).then_some(settings)));
        };
        let config = Config::read(path)?;
        let state = StateDir::new(&config.state_dir());
        let sources = config.sources.iter().filter(|source| source.from.is_rpki());
        let settings = sources.map(|source| {
            let cache = Some(state.rpki_cache(&source.name));
            Settings { at, ..Settings::of(source, &config.limits, cache) }
        });
        match Vec::from_iter(settings) {
            none if none.is_empty() => bail!("{} has no source with tals", path.display()),
            settings => Ok(settings),
        }
    }
}
