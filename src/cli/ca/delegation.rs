//! The commands that involve another organisation.

use std::io::Write;
use std::net::SocketAddr;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result};
use clap::Subcommand;

use super::Timing;
use crate::ca::delegation::setup::{self, Terms};
use crate::ca::{self, Block, Home, Name};
use crate::config::{Span, Url, address};
use crate::format::text;

#[derive(Subcommand)]
pub enum Command {
    /// Print the request to send to a parent or a repository
    Request { of: Role },
    /// Take a child's or a publisher's request, and print the response
    Admit {
        /// The request, or - for standard input
        file: PathBuf,
        /// All that a child is to hold
        resources: Vec<Block>,
        /// Where it reaches `vrpd ca serve`, such as https://rpki.example.net/
        #[arg(long)]
        url: Url,
        /// The CA that certifies a child [default: the first one]
        #[arg(long, value_name = "CA")]
        parent: Option<Name>,
        /// What to call it [default: what it calls itself]
        #[arg(long)]
        name: Option<Name>,
    },
    /// Take a parent's or a repository's response
    Join {
        /// The response, or - for standard input
        file: PathBuf,
        /// What to call a parent [default: what it calls itself]
        #[arg(long)]
        name: Option<Name>,
        /// The CA certificates to trust for its HTTPS [default: the system's]
        #[arg(long, value_name = "FILE")]
        ca_file: Option<PathBuf>,
    },
    /// Give back the certificates of a parent, and forget it
    Leave { parent: Name },
    /// Answer children and publishers over HTTP, and publish whenever it is time
    Serve {
        /// An address and port, such as 127.0.0.1:8181
        #[arg(long, value_name = "ADDR", value_parser = address::parse)]
        listen: SocketAddr,
        /// How often to ask the parents
        #[arg(long, value_name = "DURATION", default_value = "10m")]
        refresh: Span,
        #[command(flatten)]
        timing: Timing,
    },
}

/// Whom a request is for.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Role {
    Parent,
    Repository,
}

pub fn run(out: &mut impl Write, dir: &Path, command: Command) -> Result<()> {
    let mut said = String::new();
    match command {
        Command::Request { of } => {
            let (home, mut state) = Home::open(dir)?;
            said = match of {
                Role::Parent => setup::request_parent(&home, &mut state)?,
                Role::Repository => setup::request_repository(&home, &mut state)?,
            };
            home.save(&state)?;
        }
        Command::Admit { file, resources, url, parent, name } => {
            let xml = text::read_file(&file)?;
            let terms = Terms { name, parent, resources: resources.into(), url };
            Home::edit(dir, |home, state| {
                said = setup::admit(home, state, xml.trim(), terms)
                    .context(file.display().to_string())?;
                Ok(true)
            })?;
        }
        Command::Join { file, name, ca_file } => {
            let xml = text::read_file(&file)?;
            let ca_file = ca_file.map(path::absolute).transpose()?;
            Home::edit(dir, |_, state| {
                said = setup::join(state, xml.trim(), name, ca_file)
                    .context(file.display().to_string())?;
                Ok(true)
            })?;
        }
        Command::Leave { parent } => {
            ca::delegation::leave(dir, &parent)?;
            said = format!("left the parent {parent}");
        }
        Command::Serve { listen, refresh, timing } => {
            crate::logging::set_level(log::LevelFilter::Info);
            let refresh = refresh.0.max(std::time::Duration::from_secs(1));
            ca::delegation::serve(dir.to_owned(), listen, timing.schedule(false)?, refresh)?;
        }
    }
    Ok(writeln!(out, "{said}")?)
}
