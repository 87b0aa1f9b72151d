use anyhow::Result;

use super::daemon::Daemon;

#[derive(clap::Args)]
pub struct Args {
    /// The session, as `vrpd sessions` numbers it
    id: u64,
    #[command(flatten)]
    daemon: Daemon,
}

pub fn run(args: Args) -> Result<()> {
    args.daemon.control(&format!("/sessions/{}/disconnect", args.id))
}
