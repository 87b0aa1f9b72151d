//! `/api/v1/validity`: the server reads the routes, and a worker validates them.

use super::Server;
use super::answer::{self, Answer};
use super::http::{self, Body, JSON, Request, Response};
use crate::payload::parse_prefix;
use crate::view::validity::{MAX_ROUTES, Question, Route};
use crate::worker::messages::{TableRequest, WorkerRequest};

const USAGE: &str =
    "ask for /api/v1/validity/ASN/PREFIX, or /api/v1/validity?routes=ASN/PREFIX,...";

/// `rest` is the path after `validity`.
pub fn answer(rest: &[&str], request: &Request, server: &mut Server) -> Result<Answer, Response> {
    let question = question(rest, request).map_err(|cause| Response::error(400, &cause))?;
    let view = server.pipeline.views[answer::view(request, server)?].name().to_owned();
    let pending_result = server
        .pipeline
        .supervisor
        .ask::<String>(WorkerRequest::Table(view, TableRequest::Lookup(question)));
    Ok(Answer::Later(Box::new(move |_| {
        Some(match pending_result.take()? {
            Ok(json) => Response::new(200, JSON, Body::Whole((json + "\n").into_bytes())),
            Err(cause) => Response::error(503, &cause),
        })
    })))
}

fn question(rest: &[&str], request: &Request) -> Result<Question, String> {
    if !matches!(rest, [] | [""]) {
        return route(&http::decode(&rest.join("/"))).map(Question::One);
    }
    let list = request.parameter("routes").ok_or(USAGE)?;
    if list.split(',').count() > MAX_ROUTES {
        return Err(format!("a request may have at most {MAX_ROUTES} routes"));
    }
    let routes = list.split(',').map(route).collect::<Result<_, _>>()?;
    Ok(Question::Many { routes, is_brief: request.has_flag("brief") })
}

/// Reads `ASN/ADDRESS/LENGTH` or `ADDRESS/LENGTH`.
fn route(text: &str) -> Result<Route, String> {
    let (asn, prefix) = match text.split_once('/') {
        Some((asn, prefix)) if prefix.contains('/') => (Some(asn), prefix),
        _ => (None, text),
    };
    let origin =
        asn.map(|asn| asn.parse().map_err(|error| format!("{asn:?}: {error}"))).transpose()?;
    Ok(Route::new(parse_prefix(prefix).map_err(|error| format!("{prefix:?}: {error}"))?, origin))
}
