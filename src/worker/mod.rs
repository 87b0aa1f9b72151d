//! What the server's child processes do. They may block, use threads and die.

mod link;
pub mod messages;
mod request;
pub mod slurm;
mod source;
mod upstream;
mod views;
pub mod wire;

use anyhow::{Result, bail};

use crate::config::Location;
use link::Link;
use messages::Command;

/// Runs the job that the server sends first, until the server goes away.
pub fn run() -> Result<()> {
    let mut link = Link::to_server()?;
    let outcome = match link.receive() {
        Command::Follow(job) => match job.source.from.clone() {
            Location::Rtr(url) => upstream::follow(&url, *job, link),
            _ => source::follow(*job, link),
        },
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
