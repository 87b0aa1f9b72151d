//! The routes whose answers a worker writes into a file: `/changes`, `/api/v1/records` and
//! `/table`.

use std::rc::Rc;

use super::Context;
use super::answer::{self, Answer};
use super::http::{Body, JSON, Request, Response};
use crate::config::Span;
use crate::server::pending_result::PendingResult;
use crate::server::running_view::Export;
use crate::server::supervisor::WithFile;
use crate::view::changes::ChangesQuery;
use crate::worker::messages::{HistoryRequest, Which, WorkerRequest};

const DEFAULT_PERIOD: Span = Span::secs(24 * 3600);
const DEFAULT_LIMIT: usize = 10_000;
/// The changes in one answer, over TCP and on the Unix socket.
const MAX_LIMITS: [usize; 2] = [100_000, 5_000_000];

/// What a worker answers with: a file, or the reason why it refuses.
pub type Reply = PendingResult<WithFile<Option<String>>>;

pub fn changes(request: &Request, context: &mut Context) -> Result<Answer, Response> {
    let most = MAX_LIMITS[usize::from(request.caller.is_some())];
    let query = ChangesQuery {
        since: request.parsed("since")?,
        until: request.parsed("until")?,
        selection: request.selection()?,
        limit: request.parsed("limit")?.unwrap_or(DEFAULT_LIMIT).min(most),
    };
    ask(HistoryRequest::Changes(query), JSON, request, context)
}

pub fn activity(request: &Request, context: &mut Context) -> Result<Answer, Response> {
    let Span(period) = request.parsed("period")?.unwrap_or(DEFAULT_PERIOD);
    ask(HistoryRequest::Activity(period), JSON, request, context)
}

pub fn records(request: &Request, context: &mut Context) -> Result<Answer, Response> {
    let selection = request.selection()?;
    if selection == Default::default() {
        return Err(Response::error(400, "ask for /api/v1/records?asn=ASN, or ?prefix=PREFIX"));
    }
    ask(HistoryRequest::Records { selection, at: request.parsed("at")? }, JSON, request, context)
}

/// For vrpd's own commands. It has the text of the SLURM files.
pub fn table(request: &Request, context: &mut Context) -> Result<Answer, Response> {
    request
        .caller
        .ok_or_else(|| Response::error(403, "this is only offered on the Unix socket"))?;
    let which = match request.parsed("at")? {
        Some(point) => Which::Past(point),
        None if request.has_flag("pending") => Which::Pending,
        None => Which::Present,
    };
    ask(HistoryRequest::Copy(which), "application/octet-stream", request, context)
}

fn ask(
    question: HistoryRequest,
    content_type: &'static str,
    request: &Request,
    context: &mut Context,
) -> Result<Answer, Response> {
    let view = answer::view_name(request, &context.state)?;
    let reply = context.ask(WorkerRequest::History(view, question));
    Ok(Answer::Later(Box::new(move |_| respond(&reply, content_type))))
}

/// Nothing until the worker has answered.
pub fn respond(reply: &Reply, content_type: &str) -> Option<Response> {
    Some(match reply.take()? {
        Ok(WithFile(_, Some(file))) => {
            let len = rustix::fs::fstat(&file.0).map_or(0, |stat| stat.st_size as u64);
            let export = Export { tag: String::new(), file: file.into() };
            Response::new(200, content_type, Body::File(Rc::new(export), len))
        }
        Ok(WithFile(refusal, None)) => Response::error(400, &refusal.unwrap_or_default()),
        Err(cause) => Response::error(503, &cause),
    })
}
