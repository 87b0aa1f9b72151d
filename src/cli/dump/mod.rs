mod follow;
mod selection;

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::from::FromOptions;
use super::output::OutputOptions;
use crate::config::Location;
use crate::payload::{Dataset, Table, Timestamp};
use crate::rtr::router::Position;
pub use selection::Selection;

#[derive(clap::Args)]
pub struct Args {
    /// A file, an http(s):// URL, or a cache at tcp://, ssh:// or tls://
    from: Location,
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
    if args.follow || args.serial.is_some() {
        return follow::run(&args);
    }
    let exceptions = args.options.exceptions()?;
    let (mut data, position) = args.options.read_with_position(&args.from)?;
    args.options.expire(&mut data, Timestamp::now());
    if args.options.has_slurm() {
        let table = exceptions.apply(Dataset::into_table([data.clone()]));
        let asserted = exceptions.apply(Table::default());
        data = Dataset { generated: data.generated, ..table.annotate(&[data], &asserted) };
    }
    args.selection.narrow(&mut data);
    data.generated.get_or_insert_with(Timestamp::now);
    args.output.print(&data, members(position), &args.selection.asn)
}

fn members(position: Option<Position>) -> Map<String, Value> {
    let members = position.into_iter().flat_map(|Position { version, session, serial }| {
        [("version", json!(version)), ("session", json!(session)), ("serial", json!(serial))]
    });
    members.map(|(name, value)| (name.into(), value)).collect()
}
