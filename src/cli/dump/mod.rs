mod follow;
mod selection;

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::from::{FromOptions, note};
use super::output::OutputOptions;
use super::view::ViewOptions;
use crate::config::Location;
use crate::payload::{Dataset, Table, Timestamp};
use crate::rtr::router::Position;
use crate::view::changes::Point;
pub use selection::Selection;

#[derive(clap::Args)]
pub struct Args {
    /// A file, an http(s):// URL, or a cache at tcp://, ssh:// or tls://
    #[arg(required_unless_present = "at", conflicts_with_all = ["at", "view", "Daemon"])]
    from: Option<Location>,
    /// Print the running daemon's table as of a date in UTC, a duration ago, a serial, or now
    #[arg(long, value_name = "TIME", conflicts_with_all = ["follow", "serial"])]
    at: Option<Point>,
    #[command(flatten)]
    view: ViewOptions,
    #[command(flatten)]
    output: OutputOptions,
    /// Print the table as additions, then each change as it comes
    #[arg(long, conflicts_with = "format")]
    follow: bool,
    /// Ask a cache what has changed since this serial
    #[arg(long, value_name = "N", conflicts_with_all = ["format", "slurm"])]
    serial: Option<u32>,
    /// The session ID of that serial [default: the current one, learnt from a full load]
    #[arg(long, value_name = "ID", requires = "serial")]
    session: Option<u16>,
    /// With --follow or --serial, print each update as a line of JSON
    #[arg(long, conflicts_with = "format")]
    json: bool,
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    options: FromOptions,
}

pub fn run(args: Args) -> Result<()> {
    if let Some(from) = args.from.as_ref().filter(|_| args.follow || args.serial.is_some()) {
        return follow::run(from, &args);
    }
    let exceptions = args.options.exceptions()?;
    let (mut data, metadata) = match &args.from {
        Some(from) => {
            args.options.read_with_position(from).map(|(data, at)| (data, members(at)))?
        }
        None => {
            let copy = args.view.copy(args.at)?;
            if copy.records.is_empty() {
                note(&format!("serial {} has no records", copy.serial));
            }
            let data = Dataset {
                generated: Some(copy.time),
                ..Dataset::of(&copy.table()?, Default::default())
            };
            (data, Map::from_iter([("serial".into(), json!(copy.serial))]))
        }
    };
    args.options.expire(&mut data, Timestamp::now());
    if args.options.has_slurm() {
        let table = exceptions.apply(Dataset::into_table([data.clone()]));
        let asserted = exceptions.apply(Table::default());
        data = Dataset { generated: data.generated, ..table.annotate(&[data], &asserted) };
    }
    args.selection.narrow(&mut data);
    data.generated.get_or_insert_with(Timestamp::now);
    args.output.print(&data, metadata, &args.selection.asn)
}

fn members(position: Option<Position>) -> Map<String, Value> {
    let members = position.into_iter().flat_map(|Position { version, session, serial }| {
        [("version", json!(version)), ("session", json!(session)), ("serial", json!(serial))]
    });
    members.map(|(name, value)| (name.into(), value)).collect()
}
