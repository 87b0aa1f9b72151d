use anyhow::Result;

use super::daemon::Daemon;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
}

pub fn run(args: Args) -> Result<()> {
    args.daemon.control("/reload")
}
