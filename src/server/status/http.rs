//! Just enough HTTP/1.1: one request per connection.

use std::collections::VecDeque;
use std::rc::Rc;

use crate::server::running_view::Export;

const MAX_REQUEST_LEN: usize = 16 << 10;

#[derive(Debug)]
pub struct Request {
    pub method: String,
    pub path: String,
    /// The user ID of the process at the other end of the Unix socket; absent on TCP.
    pub caller: Option<u32>,
    query: String,
    headers: Vec<(String, String)>,
}

impl Request {
    /// Nothing while the head is incomplete. No route takes a body.
    pub fn parse(input: &[u8]) -> Result<Option<Request>, Response> {
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(input) {
            Err(error) => return Err(Response::error(400, &format!("bad request: {error}"))),
            Ok(httparse::Status::Partial) if input.len() > MAX_REQUEST_LEN => {
                return Err(Response::error(431, "the request is too long"));
            }
            Ok(httparse::Status::Partial) => return Ok(None),
            Ok(httparse::Status::Complete(_)) => {}
        }
        let target = request.path.unwrap_or_default();
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let header = |h: &httparse::Header| {
            (h.name.to_ascii_lowercase(), String::from_utf8_lossy(h.value).into_owned())
        };
        Ok(Some(Request {
            method: request.method.unwrap_or_default().into(),
            path: path.into(),
            caller: None,
            query: query.into(),
            headers: request.headers.iter().map(header).collect(),
        }))
    }

    /// Whether the query has `name`, `name=1` or `name=true`.
    pub fn has_flag(&self, name: &str) -> bool {
        matches!(self.parameter(name).as_deref(), Some("" | "1" | "true"))
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs =
            self.query.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        pairs.find(|(key, _)| *key == name).map(|(_, value)| decode(value))
    }

    /// The items of a header that holds a list; `name` is in lower case.
    pub fn items<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        let values = self.headers.iter().filter(move |(known, _)| known == name);
        values.flat_map(|(_, value)| value.split(',')).map(str::trim)
    }
}

pub fn decode(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// Renders the next slice of a long body, and says whether more follows.
pub type Slicer = Box<dyn FnMut(&super::ObservableState, &mut Vec<u8>) -> bool>;

pub fn send(mut bytes: Vec<u8>) -> Slicer {
    Box::new(move |_, out| {
        out.append(&mut bytes);
        false
    })
}

pub fn chain(mut slicers: VecDeque<Slicer>) -> Slicer {
    Box::new(move |state, out| {
        if slicers.front_mut().is_some_and(|slicer| !slicer(state, out)) {
            slicers.pop_front();
        }
        !slicers.is_empty()
    })
}

pub enum Body {
    Whole(Vec<u8>),
    /// Ends where the connection does.
    Sliced(Slicer),
    File(Rc<Export>, u64),
}

pub struct Response {
    pub status: u16,
    pub headers: Vec<(&'static str, String)>,
    pub body: Body,
}

pub const JSON: &str = "application/json";

impl Response {
    pub fn new(status: u16, content_type: &str, body: Body) -> Response {
        let headers = [("Content-Type", content_type), ("X-Content-Type-Options", "nosniff")];
        Response { status, headers: headers.map(|(name, value)| (name, value.into())).into(), body }
    }

    pub fn json(status: u16, value: &impl serde::Serialize) -> Response {
        let mut body = serde_json::to_vec(value).unwrap_or_default();
        body.push(b'\n');
        Response::new(status, JSON, Body::Whole(body))
    }

    pub fn text(status: u16, line: &str) -> Response {
        Response::new(
            status,
            "text/plain; charset=utf-8",
            Body::Whole(format!("{line}\n").into_bytes()),
        )
    }

    pub fn error(status: u16, message: &str) -> Response {
        Response::json(status, &serde_json::json!({ "error": message }))
    }

    pub fn head(&self) -> Vec<u8> {
        let reason = match self.status {
            200 => "OK",
            304 => "Not Modified",
            403 => "Forbidden",
            404 => "Not Found",
            405 => "Method Not Allowed",
            ..500 => "Bad Request",
            503 => "Service Unavailable",
            _ => "Internal Server Error",
        };
        let length = match &self.body {
            Body::Whole(bytes) if self.status != 304 => Some(bytes.len() as u64),
            Body::File(_, len) => Some(*len),
            _ => None,
        };
        let mut head = format!("HTTP/1.1 {} {reason}\r\nConnection: close\r\n", self.status);
        let length = length.map(|length| ("Content-Length", length.to_string()));
        for (name, value) in self.headers.iter().chain(&length) {
            head += &format!("{name}: {value}\r\n");
        }
        (head + "\r\n").into_bytes()
    }
}
