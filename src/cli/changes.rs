use std::io::Write;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use ipnet::IpNet;

use super::from::note;
use super::layout;
use super::output;
use super::view::{Target, ViewOptions};
use crate::payload::{Asn, parse_prefix_or_address};
use crate::view::changes::{ChangeList, Point};

const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Args {
    /// From a date in UTC, a duration ago such as 1h, or after a serial [default: the start]
    #[arg(long, value_name = "TIME")]
    since: Option<Point>,
    /// Up to such a time
    #[arg(long, value_name = "TIME", conflicts_with = "follow")]
    until: Option<Point>,
    /// Only the VRPs that cover this prefix or lie within it; may be repeated
    #[arg(long, value_delimiter = ',', value_parser = parse_prefix_or_address)]
    prefix: Vec<IpNet>,
    /// Only the records that name this AS; may be repeated
    #[arg(long, value_delimiter = ',')]
    asn: Vec<Asn>,
    /// Go on to print each change as it comes
    #[arg(long)]
    follow: bool,
    /// Print JSON, one line for each change
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    view: ViewOptions,
}

pub fn run(args: Args) -> Result<()> {
    let target = Target::new("/changes").with("limit", [u32::MAX]).with("until", args.until);
    let target = target.with("prefix", &args.prefix).with("asn", &args.asn);
    let mut list: ChangeList = args.view.get(target.clone().with("since", args.since))?;
    if list.changes.is_empty() && !args.follow {
        note("no such change");
    }
    loop {
        list.starts.iter().for_each(|start| note(&format!("the history starts at {start}")));
        if list.omitted > 0 {
            note(&format!(
                "{} earlier changes are left out; ask for them with --until",
                list.omitted
            ));
        }
        output::print(|out| {
            list.changes.iter().try_for_each(|change| match args.json {
                true => writeln!(out, "{}", serde_json::to_string(change)?),
                false => {
                    layout::paragraph(out, &format!("{}  {}  {change}", change.time, change.serial))
                }
            })
        })?;
        if !args.follow {
            return Ok(());
        }
        thread::sleep(POLL_INTERVAL);
        list = args.view.get(target.clone().with("since", list.serial))?;
    }
}
