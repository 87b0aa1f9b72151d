//! vrpd with its default intervals, and one router.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use rustix::process::Pid;

const PATIENCE: Duration = Duration::from_secs(900);

/// A running daemon.
pub struct Daemon {
    child: Child,
    program: PathBuf,
    config: PathBuf,
    port: u16,
}

impl Daemon {
    /// `dir` has the TALs and the web servers' authority.
    pub fn start(program: &Path, dir: &Path) -> Result<Daemon> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let config = dir.join("vrpd.toml");
        let text = format!(
            "state-dir = 'state'\n[rtr]\nnotify-interval = '0s'\n\
             [[listen]]\ntransport = 'tcp'\naddress = '127.0.0.1:{port}'\n\
             [[source]]\nname = 'rpki'\ntals = ['tals']\nallow-local-hosts = true\nca-file = 'web.pem'\n"
        );
        fs::write(&config, text)?;
        let log = File::create(dir.join("vrpd.log"))?;
        let child =
            Command::new(program).args(["serve", "--config"]).arg(&config).stderr(log).spawn()?;
        Ok(Daemon { child, program: program.into(), config, port })
    }

    pub fn id(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    /// It ends when every repository has been polled.
    pub fn refresh(&self) -> Result<Child> {
        let mut command = Command::new(&self.program);
        command.args(["refresh", "--config"]).arg(&self.config);
        Ok(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?)
    }

    /// Waits for the first table.
    pub fn connect(&self) -> Result<Router> {
        let start = Instant::now();
        loop {
            match Router::load(self.port) {
                Err(_) if start.elapsed() < PATIENCE => sleep(Duration::from_millis(250)),
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Speaks version 1, and knows only IPv4.
pub struct Router {
    stream: BufReader<TcpStream>,
    /// In the form of a line of CSV.
    pub vrps: BTreeSet<String>,
    /// The Serial Query that follows the last End of Data.
    query: Vec<u8>,
    is_notified: bool,
}

impl Router {
    fn load(port: u16) -> Result<Router> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        let query = vec![1, 2, 0, 0, 0, 0, 0, 8];
        let mut router = Router {
            stream: BufReader::new(stream),
            vrps: BTreeSet::new(),
            query,
            is_notified: false,
        };
        router.sync().map(|()| router)
    }

    /// Waits for a Serial Notify, and takes the change.
    pub fn follow(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.is_notified) {
            ensure!(self.pdu()?[1] == 0, "the router expected a Serial Notify");
        }
        self.sync()
    }

    fn sync(&mut self) -> Result<()> {
        self.stream.get_mut().write_all(&self.query)?;
        loop {
            match self.pdu()?[..] {
                [_, 0, ..] => self.is_notified = true,
                [_, 3, ..] => {}
                [_, 4, .., flags, len, max_len, _, a, b, c, d, e, f, g, h] => {
                    let asn = u32::from_be_bytes([e, f, g, h]);
                    let vrp = format!("AS{asn},{}/{len},{max_len}", Ipv4Addr::new(a, b, c, d));
                    let fits =
                        if flags == 1 { self.vrps.insert(vrp) } else { self.vrps.remove(&vrp) };
                    ensure!(fits, "a change does not fit the router's table");
                }
                [_, 7, high, low, _, _, _, _, a, b, c, d, ..] => {
                    self.query = vec![1, 1, high, low, 0, 0, 0, 12, a, b, c, d];
                    return Ok(());
                }
                ref other => bail!("the router got a PDU of type {}", other[1]),
            }
        }
    }

    fn pdu(&mut self) -> Result<Vec<u8>> {
        let mut pdu = vec![0; 8];
        self.stream.read_exact(&mut pdu)?;
        pdu.resize(u32::from_be_bytes(pdu[4..].try_into()?).clamp(8, 1 << 16) as usize, 0);
        self.stream.read_exact(&mut pdu[8..])?;
        Ok(pdu)
    }
}
