use super::answer::Answer;
use super::http::{Body, JSON, Request, Response};
use super::{Server, control, details, export, history, metrics, orders, report, validity};

/// The sessions that are rendered in one turn.
const SLICE: usize = 100;

/// `is_local` tells the Unix socket from TCP.
pub fn answer(request: &Request, is_local: bool, server: &mut Server) -> Answer {
    if let Some(answer) = super::stayrtr::answer(request, is_local, server) {
        return answer;
    }
    let segments: Vec<_> = request.path.split('/').skip(1).collect();
    let is_order = matches!(
        segments[..],
        ["freeze" | "rollback" | "resume" | "exceptions"] | ["exceptions", _, "remove"]
    );
    let is_control = is_order
        || matches!(
            segments[..],
            ["reload" | "refresh" | "stop" | "drain"] | ["sessions", _, "disconnect"]
        );
    let answer = match request.method.as_str() {
        "GET" | "HEAD" if !is_control => get(&segments, request, server),
        "POST" if is_order && is_local => orders::answer(&segments, request, server),
        "POST" if is_control && is_local => Ok(post(&segments, request, server)),
        "POST" if is_control => {
            Err(Response::error(403, "control is only offered on the Unix socket"))
        }
        _ => {
            let mut refusal = Response::error(405, "this route does not take this method");
            refusal.headers.push(("Allow", if is_control { "POST" } else { "GET, HEAD" }.into()));
            Err(refusal)
        }
    };
    answer.unwrap_or_else(Answer::Now)
}

fn get(segments: &[&str], request: &Request, server: &mut Server) -> Result<Answer, Response> {
    Ok(Answer::Now(match segments {
        ["status"] => return Ok(details::when_ready(server, details::status)),
        ["sessions"] => list_sessions(),
        ["metrics"] => return Ok(details::when_ready(server, metrics::answer)),
        ["healthz"] => Response::text(200, "ok"),
        ["readyz"] => match report::status(server).not_ready() {
            Some(reason) => Response::text(503, &reason),
            None => Response::text(200, "ready"),
        },
        ["rpki.json"] => return export::answer(request, server),
        ["api", "v1", "validity", rest @ ..] => return validity::answer(rest, request, server),
        ["validity"] => return validity::answer(&[], request, server),
        ["api", "v1", "records"] => return history::records(request, server),
        ["changes"] => return history::changes(request, server),
        ["table"] => return history::table(request, server),
        _ => Response::error(
            404,
            "no such route; try /status, /sessions, /metrics, /healthz, /readyz, /rpki.json, \
             /changes or /api/v1/validity",
        ),
    }))
}

fn post(segments: &[&str], request: &Request, server: &mut Server) -> Answer {
    match segments {
        ["sessions", id, _] => Answer::Now(control::disconnect(server, id)),
        ["stop"] => Answer::Now(control::stop(server, request.has_flag("flush"))),
        ["drain"] => control::drain(request, server).unwrap_or_else(Answer::Now),
        ["reload"] => control::reload(server),
        _ => control::refresh(server, request.has_flag("force")),
    }
}

fn list_sessions() -> Response {
    let (mut next, mut separator) = (0, "[\n");
    let slicer = move |server: &Server, out: &mut Vec<u8>| {
        for item in
            (next..next + SLICE).filter_map(|key| server.sessions.get(key)).map(report::session)
        {
            out.extend(std::mem::replace(&mut separator, ",\n").as_bytes());
            let _ = serde_json::to_writer(&mut *out, &item);
        }
        next += SLICE;
        let has_more = next < server.sessions.key_bound();
        if !has_more {
            out.extend(if separator == ",\n" { "\n]\n" } else { "[]\n" }.as_bytes());
        }
        has_more
    };
    Response::new(200, JSON, Body::Sliced(Box::new(slicer)))
}
