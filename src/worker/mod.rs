//! What the server's child processes do. They may block, use threads and die.

pub mod exceptions;
mod export;
mod link;
mod lookup;
pub mod messages;
mod request;
mod served;
mod source;
mod view;

use anyhow::Result;

use link::Link;
use messages::Command;

/// Runs the job that the server sends first, until the server goes away.
pub fn run() -> Result<()> {
    let mut link = Link::to_server()?;
    match link.first()? {
        Command::Follow(job) => source::follow(*job, link),
        Command::Build(job) => view::maintain(*job, link),
        Command::Ask(request) => request::answer_all(*request, link),
        _ => anyhow::bail!("the first message is not a job"),
    }
}
