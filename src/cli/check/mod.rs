mod advice;
mod findings;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::settings::Settings;
use crate::config::{Base, Config, LoadedConfig, Location, Source};
use crate::format::pipe;
use crate::payload::Now;
use crate::store::{StateDir, journal};
use crate::view::{
    self, Data, Event, LARGE_LOSS, Loss, Machine, SlurmOutcome, State, TableInputs, ViewSettings,
};
use crate::words::counted;
use crate::{server, source};
use findings::Findings;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Also read the file's sources that are on the network
    #[arg(long)]
    fetch: bool,
    /// Read no other file, so that a temporary copy or an included file can be checked
    #[arg(long, visible_alias = "syntax", conflicts_with = "fetch")]
    syntax_only: bool,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    /// Otherwise it must take files as the daemon does, which reads no pipe.
    pub fn names_its_inputs(&self) -> bool {
        self.settings.is_from_flags() || self.settings.config.as_deref().is_some_and(pipe::is_pipe)
    }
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
    let mut findings = Findings::new(args.json);
    let outcome = check(&args, &mut findings);
    findings.finish(outcome)
}

fn check(args: &Args, findings: &mut Findings) -> Result<()> {
    let config_source = args.settings.config_source()?;
    if args.syntax_only {
        let is_whole = match &config_source.base {
            Base::File(path) => Config::check_syntax(path)?,
            Base::Flags(_) => true,
        };
        let rest = if is_whole { "" } else { ", but this is only a part of a configuration" };
        findings.say(format!("the syntax is right{rest}"));
        return Ok(());
    }
    let loaded = LoadedConfig::read(config_source.load()?)?;
    let config = &loaded.config;
    for listen in &config.listeners {
        findings.say(format!("listener {listen}: serves view {}", listen.view));
        listen.hazards().for_each(|hazard| findings.warn(hazard));
    }
    let faults = server::check_access(&loaded).unwrap_or_else(|error| vec![format!("{error:#}")]);
    let user = config.user.as_ref().and_then(|name| server::find_user(name).err());
    let faults = faults.into_iter().chain(user.map(|error| format!("{error:#}")));
    let devices = config.listeners.iter().flat_map(|listen| &listen.device);
    let faults =
        faults.chain(devices.filter_map(|name| crate::config::address::interface(name).err()));
    faults.chain(source::faults_of_files(config)).for_each(|fault| findings.fault(fault));
    advice::warnings(&loaded, &config_source.base).into_iter().for_each(|text| findings.warn(text));
    check_tables(config, args.fetch || args.settings.is_from_flags(), findings);
    Ok(())
}

fn check_tables(config: &Config, may_fetch: bool, findings: &mut Findings) {
    let readings =
        config.sources.iter().map(|source| (source.name.as_str(), read(source, config, may_fetch)));
    let readings = BTreeMap::from_iter(readings);
    let mut settings = view::Settings::of(config);
    // A replica's table is that of an ordinary view of the same sources.
    settings.views.iter_mut().for_each(|view| view.failover_delay = None);
    let mut events = vec![Event::Configure(settings.clone())];
    events.extend(readings.iter().map(|(name, reading)| match reading {
        Reading::Read(data, _) => Event::answer(name, Data::clone(data)),
        Reading::Skipped(cause) | Reading::Failed(cause) => Event::failure(name, cause.clone()),
    }));
    let (rejected, slurm) = read_slurm(config, findings);
    events.extend(slurm);

    // The daemon's own machine decides: once for a first start, and once from the stored state.
    let now = Now::read();
    let stored = journal::peek(&StateDir::new(&config.state_dir()), &settings, now);
    let restarted = Machine::evaluate(stored, events.clone(), now);
    let started = Machine::evaluate(State::default(), events, now);
    for source in &config.sources {
        describe_source(source, &readings[source.name.as_str()], [&started, &restarted], findings);
    }
    for view in
        settings.views.iter().filter(|view| !view.marks_irr && !rejected.contains(&view.name))
    {
        let is_skipped = |name: &String| matches!(readings[name.as_str()], Reading::Skipped(_));
        if let Some(warning) = slurm_loss(view, &started, &restarted) {
            findings.warn(format!("view {}: {warning}", view.name));
        }
        describe_view(view, &started, view.sources.iter().any(is_skipped), findings);
    }
}

fn read(source: &Source, config: &Config, may_fetch: bool) -> Reading {
    if source.from.is_rpki() {
        return Reading::Skipped("only its TALs are read; `vrpd validate` does the rest".into());
    }
    if source.from.path().is_none() && !may_fetch {
        return Reading::Skipped(format!("skipped: {} is not read without --fetch", source.from));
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

/// Gives the views whose set is rejected, and an event for each of the others.
fn read_slurm(config: &Config, findings: &mut Findings) -> (Vec<String>, Vec<Event>) {
    let mut rejected = Vec::new();
    let mut events = Vec::new();
    for view in config.all_views().into_iter().filter(|view| !view.marks_irr) {
        let paths = view.slurm.iter().filter_map(Location::path);
        paths.flat_map(source::slurm::passed_over).for_each(|warning| findings.warn(warning));
        let set = source::slurm::read_set(&view.slurm, &config.slurm_options);
        match set.with_context(|| format!("SLURM of view {}", view.name)) {
            Ok(set) => {
                set.exceptions.warnings().iter().for_each(|warning| findings.warn(warning.clone()));
                let outcome = SlurmOutcome { set: Some(Arc::new(set)), error: None };
                events.push(Event::Slurm(view.name, outcome));
            }
            Err(error) => {
                findings.fault(format!("{error:#}"));
                rejected.push(view.name);
            }
        }
    }
    (rejected, events)
}

fn describe_source(
    source: &Source,
    reading: &Reading,
    [started, restarted]: [&Machine; 2],
    findings: &mut Findings,
) {
    let name = &source.name;
    let Some(status) = started.source_status(name) else { return };
    let expired = match (reading, status.last_error) {
        (Reading::Skipped(reason), _) => return findings.say(format!("source {name}: {reason}")),
        (Reading::Read(_, expired), None) => *expired,
        (_, error) => {
            return findings.fault(format!("source {name}: {}", error.unwrap_or_default()));
        }
    };
    let built = status.built.unwrap_or_default();
    findings.say(format!("source {name}: {}; made at {built}, {}", status.counts, status.state));
    if status.skipped.count > 0 {
        findings.say(format!("  skipped {}, such as:", counted(status.skipped.count, "entry")));
        status.skipped.samples.iter().for_each(|sample| findings.say(format!("    {sample}")));
    }
    if let Some(held) = restarted.source_status(name).and_then(|status| status.held) {
        findings
            .say(format!("  it would be held for {}, because {}", source.shrink_hold, held.reason));
    }
    if expired > 0 {
        findings.say(format!(
            "  {} {} expired",
            counted(expired, "record"),
            if expired == 1 { "has" } else { "have" }
        ));
    }
}

/// What the rules remove from the stored table, or else from the sources' records, if that is much.
fn slurm_loss(view: &ViewSettings, started: &Machine, restarted: &Machine) -> Option<String> {
    let inputs = started.state().served(&view.name);
    let of_sources = || {
        let loss = Loss::under(
            &TableInputs { slurm: Default::default(), ..inputs.clone() },
            inputs.slurm.clone(),
        );
        loss.exceeds(LARGE_LOSS).then(|| format!("SLURM removes {loss}"))
    };
    restarted
        .view_status(view)
        .slurm_warning
        .or_else(|| (inputs.slurm.exceptions.len() > 0).then(of_sources)?)
}

fn describe_view(
    view: &ViewSettings,
    machine: &Machine,
    is_partly_unread: bool,
    findings: &mut Findings,
) {
    let table = machine.served_table(&view.name).map(|table| table.publication.counts);
    let sources = machine.view_status(view).in_use;
    let outcome = match table {
        Some(counts) if sources.is_empty() => format!("would serve {counts} from SLURM alone"),
        Some(counts) => format!("would serve {counts} from {}", sources.join(" and ")),
        None if is_partly_unread => "none of its sources was read".into(),
        None => "has no usable source; routers would get No Data Available".into(),
    };
    findings.say(format!("view {}: {outcome}", view.name));
    let state = machine.state();
    let inputs = state.published(&view.name).map(|_| state.served(&view.name));
    findings.rules(
        inputs.unwrap_or_else(|| state.inputs(&view.name, &[], Default::default(), false)).rules(),
    );
}
