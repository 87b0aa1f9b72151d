//! The routes that StayRTR's users know.

use serde_json::json;

use super::answer::Answer;
use super::http::{Request, Response};
use super::{Command, Context, ObservableState, details, export, metrics};

/// Nothing if the request is for the ordinary routes. The Unix socket keeps those where they are.
pub fn answer(request: &Request, is_local: bool, context: &mut Context) -> Option<Answer> {
    let (config, path) = (&context.state.config.status, request.path.as_str());
    Some(match request.method.as_str() {
        "GET" | "POST" if config.update_endpoint && path == "/api/update" => update(),
        "GET" | "HEAD" => match path {
            "/clients" if config.stayrtr => Answer::Now(clients(&context.state)),
            _ if is_local || path.is_empty() => return None,
            _ if path == config.metrics_path => details::when_ready(context, metrics::answer),
            _ if path == config.export_path => {
                export::answer(request, context).unwrap_or_else(Answer::Now)
            }
            "/metrics" | "/rpki.json" => {
                Answer::Now(Response::error(404, "this route is moved or turned off"))
            }
            _ => return None,
        },
        _ => return None,
    })
}

/// Waits for a fetch that was asked for earlier, which may have missed the news. Thus strangers
/// cannot pile up work.
fn update() -> Answer {
    Answer::Later(Box::new(|context| {
        context.state.is_idle.then(|| {
            context.order(|begun| Command::Refresh { force: false, begun });
            Response::json(200, &json!({ "status": "success", "message": "a fetch has begun" }))
        })
    }))
}

fn clients(state: &ObservableState) -> Response {
    let routers = state.sessions.iter().filter(|session| session.is_serving());
    Response::json(200, &routers.map(|session| session.peer).collect::<Vec<_>>())
}
