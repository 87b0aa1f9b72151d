use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use serde_json::json;

use super::from::FromOptions;
use super::output;
use super::view::ViewOptions;
use crate::config::Location;
use crate::format::pipe;
use crate::format::routes::{self, Routes};
use crate::payload::{Announcement, Asn, Dataset, RouteOrigin, Table, Timestamp, Validity};
use crate::store::table_copy::TableCopy;
use crate::view::Texts;
use crate::view::changes::Point;
use crate::words::counted;

/// The worst first.
const VERDICTS: [Validity; 3] = [Validity::Invalid, Validity::NotFound, Validity::Valid];

#[derive(clap::Args)]
#[command(mut_arg("slurm", |arg| arg.help("A SLURM file to add to the view's, or to replace the one of the same name")))]
pub struct Args {
    /// An MRT table dump, a RIS whois dump or lines of PREFIX ASN; - is standard input
    #[arg(long, value_name = "FILE")]
    routes: PathBuf,
    /// What would change if held updates were taken, and a freeze ended
    #[arg(long, conflicts_with_all = ["since", "to", "from"])]
    held: bool,
    /// What has changed since a date in UTC, a duration ago such as 1h, or a serial
    #[arg(long, value_name = "TIME", conflicts_with_all = ["to", "from", "slurm"])]
    since: Option<Point>,
    /// What would change with this file, URL or cache in place of the view's sources
    #[arg(long, value_name = "FROM")]
    to: Option<Location>,
    /// Start from this file, URL or cache, and no daemon
    #[arg(long, value_name = "SOURCE", conflicts_with_all = ["view", "Daemon"])]
    from: Option<Location>,
    /// The origin of routes in an MRT dump that have an empty AS path
    #[arg(long, value_name = "ASN")]
    local_as: Option<Asn>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    view: ViewOptions,
    #[command(flatten)]
    options: FromOptions,
}

/// The verdicts on a list of routes.
struct Report<'a> {
    list: &'a Routes,
    before: Vec<Validity>,
    /// Absent if no change is asked about.
    after: Option<Vec<Validity>>,
}

pub fn run(args: Args) -> Result<()> {
    let (before, after) = tables(&args)?;
    let list =
        read(&args.routes, args.local_as).with_context(|| args.routes.display().to_string())?;
    let validate = |table: Table| Announcement::validate_all(&list.routes, table.vrps());
    let report = Report { list: &list, before: validate(before), after: after.map(validate) };
    output::print(|out| if args.json { report.json(out) } else { report.text(out) })?;
    // A part of the routes must not pass for all of them.
    list.fault()
        .map_or(Ok(()), |fault| bail!("{} was not read whole: {fault}", args.routes.display()))
}

fn read(path: &Path, local_as: Option<Asn>) -> Result<Routes> {
    let file = pipe::open_pipe_or_file(path)?;
    let list = routes::read(file, local_as)?;
    ensure!(!list.routes.is_empty(), "it holds no route");
    Ok(list)
}

/// The table before the change, and after it if there is one.
fn tables(args: &Args) -> Result<(Table, Option<Table>)> {
    let read = |from| {
        let mut data = args.options.read(from)?;
        args.options.expire(&mut data, Timestamp::now());
        anyhow::Ok(Dataset::into_table([data]))
    };
    let present = match &args.from {
        Some(from) => TableCopy::of(read(from)?),
        // Unlike the present table, that of a time may be a withdrawn one.
        None => args.view.copy(args.since.map(|_| Point::Time(Timestamp::now())))?,
    };
    if args.since.is_some() {
        return Ok((args.view.copy(args.since)?.table()?, Some(present.table()?)));
    }
    if !args.held && args.to.is_none() && !args.options.has_slurm() {
        return Ok((present.table()?, None));
    }
    let pending = args.held.then(|| args.view.pending_copy()).transpose()?;
    let next = pending.as_ref().unwrap_or(&present);
    let records = args.to.as_ref().map_or_else(|| Ok(next.records.clone()), read)?;
    let slurm = with_candidates(next.slurm.clone(), args.options.slurm_texts()?)?;
    Ok((present.table()?, Some(next.table_with(records, slurm)?)))
}

/// A candidate replaces the file with the same path, or else the only one with the same name.
fn with_candidates(
    mut slurm: Vec<(String, Texts)>,
    candidates: Texts,
) -> Result<Vec<(String, Texts)>> {
    for (name, _) in &candidates {
        let path = std::path::absolute(name)?;
        let files = slurm.iter().flat_map(|(_, texts)| texts).map(|(own, _)| own).unique();
        let mut alike = files
            .filter(|own| Path::new(own).file_name() == path.file_name())
            .cloned()
            .collect_vec();
        if alike.iter().any(|own| Path::new(own) == path) {
            alike.retain(|own| Path::new(own) == path);
        }
        ensure!(alike.len() <= 1, "{name} could replace {}", alike.join(" or "));
        slurm.iter_mut().for_each(|(_, texts)| texts.retain(|(own, _)| !alike.contains(own)));
    }
    slurm.push((String::new(), candidates));
    Ok(slurm)
}

fn tally(verdicts: &[Validity]) -> BTreeMap<Validity, usize> {
    VERDICTS.map(|verdict| (verdict, verdicts.iter().filter(|&&own| own == verdict).count())).into()
}

impl Report<'_> {
    /// Those that turn invalid first. Without a change, the routes that are invalid.
    fn listed(&self) -> impl Iterator<Item = (&Announcement, Validity, Validity)> {
        let after = self.after.as_ref().unwrap_or(&self.before);
        let all = move || {
            itertools::izip!(&self.list.routes, self.before.iter().copied(), after.iter().copied())
        };
        let is_listed = move |before, after| {
            if self.after.is_some() { before != after } else { after == Validity::Invalid }
        };
        VERDICTS.into_iter().flat_map(move |verdict| {
            all().filter(move |&(_, before, after)| after == verdict && is_listed(before, after))
        })
    }

    fn text(&self, out: &mut impl Write) -> io::Result<()> {
        for (route, before, after) in self.listed() {
            match self.after {
                Some(_) => writeln!(out, "{route} {before} -> {after}")?,
                None => writeln!(out, "{route} {after}")?,
            }
        }
        let Routes { routes, entries, .. } = self.list;
        let prefixes = self.list.prefixes();
        let prefixes = format!("{prefixes} {}", if prefixes == 1 { "prefix" } else { "prefixes" });
        writeln!(
            out,
            "# {} to {prefixes}, from {}",
            counted(routes.len(), "route"),
            counted(*entries, "path")
        )?;
        let show = |verdicts| {
            tally(verdicts).iter().map(|(verdict, count)| format!("{count} {verdict}")).join(", ")
        };
        let Some(after) = &self.after else { return writeln!(out, "# {}", show(&self.before)) };
        writeln!(out, "# before: {}\n# after:  {}", show(&self.before), show(after))?;
        let newly = tally(&self.listed().map(|(.., after)| after).collect_vec());
        writeln!(
            out,
            "# {}",
            VERDICTS.map(|verdict| format!("{} newly {verdict}", newly[&verdict])).join(", ")
        )
    }

    fn json(&self, out: &mut impl Write) -> io::Result<()> {
        let Routes { routes, entries, .. } = self.list;
        let summary = json!({
            "routes": routes.len(),
            "prefixes": self.list.prefixes(),
            "paths": entries,
            "before": tally(&self.before),
            "after": tally(self.after.as_ref().unwrap_or(&self.before)),
            "fault": self.list.fault(),
        });
        let lists =
            if self.after.is_some() { r#""changes":["# } else { r#""changes":[],"invalid":["# };
        write!(out, r#"{{"summary":{summary},{lists}"#)?;
        for (place, (Announcement { prefix, origin }, before, after)) in self.listed().enumerate() {
            let origin = match origin {
                RouteOrigin::As(asn) => json!(asn),
                RouteOrigin::Set(asns) => json!(asns),
            };
            let comma = if place == 0 { "" } else { "," };
            write!(
                out,
                r#"{comma}{{"prefix":"{prefix}","origin":{origin},"before":"{before}","after":"{after}"}}"#
            )?;
        }
        writeln!(out, "]}}")
    }
}
