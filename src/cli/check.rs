use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Write};

use anyhow::{Result, ensure};

use super::settings::Settings;
use super::table;
use crate::config::{Config, LoadedConfig, Source, View};
use crate::logging::printable;
use crate::payload::{Dataset, Timestamp};
use crate::store::StateDir;
use crate::store::snapshot::Metadata;
use crate::view::select::{SourceState, UpstreamExpiry};
use crate::view::{guard, select};
use crate::worker::exceptions;
use crate::{server, source};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Also read the file's sources that are on the network
    #[arg(long)]
    fetch: bool,
}

struct Checker<W> {
    out: W,
    config: Config,
    now: Timestamp,
    problems: usize,
    read: BTreeMap<String, (Dataset, SourceState)>,
}

pub fn run(args: Args) -> Result<()> {
    let loaded = LoadedConfig::read(args.settings.config_source()?.load()?)?;
    let (out, config) = (io::stdout().lock(), loaded.config.clone());
    let mut checker =
        Checker { out, config, now: Timestamp::now(), problems: 0, read: BTreeMap::new() };
    for listen in &loaded.config.listeners {
        checker.say(format!("listener {listen}: serves view {}", listen.view))?;
        listen.hazards().try_for_each(|hazard| writeln!(io::stderr(), "warning: {hazard}"))?;
    }
    let faults = server::check_access(&loaded).unwrap_or_else(|error| vec![format!("{error:#}")]);
    faults.into_iter().for_each(|fault| checker.fault(fault));
    if let Some(name) = &loaded.config.user
        && let Err(error) = server::find_user(name)
    {
        checker.fault(format!("{error:#}"));
    }
    let mut unread = Vec::new();
    for source in &loaded.config.sources {
        for path in source.clone().credential_files() {
            if let Err(error) = fs::metadata(&path) {
                checker.fault(format!("source {}: {}: {error}", source.name, path.display()));
            }
        }
        if source.from.is_rpki() {
            #[cfg(feature = "rpki")]
            if let Err(error) = crate::validator::check_tals(&source.tals) {
                checker.fault(format!("source {}: {error:#}", source.name));
            }
            checker.say(format!(
                "source {}: only its TALs are read; `vrpd validate` does the rest",
                source.name
            ))?;
            unread.push(source.clone());
        } else if source.from.path().is_some() || args.fetch || args.settings.is_from_flags() {
            checker.source(source)?;
        } else {
            checker.say(format!(
                "source {}: {} is not read without --fetch",
                source.name, source.from
            ))?;
            unread.push(source.clone());
        }
    }
    for view in loaded.config.all_views().into_iter().filter(|view| !view.marks_irr) {
        checker.view(
            &view,
            loaded.config.sources_of(&view).iter().any(|source| unread.contains(source)),
        )?;
    }
    ensure!(checker.problems == 0, "problems found: {}", checker.problems);
    Ok(())
}

impl<W: Write> Checker<W> {
    fn say(&mut self, text: String) -> io::Result<()> {
        writeln!(self.out, "{}", printable(&text))
    }

    fn fault(&mut self, text: String) {
        self.problems += 1;
        let _ = writeln!(io::stderr(), "error: {}", printable(&text));
    }

    fn source(&mut self, source: &Source) -> io::Result<()> {
        let name = &source.name;
        let checked = source::read_once(source, &self.config.limits).and_then(|(data, origin)| {
            let metadata = Metadata::of(&data, origin);
            guard::check_age(source, &metadata, self.now).map(|()| (data, metadata))
        });
        let (mut data, metadata) = match checked {
            Ok(checked) => checked,
            Err(error) => {
                self.fault(format!("source {name}: {error:#}"));
                return Ok(());
            }
        };
        let (source_state, _) = select::source_state(
            source,
            Some(&metadata),
            source.from.is_upstream().then_some(UpstreamExpiry::Connected),
            self.now,
        );
        self.say(format!(
            "source {name}: {}; made at {}, {source_state}",
            metadata.counts, metadata.origin.built
        ))?;
        if metadata.skipped.count > 0 {
            self.say(format!("  skipped {} entries, such as:", metadata.skipped.count))?;
            metadata
                .skipped
                .samples
                .iter()
                .try_for_each(|sample| self.say(format!("    {sample}")))?;
        }
        let snapshot = StateDir::new(&self.config.state_dir()).snapshot(name);
        if let Some(reason) = guard::reason_to_hold(source, &snapshot, &data, &metadata, self.now) {
            self.say(format!("  it would be held for {}, because {reason}", source.shrink_hold))?;
        }
        let before = data.len();
        if source.check_expiry {
            data.expire(self.now);
        }
        if data.len() < before {
            self.say(format!("  {} records have expired", before - data.len()))?;
        }
        self.read.insert(name.clone(), (data, source_state));
        Ok(())
    }

    fn view(&mut self, view: &View, is_partly_unread: bool) -> io::Result<()> {
        let exceptions = match exceptions::read(view, &self.config.slurm_options) {
            Ok(exceptions) => exceptions,
            Err(error) => {
                self.fault(format!("{error:#}"));
                return Ok(());
            }
        };
        exceptions
            .warnings()
            .iter()
            .try_for_each(|warning| writeln!(io::stderr(), "warning: {}", printable(warning)))?;
        let sources = self.config.sources_of(view);
        let read =
            || sources.iter().filter_map(|source| Some((source, self.read.get(&source.name)?)));
        let winner = select::winning_preference(
            read().map(|(source, (_, source_state))| (source, *source_state)),
        );
        let chosen = read().filter(|(source, (_, source_state))| {
            source_state.is_usable() && Some(source.preference) == winner
        });
        let (names, datasets): (Vec<_>, Vec<_>) =
            chosen.map(|(source, (data, _))| (&*source.name, data.clone())).unzip();
        let (table, rules) = exceptions.apply(Dataset::into_table(datasets));
        let outcome = match names[..] {
            [] if sources.is_empty() => format!("would serve {} from SLURM alone", table.counts()),
            [] if is_partly_unread => "none of its sources was read".into(),
            [] => "has no usable source; routers would get No Data Available".into(),
            _ => format!("would serve {} from {}", table.counts(), names.join(" and ")),
        };
        self.say(format!("view {}: {outcome}", view.name))?;
        table::print_rules(&mut self.out, &rules)
    }
}
