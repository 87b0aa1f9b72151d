use anyhow::Result;

use super::view::{Target, TermOptions, ViewOptions};
use crate::view::changes::Point;

#[derive(clap::Args)]
pub struct Args {
    /// A date in UTC, a duration ago such as 1h, or a serial
    time: Point,
    #[command(flatten)]
    term: TermOptions,
    #[command(flatten)]
    view: ViewOptions,
}

pub fn run(args: Args) -> Result<()> {
    args.view.order(args.term.add_to(Target::new("/rollback").with("to", [args.time])))
}
