use super::answer::Answer;
use super::http::{Request, Response};
use super::{
    Context, control, details, export, fleet, history, metrics, orders, page, report, validity,
};

pub fn answer(request: &Request, is_local: bool, context: &mut Context) -> Answer {
    if let Some(answer) = super::stayrtr::answer(request, is_local, context) {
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
            ["reload" | "refresh" | "stop" | "drain"]
                | ["reload", "dry-run"]
                | ["sessions", _, "disconnect"]
        );
    let answer = match request.method.as_str() {
        "GET" | "HEAD" if !is_control => get(&segments, request, context),
        "POST" if is_order && is_local => orders::answer(&segments, request, context),
        "POST" if is_control && is_local => Ok(post(&segments, request, context)),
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

fn get(segments: &[&str], request: &Request, context: &mut Context) -> Result<Answer, Response> {
    Ok(Answer::Now(match segments {
        ["status"] if request.has_flag("brief") => {
            Response::json(200, &report::status(&context.state))
        }
        ["status"] if request.parameter("routers").is_some_and(|own| own == "false") => {
            return Ok(details::when_ready(context, details::status_without_routers));
        }
        ["status"] => return Ok(details::when_ready(context, details::status)),
        ["sessions"] => fleet::sessions(),
        ["routers"] => fleet::routers(),
        ["connections"] => fleet::connections(request)?,
        [""] | ["page", _] => page::file(segments.get(1).unwrap_or(&"index.html"))
            .ok_or_else(|| Response::error(404, "no such file"))?,
        ["activity"] => return history::activity(request, context),
        ["metrics"] => return Ok(details::when_ready(context, metrics::answer)),
        ["healthz"] => Response::text(200, "ok"),
        ["readyz"] => match report::status(&context.state).not_ready() {
            Some(reason) => Response::text(503, &reason),
            None => Response::text(200, "ready"),
        },
        ["rpki.json"] => return export::answer(request, context),
        ["api", "v1", "validity", rest @ ..] => return validity::answer(rest, request, context),
        ["validity"] => return validity::answer(&[], request, context),
        ["api", "v1", "records"] => return history::records(request, context),
        ["changes"] => return history::changes(request, context),
        ["table"] => return history::table(request, context),
        _ => Response::error(
            404,
            "no such route; try /status, /sessions, /metrics, /healthz, /readyz, /rpki.json, \
             /changes or /api/v1/validity",
        ),
    }))
}

fn post(segments: &[&str], request: &Request, context: &mut Context) -> Answer {
    match segments {
        ["sessions", id, _] => Answer::Now(control::disconnect(context, id)),
        ["stop"] => control::stop(context, request.has_flag("flush")),
        ["drain"] => control::drain(request, context).unwrap_or_else(Answer::Now),
        ["reload"] => control::reload(request, context, false),
        ["reload", "dry-run"] => control::reload(request, context, true),
        _ => control::refresh(context, request.has_flag("force")),
    }
}
