//! The command line: one file per command.

#[cfg(feature = "rpki")]
mod ca;
mod changes;
mod check;
mod completions;
mod connections;
mod daemon;
mod diff;
mod disconnect;
mod drain;
mod dump;
mod examples;
mod exception;
mod freeze;
mod from;
mod impact;
#[cfg(feature = "rpki")]
mod inspect;
mod layout;
mod lookup;
mod manual;
mod output;
mod progress;
mod refresh;
mod reload;
mod resume;
mod rollback;
mod router_config;
mod schema;
mod serve;
mod sessions;
mod settings;
mod status;
mod stayrtr;
mod stop;
mod table;
#[cfg(feature = "rpki")]
mod validate;
mod view;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::format::pipe;
use crate::logging::{self, printable};
use crate::sys::watchdog;
use crate::{launcher, server, worker};

/// An RPKI-to-Router cache
#[derive(Parser)]
#[command(name = "vrpd", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the cache in the foreground
    Serve(serve::Args),
    /// Read the configuration, keys, SLURM and sources, and say what would be served
    Check(check::Args),
    /// Show the views, sources and listeners of the running cache
    Status(status::Args),
    /// List the routers of the running cache, and why any is behind or absent
    Sessions(sessions::Args),
    /// List recent connections, disconnections and failed logins
    Connections(connections::Args),
    /// Make the running cache read its configuration and keys again
    Reload(reload::Args),
    /// Make the running cache read its sources and SLURM now
    Refresh(refresh::Args),
    /// Make the running cache take no more routers, and close its sessions at a steady pace
    Drain(drain::Args),
    /// Stop the running cache
    Stop(stop::Args),
    /// End one session
    Disconnect(disconnect::Args),
    /// Say whether a route is valid, invalid or not found, and why
    Lookup(Box<lookup::Args>),
    /// List what a view has announced and withdrawn, when, and why
    Changes(changes::Args),
    /// List the routes whose verdicts a change would alter, or has altered
    Impact(Box<impact::Args>),
    /// Add, list or remove a temporary SLURM rule
    Exception(exception::Args),
    /// Make a view keep its present table
    Freeze(freeze::Args),
    /// Make a view go back to an earlier table, and keep it
    Rollback(rollback::Args),
    /// Make a frozen view follow its sources again
    Resume(resume::Args),
    /// Print what to paste into a router
    RouterConfig(router_config::Args),
    /// Run the cache from StayRTR's command line
    Stayrtr(stayrtr::Args),
    /// Print the records of a file, URL or cache, or make route filters from them
    Dump(dump::Args),
    /// Compare two files, URLs or caches
    Diff(diff::Args),
    /// Validate the RPKI from trust anchors, and print the records
    #[cfg(feature = "rpki")]
    Validate(validate::Args),
    /// Decode an RPKI object, and say whether it is valid and why
    #[cfg(feature = "rpki")]
    Inspect(inspect::Args),
    /// Run a certification authority and its repository
    #[cfg(feature = "rpki")]
    Ca(ca::Args),
    /// Print the JSON Schema of the configuration file, for editors
    Schema,
    /// Write the manual pages into a directory
    Manual(manual::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
    #[command(hide = true)]
    Launcher,
    #[command(hide = true)]
    Worker {
        /// Only for the process list
        label: String,
    },
}

impl Command {
    fn reads_once(&self) -> bool {
        use Command::*;
        match self {
            Serve(_) | Stayrtr(_) | Launcher | Worker { .. } => false,
            Check(args) => args.names_its_inputs(),
            _ => true,
        }
    }
}

fn command() -> clap::Command {
    examples::add_to(Cli::command()).max_term_width(80)
}

fn parse() -> Command {
    Cli::from_arg_matches(&command().get_matches()).unwrap_or_else(|error| error.exit()).command
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    if let Some(peer) = watchdog::stuck_at() {
        return exit_code(server::resume(peer));
    }
    let command = stayrtr::Args::by_name().map_or_else(parse, Command::Stayrtr);
    if command.reads_once() {
        pipe::allow();
    }
    exit_code(match command {
        Command::Serve(args) => serve::run(args),
        Command::Check(args) => check::run(args),
        Command::Refresh(args) => refresh::run(args),
        Command::Sessions(args) => sessions::run(args),
        Command::Connections(args) => connections::run(args),
        Command::Reload(args) => reload::run(args),
        Command::Drain(args) => drain::run(args),
        Command::Stop(args) => stop::run(args),
        Command::Disconnect(args) => disconnect::run(args),
        Command::Lookup(args) => lookup::run(*args),
        #[cfg(feature = "rpki")]
        Command::Validate(args) => validate::run(args),
        #[cfg(feature = "rpki")]
        Command::Inspect(args) => inspect::run(args),
        Command::Changes(args) => changes::run(args),
        Command::Impact(args) => impact::run(*args),
        Command::Exception(args) => exception::run(args),
        Command::Freeze(args) => freeze::run(args),
        Command::Rollback(args) => rollback::run(args),
        Command::Resume(args) => resume::run(args),
        Command::Status(args) => status::run(args),
        Command::Stayrtr(args) => stayrtr::run(args),
        Command::Dump(args) => dump::run(args),
        Command::Diff(args) => return diff::run(args),
        #[cfg(feature = "rpki")]
        Command::Ca(args) => ca::run(args),
        Command::RouterConfig(args) => router_config::run(args),
        Command::Schema => schema::run(),
        Command::Manual(args) => manual::run(args),
        Command::Completions(args) => completions::run(args),
        Command::Launcher => launcher::run(),
        Command::Worker { .. } => worker::run(),
    })
}

fn exit_code(outcome: Result<()>) -> ExitCode {
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) if logging::is_json() && log::log_enabled!(log::Level::Error) => {
            log::error!("{error:#}");
            ExitCode::FAILURE
        }
        Err(error) => {
            let _ = writeln!(io::stderr(), "vrpd: {}", printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

/// Only writes to standard output pass such an error up without context.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|cause| cause.downcast_ref::<io::Error>());
    outermost.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
