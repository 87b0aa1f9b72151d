use anyhow::Result;

use super::settings::Settings;
use crate::config::{Recipe, Setup};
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
    start(Recipe { log_level: args.log_level, ..args.settings.recipe()? })
}

pub fn start(recipe: Recipe) -> Result<()> {
    let setup = Setup::read(recipe.cook()?)?;
    logging::init(setup.config.log.level);
    server::run(recipe, setup).inspect(|()| logging::finish())
}
