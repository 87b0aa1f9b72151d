use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::settings::Settings;
use super::table;
use crate::config::{Config, LoadedConfig, Location, Source};
use crate::format::routes;
use crate::logging::printable;
use crate::payload::Now;
use crate::store::{StateDir, journal};
use crate::view::{
    self, Data, Event, LARGE_LOSS, Loss, Machine, SlurmOutcome, State, TableInputs, ViewSettings,
};
use crate::{server, source};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Also read the file's sources that are on the network
    #[arg(long)]
    fetch: bool,
}

/// Prints findings, and counts the problems among them.
struct Checker<W> {
    out: W,
    problems: usize,
}

/// What came of reading one source.
enum Reading {
    /// With the reason.
    Skipped(String),
    Failed(String),
    /// With the number of entries that have expired.
    Read(Box<Data>, usize),
}

pub fn run(args: Args) -> Result<()> {
    let loaded = LoadedConfig::read(args.settings.config_source()?.load()?)?;
    let config = &loaded.config;
    let mut checker = Checker { out: io::stdout().lock(), problems: 0 };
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
    let mut readings = BTreeMap::new();
    for source in &config.sources {
        checker.source_files(source);
        let may_fetch = args.fetch || args.settings.is_from_flags();
        readings.insert(source.name.as_str(), read(source, config, may_fetch));
    }
    let mut settings = view::Settings::of(config);
    // Its table is that of an ordinary view of the same sources.
    settings.views.iter_mut().for_each(|view| view.failover_delay = None);
    let mut events = vec![Event::Configure(settings.clone())];
    events.extend(readings.iter().map(|(name, reading)| match reading {
        Reading::Read(data, _) => Event::answer(name, Data::clone(data)),
        Reading::Skipped(cause) | Reading::Failed(cause) => Event::failure(name, cause.clone()),
    }));
    let (rejected, slurm) = checker.slurm(config)?;
    events.extend(slurm);

    // The daemon's own machine decides: once for a first start, and once from the stored state.
    let now = Now::read();
    let stored = journal::peek(&StateDir::new(&config.state_dir()), &settings, now);
    let restarted = Machine::evaluate(stored, events.clone(), now);
    let started = Machine::evaluate(State::default(), events, now);
    for source in &config.sources {
        checker.source(source, &readings[source.name.as_str()], &started, &restarted)?;
    }
    for view in
        settings.views.iter().filter(|view| !view.marks_irr && !rejected.contains(&view.name))
    {
        let is_skipped = |name: &String| matches!(readings[name.as_str()], Reading::Skipped(_));
        checker.slurm_loss(view, &started, &restarted)?;
        checker.view(view, &started, view.sources.iter().any(is_skipped))?;
    }
    ensure!(checker.problems == 0, "problems found: {}", checker.problems);
    Ok(())
}

fn read(source: &Source, config: &Config, may_fetch: bool) -> Reading {
    if source.from.is_rpki() {
        return Reading::Skipped("only its TALs are read; `vrpd validate` does the rest".into());
    }
    if source.from.path().is_none() && !may_fetch {
        return Reading::Skipped(format!("{} is not read without --fetch", source.from));
    }
    match source::read_once(source, &config.limits) {
        Ok((dataset, origin)) => {
            let now = Now::read();
            let expired =
                dataset.expiries().filter(|&at| source.check_expiry && at <= now.wall).count();
            Reading::Read(Box::new(Data::new(dataset, origin, now)), expired)
        }
        Err(error) => Reading::Failed(format!("{error:#}")),
    }
}

fn warn(text: &str) -> io::Result<()> {
    writeln!(io::stderr(), "warning: {}", printable(text))
}

impl<W: Write> Checker<W> {
    fn say(&mut self, text: String) -> io::Result<()> {
        writeln!(self.out, "{}", printable(&text))
    }

    fn fault(&mut self, text: String) {
        self.problems += 1;
        let _ = writeln!(io::stderr(), "error: {}", printable(&text));
    }

    fn source_files(&mut self, source: &Source) {
        for path in source.clone().credential_files() {
            if let Err(error) = fs::metadata(&path) {
                self.fault(format!("source {}: {}: {error}", source.name, path.display()));
            }
        }
        #[cfg(feature = "rpki")]
        if source.from.is_rpki()
            && let Err(error) = crate::validator::check_tals(&source.tals)
        {
            self.fault(format!("source {}: {error:#}", source.name));
        }
    }

    /// Gives the views whose set is rejected, and an event for each of the others.
    fn slurm(&mut self, config: &Config) -> io::Result<(Vec<String>, Vec<Event>)> {
        let mut rejected = Vec::new();
        let mut events = Vec::new();
        for view in config.all_views().into_iter().filter(|view| !view.marks_irr) {
            for warning in
                view.slurm.iter().filter_map(Location::path).flat_map(source::slurm::passed_over)
            {
                warn(&warning)?;
            }
            if let Some(path) = &view.watch {
                let list =
                    File::open(path).map_err(Into::into).and_then(|file| routes::read(file, None));
                let fault =
                    list.map_or_else(|error| Some(format!("{error:#}")), |list| list.fault());
                fault.into_iter().for_each(|fault| {
                    self.fault(format!("view {}: watch: {}: {fault}", view.name, path.display()))
                });
            }
            let set = source::slurm::read_set(&view.slurm, &config.slurm_options);
            match set.with_context(|| format!("SLURM of view {}", view.name)) {
                Ok(set) => {
                    for warning in set.exceptions.warnings() {
                        warn(warning)?;
                    }
                    let outcome = SlurmOutcome { set: Some(Arc::new(set)), error: None };
                    events.push(Event::Slurm(view.name, outcome));
                }
                Err(error) => {
                    self.fault(format!("{error:#}"));
                    rejected.push(view.name);
                }
            }
        }
        Ok((rejected, events))
    }

    fn source(
        &mut self,
        source: &Source,
        reading: &Reading,
        started: &Machine,
        restarted: &Machine,
    ) -> io::Result<()> {
        let name = &source.name;
        let Some(status) = started.source_status(name) else { return Ok(()) };
        let expired = match (reading, status.last_error) {
            (Reading::Skipped(reason), _) => return self.say(format!("source {name}: {reason}")),
            (Reading::Read(_, expired), None) => *expired,
            (_, error) => {
                self.fault(format!("source {name}: {}", error.unwrap_or_default()));
                return Ok(());
            }
        };
        let built = status.built.unwrap_or_default();
        self.say(format!("source {name}: {}; made at {built}, {}", status.counts, status.state))?;
        if status.skipped.count > 0 {
            self.say(format!("  skipped {} entries, such as:", status.skipped.count))?;
            status
                .skipped
                .samples
                .iter()
                .try_for_each(|sample| self.say(format!("    {sample}")))?;
        }
        if let Some(held) = restarted.source_status(name).and_then(|status| status.held) {
            self.say(format!(
                "  it would be held for {}, because {}",
                source.shrink_hold, held.reason
            ))?;
        }
        if expired > 0 {
            self.say(format!("  {expired} records have expired"))?;
        }
        Ok(())
    }

    /// Warns of what the rules remove from the stored table, or else from the sources' records.
    fn slurm_loss(
        &self,
        view: &ViewSettings,
        started: &Machine,
        restarted: &Machine,
    ) -> io::Result<()> {
        let inputs = started.state().served(&view.name);
        let of_sources = || {
            let loss = Loss::under(
                &TableInputs { slurm: Default::default(), ..inputs.clone() },
                inputs.slurm.clone(),
            );
            loss.exceeds(LARGE_LOSS).then(|| format!("SLURM removes {loss}"))
        };
        let warning = restarted
            .view_status(view)
            .slurm_warning
            .or_else(|| (inputs.slurm.exceptions.len() > 0).then(of_sources)?);
        warning.map_or(Ok(()), |warning| warn(&format!("view {}: {warning}", view.name)))
    }

    fn view(
        &mut self,
        view: &ViewSettings,
        machine: &Machine,
        is_partly_unread: bool,
    ) -> io::Result<()> {
        let table = machine.served_table(&view.name).map(|table| table.publication.counts);
        let sources = machine.view_status(view).in_use;
        let outcome = match table {
            Some(counts) if sources.is_empty() => format!("would serve {counts} from SLURM alone"),
            Some(counts) => format!("would serve {counts} from {}", sources.join(" and ")),
            None if is_partly_unread => "none of its sources was read".into(),
            None => "has no usable source; routers would get No Data Available".into(),
        };
        self.say(format!("view {}: {outcome}", view.name))?;
        let state = machine.state();
        let inputs = state.published(&view.name).map(|_| state.served(&view.name));
        let inputs =
            inputs.unwrap_or_else(|| state.inputs(&view.name, &[], Default::default(), false));
        table::print_rules(&mut self.out, &inputs.rules())
    }
}
