//! Finding the running daemon and asking it.

use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};

use super::layout;
use super::settings::SYSTEM_CONFIG;
use crate::config::{self, Config};
use crate::logging::printable;
use crate::server::status::model::Outcome;

const STOP_TIMEOUT: Duration = Duration::from_secs(10);
const READ_TIMEOUT: Duration = Duration::from_secs(180);

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct Daemon {
    /// The daemon's status socket
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// The daemon's configuration file, which tells where its socket is
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The daemon's state directory, if its socket is there
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl Daemon {
    fn socket(&self) -> Result<PathBuf> {
        Ok(match (&self.socket, &self.config, &self.state_dir) {
            (Some(socket), ..) => socket.clone(),
            (_, Some(config), _) => Config::socket_of(config)?,
            (.., Some(_)) => {
                Config { state_dir: self.state_dir.clone(), ..Config::default() }.socket()
            }
            _ => Config::socket_of(Path::new(SYSTEM_CONFIG))
                .ok()
                .filter(|socket| socket.exists())
                .unwrap_or_else(config::default_socket),
        })
    }

    /// Has the daemon act, and says what came of it.
    pub fn control(&self, route: &str) -> Result<()> {
        let Outcome { done, warnings, problems } =
            serde_json::from_slice(&self.ask("POST", route)?)?;
        done.iter().try_for_each(|line| layout::paragraph(&mut io::stdout(), line))?;
        warnings
            .iter()
            .try_for_each(|line| writeln!(io::stderr(), "warning: {}", printable(line)))?;
        if !problems.is_empty() {
            bail!("{}", problems.join("; "));
        }
        Ok(())
    }

    /// Returns once nothing answers at the socket.
    pub fn wait_until_gone(&self) -> Result<()> {
        let path = self.socket()?;
        let start = Instant::now();
        while UnixStream::connect(&path).is_ok() {
            if start.elapsed() >= STOP_TIMEOUT {
                bail!("a daemon still answers at {}", path.display());
            }
            thread::sleep(Duration::from_millis(20));
        }
        Ok(())
    }

    /// The body of a successful answer.
    pub fn ask(&self, method: &str, route: &str) -> Result<Vec<u8>> {
        let path = self.socket()?;
        let shown = path.display();
        let mut socket = UnixStream::connect(&path).map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                anyhow!("{shown} is closed to this user; run this as the daemon's user or as root")
            }
            _ => anyhow!(
                "no daemon answers at {shown}: {error}; start one with `vrpd serve`, or find it \
                 with --socket or --config"
            ),
        })?;
        let mut response = Vec::new();
        socket
            .set_read_timeout(Some(READ_TIMEOUT))
            .and_then(|()| {
                socket.write_all(
                    format!("{method} {route} HTTP/1.1\r\nHost: vrpd\r\n\r\n").as_bytes(),
                )
            })
            .and_then(|()| socket.read_to_end(&mut response))
            .with_context(|| format!("the daemon at {shown} did not answer"))?;
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut head = httparse::Response::new(&mut headers);
        let Ok(httparse::Status::Complete(len)) = head.parse(&response) else {
            bail!("the daemon at {shown} closed the connection without an answer");
        };
        let body = response[len..].to_vec();
        if head.code != Some(200) {
            let error: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
            bail!("{}", error["error"].as_str().unwrap_or("the daemon refused the request"));
        }
        Ok(body)
    }
}
