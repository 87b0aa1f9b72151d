use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::daemon::Daemon;
use super::view::Target;
use crate::config::Span;
use crate::server::status::model::Status;

const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// How long closing all sessions takes [default: 100ms each, and at most 30s]
    #[arg(long, value_name = "DURATION")]
    over: Option<Span>,
    /// Return only when no session is left
    #[arg(long)]
    wait: bool,
    /// Likewise, and then stop the daemon
    #[arg(long)]
    stop: bool,
    /// End a drain: read the configuration, and listen again
    #[arg(long, conflicts_with_all = ["over", "wait", "stop"])]
    cancel: bool,
    #[command(flatten)]
    daemon: Daemon,
}

pub fn run(Args { over, wait, stop, cancel, daemon }: Args) -> Result<()> {
    daemon.control(&Target::new("/drain").with("over", over).with("cancel", [cancel]).0)?;
    if !wait && !stop {
        return Ok(());
    }
    loop {
        let status: Status = serde_json::from_slice(&daemon.ask("GET", "/status")?)?;
        anyhow::ensure!(status.is_draining, "the drain was cancelled");
        if status.sessions == 0 {
            break;
        }
        thread::sleep(POLL_INTERVAL);
    }
    if stop {
        daemon.control("/stop")?;
        daemon.wait_until_gone()?;
    }
    Ok(())
}
