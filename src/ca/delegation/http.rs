//! Just enough HTTP to take POST requests from a reverse proxy: one on each connection.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;

pub const PROVISIONING_ROUTE: &str = "rfc6492";
pub const PUBLICATION_ROUTE: &str = "rfc8181";
/// A publisher's whole allowance fits, in Base64.
pub const MAX_BODY: usize = 40 << 20;
const MAX_HEAD: usize = 16 << 10;
const MAX_CONNECTIONS: usize = 64;
/// For reading a request, and again for writing the response.
const TIMEOUT: Duration = Duration::from_secs(30);

/// A status, with a signed message or a line for people.
pub struct Response {
    pub status: u16,
    pub content_type: &'static str,
    pub body: Bytes,
}

impl Response {
    pub fn text(status: u16, text: &str) -> Response {
        Response { status, content_type: "text/plain", body: format!("{text}\n").into() }
    }
}

/// A connection whose reads and writes end at one deadline.
struct Connection {
    socket: TcpStream,
    deadline: Instant,
}

impl Connection {
    fn time_left(&self) -> Option<Duration> {
        Some(self.deadline.saturating_duration_since(Instant::now()))
    }
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.set_read_timeout(self.time_left())?;
        self.socket.read(buffer)
    }
}

impl Write for Connection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.socket.set_write_timeout(self.time_left())?;
        self.socket.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives each request's path and body to `answer`, on a thread of its own.
pub fn listen(
    listener: TcpListener,
    answer: impl Fn(&str, &[u8]) -> Response + Send + Sync + 'static,
) {
    let answer = Arc::new(answer);
    loop {
        let Ok((socket, _)) = listener.accept() else {
            thread::sleep(Duration::from_millis(100));
            continue;
        };
        if Arc::strong_count(&answer) > MAX_CONNECTIONS {
            log::warn!("refused a connection, since {MAX_CONNECTIONS} are open");
            continue;
        }
        let answer = answer.clone();
        let connection = Connection { socket, deadline: Instant::now() + TIMEOUT };
        let _ = thread::Builder::new().spawn(move || converse(connection, &*answer));
    }
}

fn converse(
    mut connection: Connection,
    answer: &impl Fn(&str, &[u8]) -> Response,
) -> io::Result<()> {
    let Response { status, content_type, body } = match read_request(&mut connection)? {
        Ok((path, body)) => answer(&path, &body),
        Err(refusal) => refusal,
    };
    connection.deadline = Instant::now() + TIMEOUT;
    let reason = ureq::http::StatusCode::from_u16(status)
        .ok()
        .and_then(|code| code.canonical_reason())
        .unwrap_or_default();
    let head = format!(
        "HTTP/1.1 {status} {reason}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    connection.write_all(&[head.as_bytes(), &body].concat())?;
    // Closing over unread bytes would reset the connection, and the answer might be lost.
    connection.socket.shutdown(Shutdown::Write)?;
    io::copy(&mut connection, &mut io::sink()).map(drop)
}

fn read_request(connection: &mut Connection) -> io::Result<Result<(String, Vec<u8>), Response>> {
    let refuse = |status, text| Ok(Err(Response::text(status, text)));
    let mut bytes = Vec::new();
    while memchr::memmem::find(&bytes, b"\r\n\r\n").is_none() && bytes.len() < MAX_HEAD {
        let mut buffer = [0; 4096];
        match connection.read(&mut buffer)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            len => bytes.extend(&buffer[..len]),
        }
    }
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut head = httparse::Request::new(&mut headers);
    let Ok(httparse::Status::Complete(head_len)) = head.parse(&bytes) else {
        return refuse(400, "this is not HTTP");
    };
    let header = |name: &str| {
        head.headers.iter().find(|own| own.name.eq_ignore_ascii_case(name)).map(|own| own.value)
    };
    let len = header("content-length")
        .and_then(|value| str::from_utf8(value).ok()?.parse::<usize>().ok());
    let len = match len {
        _ if head.method != Some("POST") => return refuse(405, "only POST is taken"),
        None => return refuse(411, "the request needs a Content-Length"),
        Some(len) if len > MAX_BODY => {
            return refuse(413, &format!("the limit is {} MiB", MAX_BODY >> 20));
        }
        Some(len) => len,
    };
    if header("expect").is_some() {
        connection.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
    }
    let mut body = Vec::new();
    (&bytes[head_len..]).chain(connection).take(len as u64).read_to_end(&mut body)?;
    if body.len() < len {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(Ok((head.path.unwrap_or_default().to_owned(), body)))
}
