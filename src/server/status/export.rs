//! `/rpki.json`: a worker writes the file, and the server sends it.

use std::rc::Rc;

use super::answer::{self, Answer};
use super::http::{Body, JSON, Request, Response};
use super::{Command, Context};
use crate::server::running_view::Export;

pub fn answer(request: &Request, context: &mut Context) -> Result<Answer, Response> {
    let view = answer::view(request, &context.state)?;
    let gzip = request.items("accept-encoding").any(|item| {
        let (coding, weight) = item.split_once(';').unwrap_or((item, ""));
        let weight = weight
            .trim()
            .strip_prefix("q=")
            .and_then(|weight| weight.parse().ok())
            .unwrap_or(1.0f32);
        coding.trim().eq_ignore_ascii_case("gzip") && weight > 0.0
    });
    let current = entity_tag(&context.state.views[view].export_tag, gzip);
    let is_known = |known: &str| known.trim_start_matches("W/") == current || known == "*";
    if request.items("if-none-match").any(is_known) {
        return Ok(Answer::Now(with_headers(304, Body::Whole(vec![]), current, gzip)));
    }
    let export = context.order(|result| Command::Export { view, gzip, result });
    let poll = move |_: &mut Context| {
        let response = export.take()?.and_then(|export| respond(export, gzip));
        Some(response.unwrap_or_else(|cause| Response::error(503, &cause)))
    };
    Ok(Answer::Later(Box::new(poll)))
}

fn entity_tag(export_tag: &str, gzip: bool) -> String {
    format!("\"{export_tag}.json{}\"", if gzip { ".gz" } else { "" })
}

fn respond(export: Rc<Export>, gzip: bool) -> Result<Response, String> {
    let len = rustix::fs::fstat(&export.file).map_err(|error| error.to_string())?.st_size;
    let tag = entity_tag(&export.tag, gzip);
    Ok(with_headers(200, Body::File(export, len as u64), tag, gzip))
}

fn with_headers(status: u16, body: Body, entity_tag: String, gzip: bool) -> Response {
    let mut response = Response::new(status, JSON, body);
    response.headers.extend([("ETag", entity_tag), ("Vary", "Accept-Encoding".into())]);
    response.headers.extend(gzip.then(|| ("Content-Encoding", "gzip".into())));
    response
}
