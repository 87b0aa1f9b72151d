use super::http::{Body, JSON, Request, Response};
use super::{Server, control, report};

/// The sessions that are rendered in one turn.
const SLICE: usize = 100;

pub enum Answer {
    Now(Response),
    /// Asked after every round of the loop, until it gives a response.
    Later(Pending),
}

pub type Pending = Box<dyn FnMut(&mut Server) -> Option<Response>>;

pub fn answer(request: &Request, server: &mut Server) -> Answer {
    Answer::Now(match (request.method.as_str(), request.path.as_str()) {
        ("GET" | "HEAD", "/status") => Response::json(200, &report::status(server)),
        ("GET" | "HEAD", "/sessions") => sessions(),
        ("POST", "/refresh") => return control::refresh(server, request.has_flag("force")),
        (_, "/status" | "/sessions") => Response::error(405, "this route takes GET"),
        _ => Response::error(404, "no such route"),
    })
}

fn sessions() -> Response {
    let (mut next, mut separator) = (0, "[\n");
    let slicer = move |server: &Server, out: &mut Vec<u8>| {
        for session in (next..next + SLICE).filter_map(|key| server.sessions.get(key)) {
            out.extend(std::mem::replace(&mut separator, ",\n").as_bytes());
            let _ = serde_json::to_writer(&mut *out, &report::session(session));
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
