use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail};

use super::daemon::Daemon;
use super::view::Target;
use crate::server::status::model::Status;

#[derive(clap::Args)]
pub struct Args {
    /// Only list what would change, and who would be disconnected
    #[arg(long)]
    dry_run: bool,
    /// Go on although a key file has a bad line or no key, or a TAL or a new source has a fault
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    daemon: Daemon,
}

pub fn run(Args { dry_run, force, daemon }: Args) -> Result<()> {
    if let Some(named) = &daemon.config {
        let status: Status = serde_json::from_slice(&daemon.ask("GET", "/status?brief")?)?;
        let identity = |path: &Path| fs::metadata(path).ok().map(|meta| (meta.dev(), meta.ino()));
        let named_shown = named.display();
        match status.config_file {
            Some(own) if identity(Path::new(&own)) == identity(named) => {}
            Some(own) => bail!(
                "the daemon reads {own}, and not {named_shown}; copy it there, or restart the daemon with it"
            ),
            None if status.is_from_flags => bail!(
                "the daemon was started with flags, and does not read {named_shown}; restart it with --config"
            ),
            // An earlier release does not say.
            None => {}
        }
    }
    // An earlier release must refuse a dry run, and not take it for a reload.
    let route = if dry_run { "/reload/dry-run" } else { "/reload" };
    daemon.control(&Target::new(route).with("force", [force]).0)
}
