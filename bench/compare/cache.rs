//! One cache under test: started on loopback in a directory of its own, and stopped when dropped.

use super::peer::{Kind, Peer, ROUTER_KEY, SOURCE};
use super::{table::Table, usage};
use crate::content::Content;
use crate::load::fleet::Fleet;
use crate::load::link::{Login, Target, USUAL_CIPHER};
use crate::load::router::{Held, NoData};
use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(120);
const STOP_PATIENCE: Duration = Duration::from_secs(5);
const LOG: &str = "log";

#[derive(Clone, Copy, PartialEq)]
pub enum Transport {
    Tcp,
    Ssh,
}

/// A child that is stopped when it is dropped.
pub struct Process(pub Child);

impl Process {
    fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once reaped, the ID may be somebody else's.
        if self.0.try_wait()?.is_none() {
            kill_process(Pid::from_child(&self.0), signal)?;
        }
        Ok(())
    }

    fn stop(&mut self) {
        let _ = self.signal(Signal::TERM);
        let start = Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) && start.elapsed() < STOP_PATIENCE {
            sleep(Duration::from_millis(5));
        }
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop();
    }
}

pub struct Cache {
    pub kind: Kind,
    process: Process,
    started: Instant,
    command: Command,
    tcp: Target,
    ssh: Target,
    tables: Vec<Content>,
    directory: TempDir,
}

impl Cache {
    /// `scratch` holds the SSH keys. Call `first_load` next.
    pub fn start(peer: &Peer, table: &Table, scratch: &Path) -> Result<Self> {
        let directory = tempfile::tempdir_in(scratch)?;
        table.copy_to(&directory.path().join(SOURCE))?;
        Self::launch(peer, directory, vec![table.content], None)
    }

    /// A cache that follows this one over TCP, and may serve the same tables.
    pub fn start_below(&self, peer: &Peer, scratch: &Path) -> Result<Self> {
        Self::launch(
            peer,
            tempfile::tempdir_in(scratch)?,
            self.tables.clone(),
            Some(self.tcp.address),
        )
    }

    /// A vrpd that is a replica of this cache, and has its table.
    pub fn start_replica(&self, peer: &Peer, scratch: &Path) -> Result<Self> {
        let mut replica = self.start_below(peer, scratch)?;
        replica.extend_config("[[view]]\nname = 'default'\nreplica = true")?;
        replica.first_load().map(|_| replica)
    }

    fn launch(
        peer: &Peer,
        directory: TempDir,
        tables: Vec<Content>,
        upstream: Option<SocketAddr>,
    ) -> Result<Self> {
        let path = directory.path();
        let free_port = || TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
        let (tcp, ssh) = {
            let (tcp, ssh) = (free_port()?, free_port()?);
            (tcp.local_addr()?, ssh.local_addr()?)
        };
        let mut command = peer.configure(path, tcp, ssh, upstream)?;
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(path.join(LOG))?);
        let login = Login { user: "rpki".into(), key: path.join(ROUTER_KEY), cipher: USUAL_CIPHER };
        Ok(Self {
            kind: peer.kind,
            started: Instant::now(),
            process: Process(command.spawn()?),
            command,
            tcp: Target { address: tcp, login: None },
            ssh: Target { address: ssh, login: peer.kind.has_ssh().then_some(login) },
            tables,
            directory,
        })
    }

    pub fn restart(&mut self) -> Result<()> {
        self.process.stop();
        sleep(Duration::from_millis(200));
        self.start_again()
    }

    pub fn stop(&mut self, is_killed: bool) -> Result<()> {
        if is_killed {
            self.process.signal(Signal::KILL)?;
        }
        self.process.stop();
        Ok(())
    }

    /// Drains a vrpd within a second, while its routers run.
    pub fn drain(&self, fleet: &mut Fleet) -> Result<()> {
        let mut command = Command::new(self.command.get_program());
        command.args(["drain", "--over", "1s", "--config"]).arg(self.config());
        ensure!(command.stdout(Stdio::null()).status()?.success(), "{command:?} failed");
        fleet.run_for(Duration::from_millis(1100))
    }

    pub fn start_again(&mut self) -> Result<()> {
        self.started = Instant::now();
        self.process = Process(self.command.spawn()?);
        Ok(())
    }

    /// Asks until the cache has a table. Returns that, and the time from the start to its first
    /// byte.
    pub fn first_load(&mut self) -> Result<(Held, Duration)> {
        loop {
            let error = match self.fleet(Transport::Tcp)?.join(1, 1, None) {
                Ok(answer) => return Ok((answer.held, answer.first_byte - self.started)),
                Err(error) => error,
            };
            if let Some(status) = self.process.0.try_wait()? {
                bail!("it ended with {status}; {}", self.last_words());
            }
            let refused = error
                .downcast_ref::<io::Error>()
                .is_some_and(|e| e.kind() == ErrorKind::ConnectionRefused);
            if !(refused || error.is::<NoData>()) || self.started.elapsed() > PATIENCE {
                bail!("{error:#}; {}", self.last_words());
            }
            // Within 1% of the result, without keeping the cache from its work.
            sleep(Duration::from_micros(200).max(self.started.elapsed() / 100));
        }
    }

    /// Routers that accept only the tables this cache is given.
    pub fn fleet(&self, transport: Transport) -> Result<Fleet> {
        let target = if transport == Transport::Ssh { &self.ssh } else { &self.tcp };
        Fleet::new(target, &self.tables, PATIENCE)
    }

    /// SSH routers that come through a balancer.
    pub fn fleet_through(&self, address: SocketAddr) -> Result<Fleet> {
        Fleet::new(&Target { address, ..self.ssh.clone() }, &self.tables, PATIENCE)
    }

    pub fn ssh_address(&self) -> SocketAddr {
        self.ssh.address
    }

    /// For later fleets.
    pub fn set_cipher(&mut self, cipher: &'static str) {
        self.ssh.login.iter_mut().for_each(|login| login.cipher = cipher);
    }

    /// Lets later fleets accept `table` too.
    pub fn expect(&mut self, table: &Table) {
        self.tables.push(table.content);
    }

    /// Replaces the source by a rename, and returns when.
    pub fn replace(&mut self, table: &Table) -> Result<Instant> {
        let staged = self.directory.path().with_file_name("staged.json");
        table.copy_to(&staged)?;
        // Keeps the old file alive, so that the rename does not wait for its blocks to be freed.
        let source = self.directory.path().join(SOURCE);
        let old = self.directory.path().with_file_name("replaced.json");
        let _ = fs::remove_file(&old);
        fs::hard_link(&source, old)?;
        // RTRTR takes a file that is older than its last poll for unchanged.
        File::open(&staged)?.set_modified(std::time::SystemTime::now())?;
        let now = Instant::now();
        fs::rename(staged, source).context("cannot replace the source")?;
        if self.kind.reloads_on_hangup() {
            self.process.signal(Signal::HUP)?;
        }
        Ok(now)
    }

    pub fn cpu(&self) -> Duration {
        usage::cpu(Pid::from_child(&self.process.0))
    }

    pub fn memory_kib(&self) -> f64 {
        usage::memory_kib(Pid::from_child(&self.process.0))
    }

    pub fn written_kib(&self) -> f64 {
        usage::written_kib(Pid::from_child(&self.process.0))
    }

    pub fn address(&self) -> SocketAddr {
        self.tcp.address
    }

    pub fn status_socket(&self) -> PathBuf {
        self.directory.path().join("state/status.sock")
    }

    pub fn config(&self) -> PathBuf {
        self.directory.path().join("config.toml")
    }

    /// Restarts vrpd with a second source, which is empty, and gives that file.
    pub fn add_supplement(&mut self) -> Result<PathBuf> {
        let path = self.directory.path().join("supplement.json");
        fs::write(&path, r#"{"roas": []}"#)?;
        self.extend_config("[[source]]\nfrom = 'supplement.json'\nsupplement = true").map(|()| path)
    }

    fn extend_config(&mut self, lines: &str) -> Result<()> {
        writeln!(File::options().append(true).open(self.config())?, "{lines}")?;
        self.restart()
    }

    pub fn peak_kib(&self) -> f64 {
        usage::peak_kib(Pid::from_child(&self.process.0))
    }

    fn last_words(&self) -> String {
        let log = fs::read_to_string(self.directory.path().join(LOG)).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        format!("its log ends {:?}", &lines[lines.len().saturating_sub(5)..])
    }
}
