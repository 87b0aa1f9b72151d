//! `/api/v1/validity`: the server reads the routes, and a worker validates them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::answer::{self, Answer};
use super::http::{self, Body, JSON, Request, Response};
use super::{Context, history};
use crate::payload::parse_prefix;
use crate::payload::validation::RoaName;
use crate::server::pending_result::PendingResult;
use crate::view::validity::{MAX_ROUTES, Question, Route};
use crate::worker::messages::{HistoryRequest, TableRequest, WorkerRequest};

/// A verdict goes without the names of ROAs if a validator is busy for longer.
const ROA_PATIENCE: Duration = Duration::from_secs(1);
const USAGE: &str =
    "ask for /api/v1/validity/ASN/PREFIX, or /api/v1/validity?routes=ASN/PREFIX,...";

/// `rest` is the path after `validity`.
pub fn answer(rest: &[&str], request: &Request, context: &mut Context) -> Result<Answer, Response> {
    let question = question(rest, request).map_err(|cause| Response::error(400, &cause))?;
    let at = request.parsed("at")?;
    let has_history = at.is_some() || request.has_flag("history");
    let view = match at {
        Some(_) => answer::view_name(request, &context.state)?,
        None => context.state.views[answer::view(request, &context.state)?].name().to_owned(),
    };
    let mut inquiry = Some(RoaInquiry::start(&question, context));
    let mut verdicts = None;
    let mut with_history = None;
    Ok(Answer::Later(Box::new(move |context| {
        if let Some(RoaInquiry { roas, .. }) = inquiry.take_if(RoaInquiry::is_over) {
            let question = question.clone();
            if has_history {
                let request = HistoryRequest::Lookup { question, at, roas };
                with_history = Some(context.ask(WorkerRequest::History(view.clone(), request)));
            } else {
                let request = TableRequest::Lookup(question, roas);
                verdicts = Some(context.ask::<String>(WorkerRequest::Table(view.clone(), request)));
            }
        }
        if let Some(reply) = &with_history {
            return history::respond(reply, JSON);
        }
        Some(match verdicts.as_ref()?.take()? {
            Ok(json) => Response::new(200, JSON, Body::Whole((json + "\n").into_bytes())),
            Err(cause) => Response::error(503, &cause),
        })
    })))
}

/// Asking the sources that validate for the ROAs that cover a route.
struct RoaInquiry {
    pending: Vec<(String, PendingResult<Vec<RoaName>>)>,
    roas: BTreeMap<String, Vec<RoaName>>,
    deadline: Instant,
}

impl RoaInquiry {
    fn start(question: &Question, context: &mut Context) -> RoaInquiry {
        let validating = context.state.sources.iter().filter(|source| source.validation.is_some());
        let pending = validating.filter_map(|source| {
            let source = source.config.name.clone();
            let prefix = question.sole_route()?.prefix;
            Some((source.clone(), context.ask(WorkerRequest::Roas { source, prefix })))
        });
        RoaInquiry {
            pending: pending.collect(),
            roas: BTreeMap::new(),
            deadline: Instant::now() + ROA_PATIENCE,
        }
    }

    fn is_over(&mut self) -> bool {
        self.pending.retain(|(source, pending)| {
            let Some(answer) = pending.take() else { return true };
            self.roas.insert(source.clone(), answer.unwrap_or_default());
            false
        });
        self.pending.is_empty() || Instant::now() >= self.deadline
    }
}

fn question(rest: &[&str], request: &Request) -> Result<Question, String> {
    if !matches!(rest, [] | [""]) {
        return route(&http::decode(&rest.join("/"))).map(Question::One);
    }
    // Routinator's other form.
    if let Some(prefix) = request.parameter("prefix") {
        let asn = request.parameter("asn").map(|asn| asn + "/").unwrap_or_default();
        return route(&(asn + &prefix)).map(Question::One);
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
