//! The answers that show a view's SLURM hits and history, which a worker makes on request.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::answer::Answer;
use super::http::{Body, JSON, Response, Slicer, chain, send};
use super::{Command, Context, ObservableState, fleet, report};
use crate::server::running_view::Rules;

/// A stream of updates must not keep an answer from being given.
const PATIENCE: Duration = Duration::from_secs(3);
/// The bytes that are copied in one turn.
const SLICE: usize = 128 << 10;
const NO_ROUTERS: &[u8] = br#""routers":[]"#;
const NO_RULES: &[u8] = br#""rules":[]"#;

/// Responds once the details of every view are those of its present table.
pub fn when_ready(context: &mut Context, respond: fn(&ObservableState) -> Response) -> Answer {
    let end = Instant::now() + PATIENCE;
    let poll = move |context: &mut Context| {
        let now = Instant::now();
        let views = || context.state.views.iter().filter(|_| context.state.has_views_worker);
        let is_awaited = views().any(|view| view.awaits_details(now));
        if views().any(|view| view.needs_details(now)) {
            context.commands.push(Command::Details);
        }
        (!is_awaited || now >= end).then(|| respond(&context.state))
    };
    poll(context).map_or_else(|| Answer::Later(Box::new(poll)), Answer::Now)
}

/// `/status`. There may be megabytes of rules and routers, so they are sent in slices, each in the
/// place of an empty list.
pub fn status(state: &ObservableState) -> Response {
    render(state, !state.sessions.routers.all.is_empty())
}

pub fn status_without_routers(state: &ObservableState) -> Response {
    render(state, false)
}

fn render(state: &ObservableState, has_routers: bool) -> Response {
    let json = serde_json::to_vec(&report::whole_status(state)).unwrap_or_default();
    // Within a string its quotes would be escaped, so this finds only members.
    let lists = |member: &'static [u8]| {
        memchr::memmem::find_iter(&json, member).map(move |at| at + member.len() - 2)
    };
    let rules = lists(NO_RULES).zip(state.views);
    let rules = rules.filter_map(|(list, view)| Some((list, send_rules(view.rules.clone()?))));
    let routers = lists(NO_ROUTERS).filter(|_| has_routers);
    let mut slicers = VecDeque::new();
    let mut start = 0;
    for (list, slicer) in rules.chain(routers.map(|list| (list, fleet::records()))) {
        slicers.extend([send(json[start..list].to_vec()), slicer]);
        start = list + 2;
    }
    let rest = [&json[start..], b"\n"].concat();
    if slicers.is_empty() {
        return Response::new(200, JSON, Body::Whole(rest));
    }
    slicers.push_back(send(rest));
    Response::new(200, JSON, Body::Sliced(chain(slicers)))
}

fn send_rules(rules: Rc<Rules>) -> Slicer {
    let mut start = 0;
    Box::new(move |_, out| {
        let end = rules.json.len().min(start + SLICE);
        out.extend(&rules.json[start..end]);
        start = end;
        end < rules.json.len()
    })
}
