use anyhow::Result;

use super::daemon::Daemon;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    daemon: Daemon,
    /// Send version 2 routers Cache Shutdown, so that they drop this cache's data at once
    #[arg(long)]
    flush: bool,
}

pub fn run(args: Args) -> Result<()> {
    args.daemon.control(if args.flush { "/stop?flush=true" } else { "/stop" })?;
    args.daemon.wait_until_gone()
}
