use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use serde_json::{Map, json};

use super::dump::Selection;
use super::from::{FromOptions, note};
use super::output;
use crate::config::Location;
use crate::format::Format;
use crate::format::write::changes::Changes;
use crate::logging::printable;
use crate::payload::{Dataset, Diff, Table, Timestamp};
use crate::rtr::Content;
use crate::slurm::Exceptions;

const DIFFERENT: u8 = 1;
const TROUBLE: u8 = 2;

#[derive(clap::Args)]
pub struct Args {
    /// A file, an http(s):// URL, or a cache at tcp://, ssh:// or tls://; what only it has is
    /// marked -
    a: Location,
    /// Another; what only it has is marked +
    b: Location,
    /// What A holds, in place of --input-format
    #[arg(long, value_name = "FORMAT", value_enum)]
    format_a: Option<Format>,
    /// What B holds, in place of --input-format
    #[arg(long, value_name = "FORMAT", value_enum)]
    format_b: Option<Format>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print only the counts
    #[arg(short = 'q', long, conflicts_with = "json")]
    brief: bool,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    options: FromOptions,
}

struct Side {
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
    let sides = [
        read(args, &args.a, args.format_a, &exceptions, now)?,
        read(args, &args.b, args.format_b, &exceptions, now)?,
    ];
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
        for (from, only) in [(&args.a, &diff.removed), (&args.b, &diff.added)] {
            if !only.is_empty() {
                writeln!(out, "# only in {}: {}", printable(&from.to_string()), only.counts())?;
            }
        }
        Ok(())
    });
    // A reader that has seen enough does not change the verdict.
    printed.or_else(|error| if super::is_closed_pipe(&error) { Ok(()) } else { Err(error) })?;
    Ok(diff)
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
    Ok(Side { table: args.selection.of(table), carries, limit })
}
