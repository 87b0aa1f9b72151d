mod print;

use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use itertools::Itertools;
use serde_json::json;

use super::from::{FromOptions, note};
use super::view::{Target, ViewOptions};
use crate::config::{Location, Source};
use crate::payload::as_path::{self, Role};
use crate::payload::{Asn, Now, Table, parse_prefix_or_address};
use crate::view::changes::{Point, Selection};
use crate::view::lookup::RouteValidator;
use crate::view::validity::{Basis, MAX_ROUTES, Many, One, RecordList, Route};
use crate::view::{Data, Event, Machine, Origin, Settings, SlurmOutcome, State};
use crate::words::counted;

const MAX_LINE_LEN: usize = 1024;

#[derive(clap::Args)]
#[command(mut_group("FromOptions", |group| group.requires("from").conflicts_with_all(["view", "Daemon"])))]
pub struct Args {
    /// A prefix or an address; without one, lines of `PREFIX ASN` are read from standard input
    #[arg(value_parser = parse_prefix_or_address)]
    prefix: Option<IpNet>,
    /// The route's origin; without one, the covering VRPs are listed
    asn: Option<Asn>,
    /// Print JSON, one line for each route
    #[arg(long)]
    json: bool,
    /// List all records of this AS
    #[arg(long = "asn", value_name = "ASN", conflicts_with_all = ["prefix", "path"])]
    records_of: Option<Asn>,
    /// Verify this AS path against the ASPAs; the neighbour is first, and the origin last
    #[arg(long, value_name = "\"A B C\"", requires = "role", conflicts_with = "prefix")]
    path: Option<String>,
    /// What the neighbour that sent the path is to you
    #[arg(long, value_enum, requires = "path")]
    role: Option<Role>,
    /// Answer as of a date in UTC, a duration ago such as 1h, or a serial
    #[arg(long, value_name = "TIME", conflicts_with = "from")]
    at: Option<Point>,
    #[command(flatten)]
    view: ViewOptions,
    /// Consult this file, URL or cache, and no daemon
    #[arg(long, value_name = "SOURCE", conflicts_with_all = ["view", "Daemon"])]
    from: Option<Location>,
    #[command(flatten)]
    options: FromOptions,
}

/// What knows the table.
enum Backend<'a> {
    Daemon(&'a ViewOptions, Option<Point>),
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
            Backend::Daemon(view, at) => {
                let spell = |route: &Route| match route.origin() {
                    Some(origin) => format!("{}/{}", origin.0, route.prefix),
                    None => route.prefix.to_string(),
                };
                let list = routes.iter().map(spell).join(",");
                view.get(
                    Target(format!("/api/v1/validity?brief={is_brief}&routes={list}"))
                        .with("at", at),
                )
            }
        }
    }

    fn explain(&self, route: Route) -> Result<One> {
        match self {
            Backend::Source(validator) => Ok(One {
                validated_route: validator.explain(route),
                basis: validator.basis.clone(),
            }),
            Backend::Daemon(view, at) => {
                let target = Target::new("/validity?history").with("prefix", [route.prefix]);
                view.get(target.with("asn", route.origin()).with("at", at))
            }
        }
    }

    fn records(&self, asn: Asn) -> Result<RecordList> {
        match self {
            Backend::Source(validator) => {
                Ok(validator.records(&Selection { prefixes: vec![], asns: vec![asn] }))
            }
            Backend::Daemon(view, at) => {
                view.get(Target::new("/api/v1/records").with("asn", [asn]).with("at", at))
            }
        }
    }

    /// It has at least the ASPAs.
    fn table(&self) -> Result<Table> {
        match self {
            Backend::Source(validator) => Ok(validator.inputs.keys_and_aspas()),
            Backend::Daemon(view, at) => view.copy(*at)?.table(),
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let backend = match &args.from {
        Some(from) => Backend::Source(validator_of(from, &args.options)?.into()),
        None => Backend::Daemon(&args.view, args.at),
    };
    let out = &mut io::BufWriter::new(io::stdout().lock());
    if let Some((path, role)) = args.path.as_ref().zip(args.role) {
        let hops = as_path::hops(&parse_path(path)?, &backend.table()?);
        let verdict = as_path::verify(&hops, role);
        let value = json!({"state": verdict, "hops": hops});
        if args.json { print::json(out, &value)? } else { print::path(out, verdict, &hops)? }
    } else if let Some(asn) = args.records_of {
        let list = backend.records(asn)?;
        if args.json { print::json(out, &list)? } else { print::records(out, &list)? }
    } else if let Some(prefix) = args.prefix {
        let answer = backend.explain(Route::new(prefix, args.asn))?;
        if args.json {
            print::json(out, &answer)?
        } else {
            print::explain(out, &answer.validated_route)?
        }
    } else {
        bulk(&backend, args.json, out)?;
    }
    Ok(out.flush()?)
}

fn parse_path(text: &str) -> Result<Vec<Asn>> {
    ensure!(!text.contains('{'), "a path with an AS_SET is always invalid");
    let words = text.split([' ', ',', '\t']).filter(|word| !word.is_empty());
    let path: Vec<_> =
        words.map(|word| word.parse().with_context(|| word.to_owned())).try_collect()?;
    ensure!(!path.is_empty(), "an empty path is always invalid");
    Ok(path)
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
    Ok(RouteValidator::new(Basis { generated, view: None, serial: None }, inputs))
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
                    print::json(out, &answer)?
                } else {
                    print::line(out, &answer.validated_route)?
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
            parse_prefix_or_address(first).with_context(|| first.to_owned())?,
            Some(second.parse().with_context(|| second.to_owned())?),
        ))),
        _ => bail!("{}: expected PREFIX ASN", text.trim()),
    }
}
