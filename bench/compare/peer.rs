//! How each cache is configured. Every address and source is given, so none of their defaults is
//! used.

use anyhow::{Context, Result};
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Files in a cache's working directory.
pub const SOURCE: &str = "table.json";
pub const HOST_KEY: &str = "../host";
pub const ROUTER_KEY: &str = "../router";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    Vrpd,
    Stayrtr,
    Rtrtr,
    Sendfile,
}

pub struct Peer {
    pub kind: Kind,
    pub program: PathBuf,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Vrpd => "vrpd",
            Self::Stayrtr => "StayRTR",
            Self::Rtrtr => "RTRTR",
            Self::Sendfile => "baseline",
        }
    }

    pub fn has_ssh(self) -> bool {
        matches!(self, Self::Vrpd | Self::Stayrtr)
    }

    pub fn can_follow(self) -> bool {
        matches!(self, Self::Vrpd | Self::Rtrtr)
    }

    /// StayRTR reads the whole file at each poll, which would count against it in every measure.
    pub fn reloads_on_hangup(self) -> bool {
        self == Self::Stayrtr
    }
}

impl Peer {
    pub fn new(kind: Kind, program: &Path) -> Result<Self> {
        // Caches run in other directories; a bare name is left to PATH.
        let bare = program.components().count() == 1;
        Ok(Peer {
            kind,
            program: if bare { program.into() } else { std::path::absolute(program)? },
        })
    }

    pub fn version(&self) -> Result<String> {
        if self.kind == Kind::Sendfile {
            return Ok(self.kind.name().into());
        }
        let number = |command: &mut Command| -> std::io::Result<Option<String>> {
            let text = String::from_utf8_lossy(&command.output()?.stdout).into_owned();
            Ok(text.split_whitespace().find(|word| word.contains('.')).map(String::from))
        };
        let mut version =
            number(Command::new(&self.program).arg("--version")).with_context(|| {
                format!("cannot run {}; bench/run installs the peers", self.program.display())
            })?;
        // Debian's build of StayRTR does not know its own version.
        if version.is_none() && self.kind == Kind::Stayrtr {
            version =
                number(Command::new("dpkg-query").args(["--show", "stayrtr"])).unwrap_or_default();
        }
        Ok(format!("{} {}", self.kind.name(), version.as_deref().unwrap_or("(unknown version)")))
    }

    /// Writes the configuration into `directory` and returns the command that runs there.
    /// With `upstream`, vrpd and RTRTR follow that cache in place of the file.
    pub fn configure(
        &self,
        directory: &Path,
        tcp: SocketAddr,
        ssh: SocketAddr,
        upstream: Option<SocketAddr>,
    ) -> Result<Command> {
        let mut command = Command::new(&self.program);
        command.current_dir(directory);
        let config = directory.join("config.toml");
        match self.kind {
            Kind::Vrpd => {
                fs::write(&config, vrpd_config(tcp, ssh, upstream))?;
                command.args(["serve", "--config"]).arg(config)
            }
            Kind::Stayrtr => command
                .args([
                    "-cache",
                    SOURCE,
                    "-refresh",
                    "86400",
                    "-metrics.addr",
                    "",
                    "-protocol",
                    "1",
                ])
                .args([
                    "-bind",
                    &tcp.to_string(),
                    "-ssh.bind",
                    &ssh.to_string(),
                    "-ssh.key",
                    HOST_KEY,
                ])
                .args(["-ssh.method.key", "-ssh.auth.key.file", &format!("{ROUTER_KEY}.pub")])
                .args(["-log.verbose=false", "-loglevel", "warn"]),
            Kind::Rtrtr => {
                fs::write(&config, rtrtr_config(tcp, upstream))?;
                command.arg("--config").arg(config)
            }
            Kind::Sendfile => {
                command.args(["sendfile", SOURCE, &tcp.to_string(), &ssh.to_string()])
            }
        };
        Ok(command)
    }
}

fn vrpd_config(tcp: SocketAddr, ssh: SocketAddr, upstream: Option<SocketAddr>) -> String {
    let from = upstream.map_or(SOURCE.into(), |address| format!("tcp://{address}"));
    format!(
        r#"state-dir = "state"
[rtr]
notify-interval = "0s"
[[source]]
name = "table"
from = "{from}"
[[listen]]
transport = "tcp"
address = "{tcp}"
[[listen]]
transport = "ssh"
address = "{ssh}"
host-keys = ["{HOST_KEY}"]
authorized-keys = "{ROUTER_KEY}.pub"
"#
    )
}

fn rtrtr_config(tcp: SocketAddr, upstream: Option<SocketAddr>) -> String {
    let unit = match upstream {
        Some(address) => format!("type = 'rtr'\nremote = '{address}'"),
        None => format!("type = 'json'\nuri = 'file:{SOURCE}'\nrefresh = 1"),
    };
    format!(
        r#"log_level = "warn"
log_target = "stderr"
http-listen = []
[units.table]
{unit}
[targets.routers]
type = "rtr"
listen = ["{tcp}"]
unit = "table"
"#
    )
}
