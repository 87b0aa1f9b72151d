use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::daemon::Daemon;
use super::from::{FromOptions, note};
use super::table;
use crate::config::{Location, Source};
use crate::logging::counted;
use crate::payload::{Asn, Invalid, Now, parse_prefix};
use crate::slurm::Citation;
use crate::view::lookup::RouteValidator;
use crate::view::validity::Basis;
use crate::view::validity::{CoveringVrp, MAX_ROUTES, Many, One, Route, RouteValidity, VrpSource};
use crate::view::{Data, Event, Machine, Origin, Settings, SlurmOutcome, State};

const MAX_LINE_LEN: usize = 1024;

#[derive(clap::Args)]
#[command(mut_group("FromOptions", |group| group.requires("from").conflicts_with_all(["view", "Daemon"])))]
pub struct Args {
    /// A prefix or an address; without one, lines of `PREFIX ASN` are read from standard input
    #[arg(value_parser = prefix)]
    prefix: Option<IpNet>,
    /// The route's origin; without one, the covering VRPs are listed
    asn: Option<Asn>,
    /// Print JSON, one line for each route
    #[arg(long)]
    json: bool,
    /// The daemon's view to consult [default: its first]
    #[arg(long, value_name = "NAME")]
    view: Option<String>,
    #[command(flatten)]
    daemon: Daemon,
    /// Consult this file, URL or cache, and no daemon
    #[arg(long, value_name = "SOURCE", conflicts_with_all = ["view", "Daemon"])]
    from: Option<Location>,
    #[command(flatten)]
    options: FromOptions,
}

enum Backend<'a> {
    Daemon(&'a Daemon, Option<&'a str>),
    Source(Box<RouteValidator>),
}

impl Backend<'_> {
    /// Gives one answer for each route, in order.
    fn ask(&self, mut routes: &[Route], is_brief: bool) -> Result<Vec<One>> {
        let mut answers = Vec::new();
        while !routes.is_empty() {
            let Many { validated_routes, basis } = self.ask_some(routes, is_brief)?;
            ensure!(
                (1..=routes.len()).contains(&validated_routes.len()),
                "the daemon's answer does not fit"
            );
            routes = &routes[validated_routes.len()..];
            let answer = |validated_route| One { validated_route, basis: basis.clone() };
            answers.extend(validated_routes.into_iter().map(answer));
        }
        Ok(answers)
    }

    fn ask_some(&self, routes: &[Route], is_brief: bool) -> Result<Many> {
        match self {
            Backend::Source(validator) => {
                let verdicts = routes.iter().map(|&route| validator.validate(route, is_brief));
                Ok(Many { validated_routes: verdicts.collect(), basis: validator.basis.clone() })
            }
            Backend::Daemon(daemon, view) => {
                let spell = |route: &Route| match route.origin() {
                    Some(origin) => format!("{}/{}", origin.0, route.prefix),
                    None => route.prefix.to_string(),
                };
                let list = routes.iter().map(spell).collect::<Vec<_>>().join(",");
                let mut target = format!("/api/v1/validity?brief={is_brief}&routes={list}");
                target.extend(
                    view.map(|view| {
                        format!("&view={}", utf8_percent_encode(view, NON_ALPHANUMERIC))
                    }),
                );
                serde_json::from_slice(&daemon.ask("GET", &target)?)
                    .context("cannot read the daemon's answer")
            }
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let backend = match &args.from {
        Some(from) => Backend::Source(validator_of(from, &args.options)?.into()),
        None => Backend::Daemon(&args.daemon, args.view.as_deref()),
    };
    let out = &mut io::BufWriter::new(io::stdout().lock());
    let Some(prefix) = args.prefix else { return bulk(&backend, args.json, out) };
    for answer in backend.ask(&[Route::new(prefix, args.asn)], false)? {
        if args.json { print_json(out, &answer)? } else { explain(out, &answer.validated_route)? }
    }
    Ok(out.flush()?)
}

/// For the table that a daemon with this one source would serve now.
fn validator_of(from: &Location, options: &FromOptions) -> Result<RouteValidator> {
    let slurm = Arc::new(options.slurm()?);
    let dataset = options.read(from)?;
    let now = Now::read();
    let generated = dataset.generated.unwrap_or(now.wall).to_string();
    let name = from.to_string();
    let mut settings = Settings::of_source(&Source { name: name.clone(), ..options.source(from)? });
    settings.views[0].slurm = slurm.locations.iter().map(|(key, _)| key.clone()).collect();
    let origin = Origin { from: name.clone(), date: dataset.generated, revision: String::new() };
    let events = vec![
        Event::Configure(settings),
        Event::Slurm(name.clone(), SlurmOutcome { set: Some(slurm), error: None }),
        Event::answer(&name, Data::new(dataset, origin, now)),
    ];
    let inputs = Machine::evaluate(State::default(), events, now).state().served(&name);
    Ok(RouteValidator {
        basis: Basis { generated, view: None, serial: None },
        inputs,
        roas: Default::default(),
    })
}

fn bulk(backend: &Backend, is_json: bool, out: &mut impl Write) -> Result<()> {
    if io::stdin().is_terminal() {
        note("reading lines of PREFIX ASN from standard input");
    }
    let mut input = BufReader::with_capacity(64 << 10, io::stdin().lock());
    let (mut routes, mut bad) = (Vec::new(), 0);
    for number in 1u64.. {
        let line = read_line(&mut input).context("cannot read standard input")?;
        match line.as_deref().map(route) {
            Some(Ok(route)) => routes.extend(route),
            Some(Err(error)) => {
                bad += 1;
                note(&format!("line {number}: {error:#}"));
            }
            None => {}
        }
        // Whoever writes the input may be waiting for the answers so far.
        if routes.len() == MAX_ROUTES || !input.buffer().contains(&b'\n') {
            for answer in backend.ask(&std::mem::take(&mut routes), !is_json)? {
                if is_json {
                    print_json(out, &answer)?
                } else {
                    print_line(out, &answer.validated_route)?
                }
            }
            out.flush()?;
        }
        if line.is_none() {
            break;
        }
    }
    ensure!(bad == 0, "{} skipped", counted(bad, "bad line"));
    Ok(())
}

/// Keeps only as much of a line as shows that it is too long.
fn read_line(input: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    if input.by_ref().take(MAX_LINE_LEN as u64 + 1).read_until(b'\n', &mut line)? == 0 {
        return Ok(None);
    }
    if line.pop_if(|last| *last == b'\n').is_none() && line.len() > MAX_LINE_LEN {
        input.skip_until(b'\n')?;
    }
    Ok(Some(line))
}

/// Nothing for a blank line or a comment.
fn route(line: &[u8]) -> Result<Option<Route>> {
    let text = String::from_utf8_lossy(line);
    ensure!(line.len() <= MAX_LINE_LEN || text.contains('#'), "longer than {MAX_LINE_LEN} bytes");
    let text = text.trim_start_matches('\u{feff}').split('#').next().unwrap_or_default();
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        [] => Ok(None),
        [first, second] => Ok(Some(Route::new(
            prefix(first).with_context(|| first.to_owned())?,
            Some(second.parse().with_context(|| second.to_owned())?),
        ))),
        _ => bail!("{}: expected PREFIX ASN", text.trim()),
    }
}

fn prefix(text: &str) -> Result<IpNet, Invalid> {
    text.parse::<IpAddr>().map(IpNet::from).or_else(|_| parse_prefix(text))
}

fn print_json(out: &mut impl Write, answer: &One) -> Result<()> {
    Ok(writeln!(out, "{}", serde_json::to_string(answer)?)?)
}

fn print_line(
    out: &mut impl Write,
    RouteValidity { route, validity }: &RouteValidity,
) -> io::Result<()> {
    write!(
        out,
        "{} {} {}",
        route.prefix,
        table::or_dash(route.origin()),
        table::or_dash(validity.state)
    )?;
    validity.reason.iter().try_for_each(|reason| write!(out, " {reason}"))?;
    writeln!(out)
}

fn explain(out: &mut impl Write, RouteValidity { route, validity }: &RouteValidity) -> Result<()> {
    let vrps = validity.vrps.as_ref().context("the daemon's answer lists no VRPs")?;
    match (route.origin(), validity.state, &validity.description) {
        (Some(origin), Some(state), Some(why)) => {
            writeln!(out, "{} {origin} is {state}: {why}", route.prefix)?
        }
        _ => {
            writeln!(out, "{} is covered by {}", route.prefix, counted(vrps.covering.len(), "VRP"))?
        }
    }
    let lists = [
        ("matches", &vrps.matched),
        ("other origin", &vrps.unmatched_as),
        ("route too long", &vrps.unmatched_length),
        ("covers", &vrps.covering),
        ("removed", &vrps.removed),
    ];
    let rows: Vec<_> = lists
        .iter()
        .flat_map(|(role, list)| list.iter().map(|covering_vrp| row(role, covering_vrp)))
        .collect();
    if !rows.is_empty() {
        writeln!(out)?;
        table::print(out, ["PREFIX", "MAX", "ASN", "ROLE", "FROM"], rows)?;
    }
    if vrps.omitted > 0 {
        writeln!(out, "and {} more", vrps.omitted)?;
    }
    Ok(())
}

fn row(role: &str, vrp: &CoveringVrp) -> [String; 5] {
    let story = (vrp.sources.iter().map(attestation))
        .chain(vrp.filtered_by.iter().map(|rule| citation("filtered", rule)))
        .chain(vrp.asserted_by.iter().map(|rule| citation("asserted", rule)));
    [
        vrp.prefix.to_string(),
        vrp.max_length.0.to_string(),
        vrp.asn.0.to_string(),
        if vrp.would_match == Some(true) { format!("{role}, would match") } else { role.into() },
        story.collect::<Vec<_>>().join("; "),
    ]
}

fn attestation(VrpSource { source, ta, expires, expired, roas }: &VrpSource) -> String {
    let mut text = source.clone();
    text.extend(ta.iter().map(|ta| format!(", TA {ta}")));
    text.extend(
        expires.map(|at| format!(", {} {at}", if *expired { "expired" } else { "expires" })),
    );
    text.extend(roas.iter().map(|uri| format!(", ROA {uri}")));
    text
}

fn citation(verb: &str, Citation { file, line, comment, .. }: &Citation) -> String {
    let mut text = format!("{verb} by {file}:{line}");
    text.extend(comment.iter().map(|comment| format!(" ({comment})")));
    text
}
