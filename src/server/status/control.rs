//! The routes that act on the server.

use std::time::{Duration, Instant};

use super::answer::Answer;
use super::http::{Request, Response};
use super::model::{Outcome, Status};
use super::{Command, Context, report};
use crate::config::Span;
use crate::server::pending_result::PendingResult;
use crate::words::counted;
use crate::worker::messages::ReloadOptions;

/// How long the answer to a reload waits for the tables to follow it.
const SETTLE: Duration = Duration::from_secs(5);

pub fn refresh(context: &mut Context, force: bool) -> Answer {
    log::info!(
        "refreshing all sources on request{}",
        if force { ", held updates included" } else { "" }
    );
    let begun = context.order(|begun| Command::Refresh { force, begun });
    let mut has_begun = false;
    Answer::Later(Box::new(move |context| {
        has_begun |= begun.take().is_some();
        (has_begun && context.state.is_idle).then(|| {
            let status = Status { last_reload: None, ..report::status(&context.state) };
            let sources = status.sources.iter().map(|source| {
                format!("source {}: {}, {}", source.name, source.state, source.counts)
            });
            let views =
                status.views.iter().map(|view| match view.serial.filter(|_| view.has_table) {
                    Some(serial) => format!("view {}: serial {serial}, {}", view.name, view.counts),
                    None => format!("view {}: no data", view.name),
                });
            let watched = status.views.iter().flat_map(|view| view.watch_notices());
            Response::json(
                200,
                &Outcome {
                    done: sources.chain(views).collect(),
                    warnings: status
                        .notices()
                        .into_iter()
                        .chain(watched.map(|(_, text)| text))
                        .collect(),
                    problems: status.problems(),
                },
            )
        })
    }))
}

pub fn reload(request: &Request, context: &mut Context, is_dry_run: bool) -> Answer {
    let options = ReloadOptions { is_forced: request.has_flag("force"), is_dry_run };
    let outcome = context.order(|outcome| Command::Reload(options, outcome));
    if is_dry_run { when_done(outcome) } else { when_reloaded(outcome) }
}

/// Answers once the tables have followed it.
fn when_reloaded(pending_result: PendingResult<Outcome>) -> Answer {
    let mut applied = None;
    Answer::Later(Box::new(move |context| {
        match pending_result.take() {
            Some(Err(cause)) => return Some(Response::error(400, &cause)),
            Some(Ok(outcome)) => applied = Some((outcome, Instant::now() + SETTLE)),
            None => {}
        }
        let (mut outcome, _) =
            applied.take_if(|(_, end)| context.state.is_idle || Instant::now() >= *end)?;
        outcome.done.push(format!(
            "reloaded, keeping {}",
            counted(context.state.sessions.len(), "session")
        ));
        outcome.warnings.extend(report::status(&context.state).problems());
        Some(Response::json(200, &outcome))
    }))
}

pub fn stop(context: &mut Context, flush: bool) -> Answer {
    when_done(context.order(|outcome| Command::Stop { flush, outcome }))
}

pub fn drain(request: &Request, context: &mut Context) -> Result<Answer, Response> {
    if !request.has_flag("cancel") {
        let over = request.parsed("over")?.map(|Span(over)| over);
        return Ok(when_done(context.order(|outcome| Command::Drain(over, outcome))));
    }
    if !context.state.is_draining {
        return Err(Response::error(400, "the daemon is not draining"));
    }
    Ok(when_reloaded(context.order(Command::CancelDrain)))
}

fn when_done(outcome: PendingResult<Outcome>) -> Answer {
    Answer::Later(Box::new(move |_| {
        Some(match outcome.take()? {
            Ok(outcome) => Response::json(200, &outcome),
            Err(cause) => Response::error(400, &cause),
        })
    }))
}

pub fn disconnect(context: &mut Context, id: &str) -> Response {
    let wanted = id.parse().ok();
    let Some(session) = context.state.sessions.iter().find(|own| Some(own.id) == wanted) else {
        return Response::error(
            404,
            &format!("there is no session {id}; `vrpd sessions` lists them"),
        );
    };
    let done = vec![format!("disconnected {session}")];
    context.commands.push(Command::Disconnect(session.id));
    Response::json(200, &Outcome { done, ..Outcome::default() })
}
