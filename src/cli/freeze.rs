use anyhow::Result;

use super::view::{Target, TermOptions, ViewOptions};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    term: TermOptions,
    #[command(flatten)]
    view: ViewOptions,
}

pub fn run(args: Args) -> Result<()> {
    args.view.order(args.term.add_to(Target::new("/freeze")))
}
