use anyhow::Result;

use super::view::{Target, ViewOptions};

#[derive(clap::Args)]
pub struct Args {
    /// Why, for the log
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
    #[command(flatten)]
    view: ViewOptions,
}

pub fn run(args: Args) -> Result<()> {
    args.view.order(Target::new("/resume").with("comment", args.comment))
}
