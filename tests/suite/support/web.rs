//! A web server and a proxy on loopback.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rustls::{ServerConfig, ServerConnection, StreamOwned};

#[derive(Clone, Debug)]
pub struct Request {
    pub target: String,
    headers: BTreeMap<String, String>,
}

impl Request {
    fn read(stream: impl Read) -> Option<Request> {
        let mut lines = BufReader::new(stream)
            .lines()
            .map_while(Result::ok)
            .take_while(|line| !line.is_empty());
        let target = lines.next()?.split(' ').nth(1)?.to_owned();
        let split = |line: String| {
            line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.into()))
        };
        Some(Request { target, headers: lines.filter_map(split).collect() })
    }

    /// `name` is in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }
}

#[derive(Clone)]
pub struct Reply {
    status: u16,
    headers: BTreeMap<String, String>,
    body: Arc<[u8]>,
    pace: Option<Duration>,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Reply {
        let reply =
            Reply { status, headers: BTreeMap::new(), body: body.into().into(), pace: None };
        let len = reply.body.len().to_string();
        reply.with("Content-Length", &len).with("Connection", "close")
    }

    pub fn ok(body: impl Into<Vec<u8>>) -> Reply {
        Reply::new(200, body)
    }

    pub fn redirect(status: u16, location: &str) -> Reply {
        Reply::new(status, "moved").with("Location", location)
    }

    pub fn with(mut self, name: &str, value: &str) -> Reply {
        self.headers.insert(name.into(), value.into());
        self
    }

    pub fn without(mut self, name: &str) -> Reply {
        self.headers.remove(name);
        self
    }

    /// Pauses after each byte of the body.
    pub fn dripping(self, pause: Duration) -> Reply {
        Reply { pace: Some(pause), ..self }
    }

    fn is_known_to(&self, request: &Request) -> bool {
        [("ETag", "if-none-match"), ("Last-Modified", "if-modified-since")]
            .into_iter()
            .find_map(|(ours, theirs)| Some(self.headers.get(ours)? == request.header(theirs)?))
            .unwrap_or(false)
    }

    fn write(&self, stream: &mut impl Write) -> io::Result<()> {
        let headers: String =
            self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        stream.write_all(format!("HTTP/1.1 {} Mock\r\n{headers}\r\n", self.status).as_bytes())?;
        let Some(pause) = self.pace else { return stream.write_all(&self.body) };
        self.body
            .iter()
            .try_for_each(|&byte| stream.write_all(&[byte]).map(|()| thread::sleep(pause)))
    }
}

#[derive(Default)]
struct Site {
    pages: BTreeMap<String, Reply>,
    served: Vec<(Request, u16)>,
}

/// Answers conditional requests by itself, and unknown paths with 404.
pub struct Web {
    pub address: SocketAddr,
    scheme: &'static str,
    site: Arc<Mutex<Site>>,
}

impl Web {
    pub fn http() -> Web {
        Web::listen("http", |mut stream, site| answer(&mut stream, site))
    }

    pub fn https(config: Arc<ServerConfig>) -> Web {
        Web::listen("https", move |stream, site| {
            let mut stream = StreamOwned::new(ServerConnection::new(config.clone()).ok()?, stream);
            answer(&mut stream, site)?;
            stream.conn.send_close_notify();
            stream.flush().ok()
        })
    }

    /// A proxy that leads every CONNECT to `origin`, whatever it asks for.
    pub fn proxy_to(origin: &Web) -> Web {
        let origin = origin.address;
        Web::listen("http", move |mut client, site| {
            let request = Request::read(&client)?;
            site.lock().unwrap().served.push((request, 200));
            let server = TcpStream::connect(origin).ok()?;
            client.write_all(b"HTTP/1.1 200 Connected\r\n\r\n").ok()?;
            let pump = |mut from: &TcpStream, mut to: &TcpStream| {
                let _ = io::copy(&mut from, &mut to);
                to.shutdown(Shutdown::Write).ok()
            };
            thread::scope(|scope| {
                scope.spawn(|| pump(&client, &server));
                pump(&server, &client)
            })
        })
    }

    fn listen(
        scheme: &'static str,
        handle: impl Fn(TcpStream, &Mutex<Site>) -> Option<()> + Clone + Send + 'static,
    ) -> Web {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let web = Web { address: listener.local_addr().unwrap(), scheme, site: Arc::default() };
        let site = web.site.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (site, handle) = (site.clone(), handle.clone());
                thread::spawn(move || handle(stream, &site));
            }
        });
        web
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    pub fn set(&self, path: &str, reply: Reply) {
        self.site.lock().unwrap().pages.insert(path.into(), reply);
    }

    pub fn request_count(&self) -> usize {
        self.site.lock().unwrap().served.len()
    }

    /// Each request so far, with the status of its answer.
    pub fn served(&self) -> Vec<(Request, u16)> {
        self.site.lock().unwrap().served.clone()
    }
}

fn answer(stream: &mut (impl Read + Write), site: &Mutex<Site>) -> Option<()> {
    let request = Request::read(&mut *stream)?;
    let mut site = site.lock().unwrap();
    let reply = match site.pages.get(request.target.split('?').next()?) {
        Some(page) if page.is_known_to(&request) => Reply::new(304, ""),
        Some(page) => page.clone(),
        None => Reply::new(404, "not found"),
    };
    site.served.push((request, reply.status));
    drop(site);
    reply.write(stream).ok()
}
