//! `/rpki.json`: a worker writes the file, and the server sends it.

use std::fs::File;

use super::Server;
use super::answer::{self, Answer};
use super::http::{Body, JSON, Request, Response};
use crate::worker::messages::{Export, WorkerRequest};

pub fn answer(request: &Request, server: &mut Server) -> Result<Answer, Response> {
    let view = answer::view(request, server)?;
    let gzip = request.items("accept-encoding").any(|item| {
        let (coding, weight) = item.split_once(';').unwrap_or((item, ""));
        let weight = weight
            .trim()
            .strip_prefix("q=")
            .and_then(|weight| weight.parse().ok())
            .unwrap_or(1.0f32);
        coding.trim().eq_ignore_ascii_case("gzip") && weight > 0.0
    });
    let has = request.items("if-none-match").map(String::from).collect();
    let pending_result = server.pipeline.supervisor.ask(WorkerRequest::Export { view, gzip, has });
    Ok(Answer::Later(Box::new(move |_| {
        let response = pending_result
            .take()?
            .and_then(|export| respond(export, gzip).map_err(|error| error.to_string()));
        Some(response.unwrap_or_else(|cause| Response::error(503, &cause)))
    })))
}

fn respond(Export { etag, path }: Export, gzip: bool) -> std::io::Result<Response> {
    let mut response = match path.map(File::open).transpose()? {
        Some(file) => {
            let len = file.metadata()?.len();
            Response::new(200, JSON, Body::File(file, len))
        }
        None => Response::new(304, JSON, Body::Whole(vec![])),
    };
    response.headers.extend([("ETag", etag), ("Vary", "Accept-Encoding".into())]);
    response.headers.extend(gzip.then(|| ("Content-Encoding", "gzip".into())));
    Ok(response)
}
