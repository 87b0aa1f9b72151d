//! The answers that show a view's SLURM hits and history, which a worker makes on request.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::answer::Answer;
use super::http::{Body, JSON, Response};
use super::{Server, report};
use crate::server::running_view::Rules;

/// A stream of updates must not keep an answer from being given.
const PATIENCE: Duration = Duration::from_secs(3);
/// The bytes that are copied in one turn.
const SLICE: usize = 128 << 10;
const NO_RULES: &[u8] = br#""rules":[]"#;

/// Responds once the details of every view are those of its present table.
pub fn when_ready(server: &mut Server, respond: fn(&Server) -> Response) -> Answer {
    let end = Instant::now() + PATIENCE;
    let poll = move |server: &mut Server| {
        let now = Instant::now();
        (!server.pipeline.request_details(now) || now >= end).then(|| respond(server))
    };
    poll(server).map_or_else(|| Answer::Later(Box::new(poll)), Answer::Now)
}

/// `/status`. There may be megabytes of rules, so they are sent as the worker has encoded them.
pub fn status(server: &Server) -> Response {
    let response = Response::json(200, &report::status(server));
    let rules: Vec<_> = server.pipeline.views.iter().map(|view| view.rules.clone()).collect();
    let Body::Whole(json) = &response.body else { return response };
    if rules.iter().all(Option::is_none) {
        return response;
    }
    // Within a string its quotes would be escaped, so each view has this text exactly once.
    let lists = memchr::memmem::find_iter(json, NO_RULES).map(|at| at + NO_RULES.len() - 2);
    let mut pieces = VecDeque::new();
    let mut start = 0;
    for (list, rules) in lists.zip(rules).filter_map(|(list, rules)| Some((list, rules?))) {
        pieces.push_back(Piece::Json(json[start..list].to_vec()));
        pieces.push_back(Piece::Rules(rules, 0));
        start = list + 2;
    }
    pieces.push_back(Piece::Json(json[start..].to_vec()));
    let slicer = move |_: &Server, out: &mut Vec<u8>| {
        match pieces.pop_front() {
            Some(Piece::Json(json)) => out.extend(json),
            Some(Piece::Rules(rules, start)) => {
                let end = rules.json.len().min(start + SLICE);
                out.extend(&rules.json[start..end]);
                if end < rules.json.len() {
                    pieces.push_front(Piece::Rules(rules, end));
                }
            }
            None => {}
        }
        !pieces.is_empty()
    };
    Response::new(200, JSON, Body::Sliced(Box::new(slicer)))
}

/// A part of the body that is still to be sent.
enum Piece {
    Json(Vec<u8>),
    /// From this offset on.
    Rules(Rc<Rules>, usize),
}
