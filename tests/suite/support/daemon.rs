//! A `vrpd serve` process in a directory of its own.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::export::{self, Table};
use super::router::Router;
use super::{DEADLINE, connect, run, wait_for, wait_until};

pub const VRPD: &str = env!("CARGO_BIN_EXE_vrpd");

/// Pieces of configuration. Keys appended to one of them land in its table.
pub const SOURCE: &str = "[[source]]\nname = 'export'\nfrom = 'export.json'\n";
pub const TCP: &str = "[[listen]]\ntransport = 'tcp'\naddress = '127.0.0.1:0'\n";
pub const SSH: &str =
    "[[listen]]\ntransport = 'ssh'\naddress = '127.0.0.1:0'\nauthorized-keys = 'router.pub'\n";
pub const JOURNAL: &str = "state/tables/journal";
pub const PROMPT_NOTIFY: &str = "[rtr]\nnotify-interval = '0s'\n";

pub struct Daemon {
    dir: TempDir,
    command: Vec<String>,
    child: Option<Child>,
}

impl Daemon {
    /// An empty directory; nothing runs until `start`.
    pub fn new() -> Self {
        Self { dir: TempDir::with_prefix("vrpd").unwrap(), command: Vec::new(), child: None }
    }

    /// Serves `table` from `SOURCE`, with `config` for the rest.
    pub fn serving(table: &Table, config: &str) -> Self {
        let mut daemon = Self::new();
        daemon.write_export(table);
        daemon.configure(&format!("{config}\n{SOURCE}"));
        daemon.start();
        daemon.wait_for_table();
        daemon
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    /// Replaces a file in one step, as a validator does.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        let draft = self.path(".draft");
        fs::write(&draft, content).unwrap();
        fs::rename(draft, self.path(name)).unwrap();
    }

    pub fn write_export(&self, table: &Table) {
        self.write("export.json", export::json(table));
    }

    /// Writes `vrpd.toml`, adding the state directory `state`, and starts from it from now on.
    pub fn configure(&mut self, config: &str) {
        self.write("vrpd.toml", format!("state-dir = 'state'\n{config}"));
        self.set_command(&[VRPD, "serve", "--config", "vrpd.toml"]);
    }

    /// The whole command line, run in the directory. It must put the state in `state`.
    pub fn set_command(&mut self, command: &[&str]) {
        self.command = command.iter().map(|word| word.to_string()).collect();
    }

    /// Compiles C code in the directory.
    pub fn compile(&self, code: &str, options: &[&str]) {
        self.write("code.c", code);
        run(Command::new("cc").arg("code.c").args(options).current_dir(self.dir()), "gcc");
    }

    /// Has every process load C code, from the next start and until the next `configure`.
    pub fn preload(&mut self, code: &str) {
        self.compile(code, &["-shared", "-fPIC", "-o", "preload.so"]);
        let setting = format!("LD_PRELOAD={}", self.path("preload.so").display());
        self.command.splice(..0, ["env".into(), setting]);
    }

    /// Starts the process without waiting for it. All its runs share one log.
    pub fn spawn(&mut self) {
        self.spawn_with(Stdio::null());
    }

    pub fn spawn_with(&mut self, input: Stdio) {
        assert!(self.child.is_none(), "already running");
        let log = File::options().create(true).append(true).open(self.path("log")).unwrap();
        let mut command = Command::new(&self.command[0]);
        command.args(&self.command[1..]).current_dir(self.dir()).env_remove("RUST_LOG");
        command
            .env_remove("NOTIFY_SOCKET")
            .stdin(input)
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        self.child = Some(command.spawn().unwrap());
    }

    /// Starts the process and waits until its status socket answers.
    pub fn start(&mut self) {
        self.spawn();
        wait_until("the status socket", || {
            assert_eq!(
                self.child.as_mut().unwrap().try_wait().unwrap(),
                None,
                "vrpd ended while starting"
            );
            self.try_request("GET", "/status").is_ok()
        });
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(self.child.as_ref().expect("not running"))
    }

    pub fn children(&self) -> Vec<i32> {
        let list =
            fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.pid().as_raw_pid()));
        list.unwrap().split_whitespace().map(|pid| pid.parse().unwrap()).collect()
    }

    pub fn worker(&self, label: &str) -> Pid {
        let is_it = |pid: &i32| {
            fs::read_to_string(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|line| line.contains(label))
        };
        Pid::from_raw(wait_for(label, || self.children().into_iter().find(is_it))).unwrap()
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        let status = wait_for("vrpd to end", || self.child.as_mut().unwrap().try_wait().unwrap());
        self.child = None;
        status
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        kill_process(self.pid(), signal).unwrap();
        self.wait_for_exit()
    }

    /// Listeners on port 0 come back on other ports.
    pub fn restart(&mut self, signal: Signal) {
        self.stop(signal);
        self.start();
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap_or_default()).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{text:?} in the log"), || self.log().contains(text));
    }

    fn try_request(&self, method: &str, route: &str) -> io::Result<(u16, String)> {
        let mut socket = UnixStream::connect(self.path("state/status.sock"))?;
        socket.set_read_timeout(Some(DEADLINE))?;
        let request =
            format!("{method} {route} HTTP/1.1\r\nHost: vrpd\r\nConnection: close\r\n\r\n");
        socket.write_all(request.as_bytes())?;
        let mut reply = String::new();
        socket.read_to_string(&mut reply)?;
        let (head, body) = reply.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
        let code =
            head.split(' ').nth(1).and_then(|code| code.parse().ok()).expect("a status line");
        Ok((code, body.to_owned()))
    }

    /// The status code and body of a request on the status socket.
    #[track_caller]
    pub fn request(&self, method: &str, route: &str) -> (u16, String) {
        self.try_request(method, route).expect("the status socket")
    }

    #[track_caller]
    pub fn get(&self, route: &str) -> Value {
        let (code, body) = self.request("GET", route);
        assert_eq!(code, 200, "{route}: {body}");
        serde_json::from_str(&body).unwrap()
    }

    pub fn status(&self) -> Value {
        self.get("/status")
    }

    pub fn sessions(&self) -> Vec<Value> {
        serde_json::from_value(self.get("/sessions")).unwrap()
    }

    /// The serial of the first view, once it has a table.
    pub fn serial(&self) -> Option<u32> {
        serde_json::from_value(self.status()["views"][0]["serial"].take()).unwrap()
    }

    #[track_caller]
    pub fn wait_for_table(&self) -> u32 {
        wait_for("a table", || self.serial())
    }

    /// The serials before the present one of the first view, the newest first.
    pub fn earlier_serials(&self) -> Vec<u32> {
        let status = self.status();
        let history = status["views"][0]["history"].as_array().unwrap().iter();
        history.map(|delta| delta["serial"].as_u64().unwrap() as u32).collect()
    }

    /// Replaces the export with a different table and returns its serial.
    #[track_caller]
    pub fn publish(&self, table: &Table) -> u32 {
        self.publish_json(&export::json(table))
    }

    #[track_caller]
    pub fn publish_json(&self, json: &str) -> u32 {
        let old = self.serial();
        self.write("export.json", json);
        wait_for("a new serial", || self.serial().filter(|&new| Some(new) != old))
    }

    /// The addresses of one transport's listeners, in the order of the configuration.
    pub fn addresses(&self, transport: &str) -> Vec<SocketAddr> {
        let status = self.status();
        let listeners = status["listeners"].as_array().unwrap().iter();
        let matching = listeners.filter(|listener| listener["transport"] == transport);
        matching.map(|listener| listener["address"].as_str().unwrap().parse().unwrap()).collect()
    }

    pub fn address(&self, transport: &str) -> SocketAddr {
        self.addresses(transport)[0]
    }

    pub fn connect(&self) -> TcpStream {
        connect(self.address("tcp"))
    }

    /// A router on the first TCP listener that has sent nothing yet.
    pub fn router(&self, version: u8) -> Router<TcpStream> {
        Router::new(self.connect(), version)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some(mut child) = self.child.take() {
            let _ = child.kill();
            let _ = child.wait();
        }
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "The end of vrpd's log:\n{}",
                lines[lines.len().saturating_sub(60)..].join("\n")
            );
        } else {
            // vrpd outlives a panic in a session or a worker, so a test might not notice one.
            assert!(!log.contains("panicked at"), "{log}");
        }
    }
}
