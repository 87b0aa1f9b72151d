//! A load generator for RPKI-to-Router caches, and a comparison of vrpd with its peers.

mod compare;
mod content;
#[cfg(feature = "rpki")]
mod live;
mod load;
mod stats;
#[cfg(feature = "rpki")]
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../tests/suite/support"]
mod support {
    pub mod certs;
    pub mod rrdp;
    pub mod tree;
    pub mod web;
}
#[cfg(feature = "rpki")]
mod validate;

use anyhow::Result;
use clap::{Parser, Subcommand};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use std::{net::SocketAddr, path::PathBuf};

/// Runs vrpd, StayRTR and RTRTR in turn on one table and compares them
#[derive(Parser)]
#[command(name = "bench/run", bin_name = "bench/run")]
struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    compare: compare::Args,
    /// `cargo bench` appends this
    #[arg(long, hide = true, global = true)]
    bench: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Connect many routers to a cache that is already running
    Load(load::Args),
    /// Compare the validation of RPKI trees with Routinator's
    #[cfg(feature = "rpki")]
    Validate(validate::Args),
    /// Follow a generated RPKI of the live size over RRDP, beside Routinator
    #[cfg(feature = "rpki")]
    Live(live::Args),
    /// The baseline that the comparison starts
    #[command(hide = true)]
    Sendfile { export: PathBuf, plain: SocketAddr, encrypted: SocketAddr },
}

fn main() -> Result<()> {
    // `cargo test --all-targets` runs benchmarks too, without arguments.
    if std::env::args_os().len() == 1 {
        eprintln!("Run the benchmark with bench/run.");
        return Ok(());
    }
    let args = Args::parse();
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    match args.command {
        Some(Command::Load(args)) => load::run(&args),
        #[cfg(feature = "rpki")]
        Some(Command::Validate(args)) => validate::run(&args),
        #[cfg(feature = "rpki")]
        Some(Command::Live(args)) => live::run(&args),
        Some(Command::Sendfile { export, plain, encrypted }) => {
            compare::sendfile::serve(&export, plain, encrypted)
        }
        None => compare::run(&args.compare),
    }
}
