use anyhow::Result;

use super::settings::Settings;
use crate::config::LogFormat;
use crate::config::{ConfigSource, LoadedConfig};
use crate::{logging, server};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<log::LevelFilter>,
}

pub fn run(args: Args) -> Result<()> {
    start(ConfigSource { log_level: args.log_level, ..args.settings.config_source()? })
}

pub fn start(config_source: ConfigSource) -> Result<()> {
    let loaded = LoadedConfig::read(config_source.load()?)?;
    logging::init(loaded.config.log.level);
    logging::set_json(loaded.config.log.format == LogFormat::Json);
    server::run(config_source, loaded).inspect(|()| logging::finish())
}
