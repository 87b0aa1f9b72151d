//! StayRTR's command line, turned into an ordinary configuration.

mod address;
mod flags;
mod print;
mod state;
#[cfg(test)]
mod tests;
mod translate;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;
use std::{env, process};

use anyhow::{Context, Result};

use super::serve;
use crate::config::{Base, ConfigSource};
use crate::logging::{self, printable};
use flags::Flags;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    /// StayRTR's flags, which -help lists
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    flags: Vec<OsString>,
}

impl Args {
    /// The process's arguments, if the executable was started under the name `stayrtr`.
    pub fn by_name() -> Option<Args> {
        let mut words = env::args_os();
        (Path::new(&words.next()?).file_name()? == "stayrtr")
            .then(|| Args { flags: words.collect() })
    }
}

pub fn run(args: Args) -> Result<()> {
    let flags = Flags::parse(args.flags).unwrap_or_else(|fault| {
        let _ = write!(io::stderr(), "{}\n{}", printable(&fault.to_string()), flags::usage());
        process::exit(2)
    });
    if flags.is_on("help") {
        return Ok(write!(io::stderr(), "{}", flags::usage())?);
    }
    if flags.is_on("version") {
        return Ok(writeln!(
            io::stdout(),
            "vrpd {}, in place of StayRTR",
            env!("CARGO_PKG_VERSION")
        )?);
    }
    let (config, warnings) = translate::translate(&flags, &|name| env::var(name).ok())?;
    logging::init(config.log.level);
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
    // A unit's working directory may be gone, which matters only to relative paths.
    let config = config.complete(&env::current_dir().unwrap_or_default())?;
    if flags.is_on("print-config") {
        let text = print::toml(&config).context("cannot write the configuration")?;
        return Ok(write!(io::stdout(), "{text}")?);
    }
    let state_dir =
        config.state_dir.clone().map_or_else(|| state::choose(config.listeners[0].address), Ok)?;
    log::info!("keeping state in {}", state_dir.display());
    let base = Base::Flags(Box::new(config));
    serve::start(ConfigSource {
        base,
        state_dir: Some(state_dir),
        log_level: None,
        ignore_age: false,
    })
}
