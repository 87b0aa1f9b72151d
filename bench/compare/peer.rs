//! How each cache is configured. Every address and source is given, so none of their defaults is used.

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
            Self::Sendfile => "bare sendfile",
        }
    }

    pub fn has_ssh(self) -> bool {
        matches!(self, Self::Vrpd | Self::Stayrtr)
    }

    /// StayRTR reads the whole file at each poll, which would count against it in every measure.
    pub fn reloads_on_hangup(self) -> bool {
        self == Self::Stayrtr
    }
}

impl Peer {
    pub fn version(&self) -> Result<String> {
        if self.kind == Kind::Sendfile {
            return Ok(self.kind.name().into());
        }
        let number = |command: &mut Command| -> std::io::Result<Option<String>> {
            let text = String::from_utf8_lossy(&command.output()?.stdout).into_owned();
            Ok(text.split_whitespace().find(|word| word.contains('.')).map(String::from))
        };
        let mut version = number(Command::new(&self.program).arg("--version")).with_context(|| {
            format!("cannot run {}; bench/run installs the peers", self.program.display())
        })?;
        // Debian's build of StayRTR does not know its own version.
        if version.is_none() && self.kind == Kind::Stayrtr {
            version = number(Command::new("dpkg-query").args(["--show", "stayrtr"])).unwrap_or_default();
        }
        Ok(format!("{} {}", self.kind.name(), version.as_deref().unwrap_or("(unknown version)")))
    }

    /// Writes the configuration into `directory` and returns the command that runs there.
    pub fn configure(&self, directory: &Path, tcp: SocketAddr, ssh: SocketAddr) -> Result<Command> {
        let mut command = Command::new(&self.program);
        command.current_dir(directory);
        let config = directory.join("config.toml");
        match self.kind {
            Kind::Vrpd => {
                fs::write(&config, vrpd_config(tcp, ssh))?;
                command.args(["serve", "--config"]).arg(config)
            }
            Kind::Stayrtr => command
                .args(["-cache", SOURCE, "-refresh", "86400", "-metrics.addr", "", "-protocol", "1"])
                .args(["-bind", &tcp.to_string(), "-ssh.bind", &ssh.to_string(), "-ssh.key", HOST_KEY])
                .args(["-ssh.method.key", "-ssh.auth.key.file", &format!("{ROUTER_KEY}.pub")])
                .args(["-log.verbose=false", "-loglevel", "warn"]),
            Kind::Rtrtr => {
                fs::write(&config, rtrtr_config(tcp))?;
                command.arg("--config").arg(config)
            }
            Kind::Sendfile => command.args(["sendfile", SOURCE, &tcp.to_string()]),
        };
        Ok(command)
    }
}

fn vrpd_config(tcp: SocketAddr, ssh: SocketAddr) -> String {
    format!(
        r#"state-dir = "state"
[rtr]
notify-interval = "0s"
[[source]]
name = "table"
from = "{SOURCE}"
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

fn rtrtr_config(tcp: SocketAddr) -> String {
    format!(
        r#"log_level = "warn"
log_target = "stderr"
http-listen = []
[units.table]
type = "json"
uri = "file:{SOURCE}"
refresh = 1
[targets.routers]
type = "rtr"
listen = ["{tcp}"]
unit = "table"
"#
    )
}
