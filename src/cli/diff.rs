use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::{Map, json};

use super::dump::Selection;
use super::from::{FromOptions, note};
use super::output;
use super::view::ViewOptions;
use crate::config::Location;
use crate::format::Format;
use crate::format::write::changes::Changes;
use crate::logging::printable;
use crate::payload::{Dataset, Diff, Table, Timestamp};
use crate::rtr::Content;
use crate::slurm::Exceptions;
use crate::view::changes::Point;

const DIFFERENT: u8 = 1;
const TROUBLE: u8 = 2;

#[derive(clap::Args)]
pub struct Args {
    /// A file, an http(s):// URL, or a cache at tcp://, ssh:// or tls://; what only it has is
    /// marked -
    #[arg(required_unless_present = "at")]
    a: Option<Location>,
    /// Another; what only it has is marked +
    #[arg(required_unless_present = "at", conflicts_with_all = ["at", "view", "Daemon"])]
    b: Option<Location>,
    /// Compare the running daemon's table as of this date in UTC, duration ago or serial with its
    /// present one, or with the one source that is given
    #[arg(long, visible_alias = "since", value_name = "TIME")]
    at: Option<Point>,
    /// With --at, compare with its table of this time
    #[arg(long, value_name = "TIME", requires = "at", conflicts_with = "a")]
    until: Option<Point>,
    #[command(flatten)]
    view: ViewOptions,
    /// What A holds, in place of --input-format
    #[arg(long, value_name = "FORMAT", value_enum)]
    format_a: Option<Format>,
    /// What B holds, in place of --input-format
    #[arg(long, value_name = "FORMAT", value_enum)]
    format_b: Option<Format>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print only the summary of what differs
    #[arg(short = 'q', long, conflicts_with = "json")]
    brief: bool,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    options: FromOptions,
}

/// One of the two tables.
struct Side {
    name: String,
    table: Table,
    carries: Content,
    /// Why it may not carry everything.
    limit: String,
}

pub fn run(args: Args) -> ExitCode {
    match compare(&args) {
        Ok(diff) if diff.is_empty() => ExitCode::SUCCESS,
        Ok(_) => DIFFERENT.into(),
        Err(error) => {
            note(&format!("{error:#}"));
            TROUBLE.into()
        }
    }
}

fn compare(args: &Args) -> Result<Diff> {
    // One moment for both, or a record could expire between the readings.
    let (exceptions, now) = (args.options.exceptions()?, Timestamp::now());
    let side = |from: Option<&Location>, at, format| match from {
        Some(from) => read(args, from, format, &exceptions, now),
        None => recall(args, at, &exceptions),
    };
    let sources = if args.at.is_some() {
        [None, args.a.as_ref()]
    } else {
        [args.a.as_ref(), args.b.as_ref()]
    };
    let sides =
        [side(sources[0], args.at, args.format_a)?, side(sources[1], args.until, args.format_b)?];
    let lacking = |carries: fn(Content) -> bool| sides.iter().find(|side| !carries(side.carries));
    let (no_keys, no_aspas) = (lacking(|has| has.router_keys), lacking(|has| has.aspas));
    let [a, b] = [&sides[0].table, &sides[1].table];
    let mut uncompared = Vec::new();
    for (lacking, member, kind, count) in [
        (no_keys, "bgpsec_keys", "router keys", a.keys().len().max(b.keys().len())),
        (no_aspas, "aspas", "ASPAs", a.aspas().len().max(b.aspas().len())),
    ] {
        if let Some(side) = lacking.filter(|_| count > 0) {
            note(&format!("{count} {kind} are not compared: {}", side.limit));
            uncompared.push(member);
        }
    }
    let comparable = |table: Table| {
        let (vrps, mut keys, mut aspas) = table.into_parts();
        keys.retain(|_| no_keys.is_none());
        aspas.retain(|_| no_aspas.is_none());
        Table::new(vrps, keys, aspas)
    };
    let Diff { added, removed } = a.diff(b);
    let diff = Diff { added: comparable(added), removed: comparable(removed) };

    let changes = Changes { diff: &diff, is_blind: false };
    let printed = output::print(|out| {
        if args.json {
            return changes.json(out, Map::from_iter([("not_compared".into(), json!(uncompared))]));
        }
        if !args.brief {
            changes.text(out)?;
        }
        for (side, only) in sides.iter().zip([&diff.removed, &diff.added]) {
            if !only.is_empty() {
                writeln!(out, "# only in {}: {}", printable(&side.name), only.counts())?;
            }
        }
        Ok(())
    });
    // A reader that has seen enough does not change the verdict.
    printed.or_else(|error| if super::is_closed_pipe(&error) { Ok(()) } else { Err(error) })?;
    Ok(diff)
}

/// A table of the running daemon.
fn recall(args: &Args, at: Option<Point>, exceptions: &Exceptions) -> Result<Side> {
    let copy = args.view.copy(at)?;
    let table = args.selection.of(exceptions.apply(copy.table()?));
    Ok(Side {
        name: format!("serial {}", copy.serial),
        table,
        carries: Content::ALL,
        limit: String::new(),
    })
}

fn read(
    args: &Args,
    from: &Location,
    format: Option<Format>,
    exceptions: &Exceptions,
    now: Timestamp,
) -> Result<Side> {
    let mut options = args.options.clone();
    options.input_format = format.unwrap_or(options.input_format);
    let (mut data, position) = options.read_with_position(from)?;
    let (carries, limit) = match position {
        Some(at) => {
            (Content::ALL.within(at.version), format!("{from} speaks version {}", at.version))
        }
        None => {
            let router_keys = data.lists.keys || !data.keys.is_empty();
            let aspas = data.lists.aspas || !data.aspas.is_empty();
            (Content { router_keys, aspas }, format!("{from} has no place for them"))
        }
    };
    args.options.expire(&mut data, now);
    let table = exceptions.apply(Dataset::into_table([data]));
    Ok(Side { name: from.to_string(), table: args.selection.of(table), carries, limit })
}
