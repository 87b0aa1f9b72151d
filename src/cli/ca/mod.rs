mod change;
#[cfg(feature = "delegation")]
mod delegation;
mod print;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Subcommand;

use crate::ca::{self, Block, Home, Name, Schedule, Uris};
use crate::config::Span;
use crate::logging;
use change::Change;

const NO_DELEGATION: &str = "a delegated CA needs a vrpd that is built with the feature delegation";

#[derive(clap::Args)]
pub struct Args {
    /// The authority's directory
    #[arg(long, global = true, default_value = ".")]
    dir: PathBuf,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Create a trust anchor and print the path of its TAL, or create a delegated CA
    Init {
        name: Name,
        /// Prefixes, AS numbers and ranges, such as 10.0.0.0/8 AS64512-AS65534
        #[arg(required_unless_present = "delegated", conflicts_with = "delegated")]
        resources: Vec<Block>,
        /// It gets its resources from parents elsewhere; without --rsync it also publishes
        /// elsewhere
        #[arg(long)]
        delegated: bool,
        /// Where rsyncd will serve the repository, such as rsync://rpki.example.net/repo/
        #[arg(long, value_name = "URI", required_unless_present = "delegated", requires = "rrdp")]
        rsync: Option<String>,
        /// Where a web server will serve public/rrdp, such as https://rpki.example.net/rrdp/
        #[arg(long, value_name = "URL", required_unless_present = "delegated", requires = "rsync")]
        rrdp: Option<String>,
    },
    #[command(flatten)]
    Change(Change),
    /// Ask the parents, sign the changes, renew manifests and CRLs, and publish them
    Publish {
        #[command(flatten)]
        timing: Timing,
        /// Start a new RRDP session; also recovers from a publication under a clock that was ahead
        #[arg(long)]
        new_session: bool,
    },
    /// List the CAs
    List,
    /// Show a CA and all that it has issued
    Show { ca: Name },
    #[cfg(feature = "delegation")]
    #[command(flatten)]
    Delegation(delegation::Command),
}

/// How long what is published lasts.
#[derive(clap::Args)]
pub struct Timing {
    /// How long the manifests and CRLs last
    #[arg(long, value_name = "DURATION", default_value = "7d")]
    valid_for: Span,
    /// How long trees, snapshots and deltas stay once they are out of use
    #[arg(long, value_name = "DURATION", default_value = "1h")]
    grace: Span,
}

impl Timing {
    fn schedule(&self, is_new_session: bool) -> Result<Schedule> {
        let schedule =
            Schedule { valid_for: self.valid_for.0, grace: self.grace.0, is_new_session };
        schedule.check().map(|()| schedule)
    }
}

pub fn run(Args { dir, command }: Args) -> Result<()> {
    logging::init(log::LevelFilter::Warn);
    // Printed at the end, so that a slow reader does not hold the lock.
    let mut out = Vec::new();
    let mut failures = Vec::new();
    match command {
        Command::Init { name, resources, delegated, rsync, rrdp } => {
            ensure!(cfg!(feature = "delegation") || !delegated, NO_DELEGATION);
            let uris = rsync.zip(rrdp).map(|(rsync, rrdp)| Uris::new(&rsync, &rrdp)).transpose()?;
            let tal = Home::init(&dir, name, (!delegated).then(|| resources.into()), uris)?;
            tal.iter().try_for_each(|tal| writeln!(out, "{}", tal.display()))?;
        }
        Command::Change(change) => Home::edit(&dir, |home, state| {
            change::apply(&mut out, home, state, change).map(|()| true)
        })?,
        Command::Publish { timing, new_session } => {
            failures = publish(&dir, &timing.schedule(new_session)?)?;
            let (_, state) = Home::open(&dir)?;
            state.log_withheld();
            logging::finish();
            print::edition(&mut out, &state)?;
        }
        Command::List => print::list(&mut out, &Home::open(&dir)?.1)?,
        Command::Show { ca } => print::show(&mut out, &Home::open(&dir)?.1, &ca)?,
        #[cfg(feature = "delegation")]
        Command::Delegation(command) => delegation::run(&mut out, &dir, command)?,
    }
    io::stdout().write_all(&out)?;
    ensure!(
        failures.is_empty(),
        Vec::from_iter(failures.iter().map(|error| format!("{error:#}"))).join("; ")
    );
    Ok(())
}

/// Gives the errors of the parties that did not answer.
fn publish(dir: &Path, schedule: &Schedule) -> Result<Vec<anyhow::Error>> {
    let (home, mut state) = Home::open(dir)?;
    #[cfg(feature = "delegation")]
    if state.is_delegated {
        drop(home);
        return ca::delegation::update(dir, schedule, |_| true);
    }
    ensure!(!state.is_delegated, NO_DELEGATION);
    ca::publish(&home, &mut state, schedule).map(|()| Vec::new())
}
