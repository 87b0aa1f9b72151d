use std::io::Write;
use std::net::SocketAddr;

use anyhow::Result;

use super::daemon::Daemon;
use super::layout;
use super::output;
use super::table::or_dash;
use super::view::Target;
use crate::config::Network;
use crate::server::ConnectionEvent;
use crate::view::changes::Point;

#[derive(clap::Args)]
pub struct Args {
    /// Only events with this text in their name, address or reason
    search: Option<String>,
    /// Only routers at this address or within this prefix
    #[arg(long, value_name = "PREFIX")]
    address: Option<Network>,
    /// Only routers of this [[router]] entry
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Only failed logins and refused connections
    #[arg(long)]
    failed: bool,
    /// From a date in UTC, or a duration ago such as 1h
    #[arg(long, value_name = "TIME")]
    since: Option<Point>,
    /// Print JSON, one line for each event
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    daemon: Daemon,
}

pub fn run(args: Args) -> Result<()> {
    let target = Target::new("/connections").with("limit", [u32::MAX]).with("search", args.search);
    let target = target.with("address", args.address).with("name", args.name);
    let target = target.with("failed", [args.failed]).with("since", args.since);
    let events: Vec<ConnectionEvent> = serde_json::from_slice(&args.daemon.ask("GET", &target.0)?)?;
    output::print(|out| {
        events.iter().rev().try_for_each(|event| {
            if args.json {
                return writeln!(out, "{}", serde_json::to_string(event)?);
            }
            let ConnectionEvent { time, transport, text, .. } = event;
            let peer = SocketAddr::new(event.address, event.port);
            let name = or_dash(event.name.as_ref());
            layout::paragraph(out, &format!("{time}  {name}  {transport} {peer}  {text}"))
        })
    })
}
