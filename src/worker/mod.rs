//! What the server's child processes do. They may block, use threads and die.

mod link;
mod log_copy;
pub mod messages;
pub mod policy;
mod reload;
mod request;
#[cfg(feature = "rpki")]
mod rpki;
pub mod slurm;
mod source;
mod upstream;
mod views;

use anyhow::{Result, bail};

use crate::config::Location;
use crate::confine::opener;
use link::Link;
use messages::Command;

/// Heavy work yields to the server, which answers routers, when they compete for a core.
const NICENESS: i32 = 5;

/// Runs the job that the server sends first, until the server goes away.
pub fn run() -> Result<()> {
    let mut link = Link::to_server()?;
    let job = link.receive();
    if let Command::Follow(_) | Command::Update(_) | Command::Ask(..) = job {
        let _ = rustix::process::nice(NICENESS);
    }
    let outcome = match job {
        Command::Follow(job) => {
            opener::connect(job.opener.clone());
            let enforced = policy::of_source(&job).enforce();
            match job.source.from.clone() {
                Location::Rtr(url) => upstream::follow(&url, *job, link),
                #[cfg(feature = "rpki")]
                Location::Rpki => rpki::follow(*job, link, &enforced),
                _ => source::follow(*job, link, &enforced),
            }
        }
        Command::Open(grants) => {
            policy::of_opener().enforce();
            loop {
                grants.answer(link.receive());
            }
        }
        Command::CopyLog(pipe) => log_copy::copy(pipe),
        Command::Update(update) => views::maintain(*update, link),
        Command::Ask(id, request) => request::answer_all(id, *request, link),
        _ => bail!("the first message is not a job"),
    };
    // The server's log is the one that is read.
    outcome.or_else(|error| {
        log::error!("{error:#}");
        std::process::exit(1)
    })
}
