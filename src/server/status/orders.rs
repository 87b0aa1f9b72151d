//! The routes by which an operator overrides a view: freeze, rollback, resume and exceptions.

use super::answer::{self, Answer};
use super::http::{JSON, Request, Response};
use super::{Context, history};
use crate::config::Span;
use crate::payload::parse_prefix_or_address;
use crate::view::overrides::{ExceptionId, Instruction, Order, PrefixRule};
use crate::worker::messages::WorkerRequest;

const DEFAULT_DURATION: Span = Span::secs(24 * 3600);
const MAX_TEXT_LEN: usize = 500;

pub fn answer(
    segments: &[&str],
    request: &Request,
    context: &mut Context,
) -> Result<Answer, Response> {
    let instruction = match segments {
        ["freeze"] => Instruction::Freeze,
        ["rollback"] => Instruction::Rollback(request.required("to")?),
        ["resume"] => Instruction::Resume,
        ["exceptions", id, _] => Instruction::Remove(ExceptionId(
            id.parse().map_err(|_| Response::error(400, "an exception's ID is a number"))?,
        )),
        _ => Instruction::Add { rule: rule(request)?, is_forced: request.has_flag("force") },
    };
    let Span(duration) = request.parsed("for")?.unwrap_or(DEFAULT_DURATION);
    if duration.as_secs() == 0 {
        return Err(Response::error(400, "for: it must last at least a second"));
    }
    let text = |name| {
        request
            .parameter(name)
            .filter(|text| !text.is_empty())
            .map(|text| format!("{text:.MAX_TEXT_LEN$}"))
    };
    // The name is the caller's own word, since the server cannot look one up. The kernel gives the
    // ID.
    let uid = request.caller.unwrap_or_default();
    let user = text("user").map_or(format!("uid {uid}"), |name| format!("{name} (uid {uid})"));
    let order = Order { instruction, user, comment: text("comment"), duration };
    let view = answer::view_name(request, &context.state)?;
    let reply = context.ask(WorkerRequest::Order(view, order));
    Ok(Answer::Later(Box::new(move |_| history::respond(&reply, JSON))))
}

fn rule(request: &Request) -> Result<PrefixRule, Response> {
    let prefix = request.parsed_with("prefix", parse_prefix_or_address)?;
    if request.has_flag("filter") {
        return Ok(PrefixRule::Filter { prefix, asn: request.parsed("asn")? });
    }
    let prefix = prefix.ok_or_else(|| Response::error(400, "prefix is missing"))?;
    let max_length = request.parsed("max-length")?.unwrap_or(prefix.prefix_len());
    Ok(PrefixRule::Assertion { prefix, max_length, asn: request.required("asn")? })
}
