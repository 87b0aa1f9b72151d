//! The routes that act on the server.

use std::time::{Duration, Instant};

use super::answer::Answer;
use super::http::{Request, Response};
use super::model::{Outcome, Status};
use super::{Server, report};
use crate::config::Span;
use crate::logging::counted;

/// How long the answer to a reload waits for the tables to follow it.
const SETTLE: Duration = Duration::from_secs(5);

pub fn refresh(server: &mut Server, force: bool) -> Answer {
    log::info!(
        "refreshing all sources on request{}",
        if force { ", held updates included" } else { "" }
    );
    server.pipeline.refresh(force);
    Answer::Later(Box::new(|server| {
        server.pipeline.is_idle().then(|| {
            let status = Status { last_reload: None, ..report::status(server) };
            let sources = status.sources.iter().map(|source| {
                format!("source {}: {}, {}", source.name, source.state, source.counts)
            });
            let views =
                status.views.iter().map(|view| match view.serial.filter(|_| view.has_table) {
                    Some(serial) => format!("view {}: serial {serial}, {}", view.name, view.counts),
                    None => format!("view {}: no data", view.name),
                });
            Response::json(
                200,
                &Outcome {
                    done: sources.chain(views).collect(),
                    warnings: status.notices(),
                    problems: status.problems(),
                },
            )
        })
    }))
}

pub fn reload(server: &mut Server) -> Answer {
    let (pending_result, mut applied) = (server.start_reload(), None);
    Answer::Later(Box::new(move |server| {
        match pending_result.take() {
            Some(Err(cause)) => return Some(Response::error(400, &cause)),
            Some(Ok(outcome)) => applied = Some((outcome, Instant::now() + SETTLE)),
            None => {}
        }
        let (mut outcome, _) =
            applied.take_if(|(_, end)| server.pipeline.is_idle() || Instant::now() >= *end)?;
        outcome
            .done
            .push(format!("reloaded, keeping {}", counted(server.sessions.len(), "session")));
        outcome.warnings.extend(report::status(server).problems());
        Some(Response::json(200, &outcome))
    }))
}

pub fn stop(server: &mut Server, flush: bool) -> Response {
    Response::json(200, &Outcome { done: vec![server.begin_stop(flush)], ..Outcome::default() })
}

pub fn drain(request: &Request, server: &mut Server) -> Result<Answer, Response> {
    if request.has_flag("cancel") {
        let drain = server.drain.as_mut();
        drain.ok_or_else(|| Response::error(400, "the daemon is not draining"))?.is_cancelled =
            true;
        return Ok(reload(server));
    }
    let done = vec![server.begin_drain(request.parsed("over")?.map(|Span(over)| over))];
    Ok(Answer::Now(Response::json(200, &Outcome { done, ..Outcome::default() })))
}

pub fn disconnect(server: &mut Server, id: &str) -> Response {
    let (wanted, mut done) = (id.parse().ok(), Vec::new());
    server.sessions.end_where(|session| {
        (Some(session.id) == wanted).then(|| {
            done.push(format!("disconnected {session}"));
            "at the operator's request".into()
        })
    });
    match done.is_empty() {
        true => {
            Response::error(404, &format!("there is no session {id}; `vrpd sessions` lists them"))
        }
        false => Response::json(200, &Outcome { done, ..Outcome::default() }),
    }
}
