//! A worker that answers the server's questions, one after another.

use anyhow::{Result, bail};

use super::link::{HEARTBEAT, Link, report};
use super::messages::{Answer, Command, Report, RequestId, WorkerRequest};
use super::reload;
use crate::confine::{Policy, Role};
use crate::transport::ssh;

pub fn answer_all(id: RequestId, first: WorkerRequest, mut link: Link) -> Result<()> {
    if let WorkerRequest::Verify { .. } = first {
        Policy::new(Role::Offline).enforce();
    }
    let mut command = Some(Command::Ask(id, Box::new(first)));
    loop {
        if let Some(Command::Ask(id, request)) = command {
            report(&Report::Answer(id, run(*request).map_err(|error| format!("{error:#}"))));
            report(&Report::Alive(Default::default()));
        }
        command = link.wait(HEARTBEAT, None);
    }
}

fn run(request: WorkerRequest) -> Result<Answer> {
    match request {
        WorkerRequest::Verify { password, hashes } => {
            let place = hashes.iter().position(|hash| ssh::password::verify(&password.0, &hash.0));
            Answer::new(place, None)
        }
        WorkerRequest::Load(job) => reload::load(job),
        _ => bail!("this worker has no tables"),
    }
}
