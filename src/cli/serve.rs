use anyhow::Result;

use super::settings::Settings;
use crate::config::Setup;
use crate::{logging, server, worker};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Settings,
}

pub fn run(args: Args) -> Result<()> {
    let setup = Setup::read(args.settings.load()?)?;
    worker::exceptions::require(&setup.config, |_| true)?;
    logging::init(log::LevelFilter::Info);
    server::run(setup)
}
