use anyhow::Result;

use super::daemon::Daemon;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    /// Also take any update that the shrink guard holds
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args) -> Result<()> {
    args.daemon.control(if args.force { "/refresh?force=true" } else { "/refresh" })
}
