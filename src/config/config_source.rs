use std::path::PathBuf;

use anyhow::Result;
use log::LevelFilter;
use serde::{Deserialize, Serialize};

use super::{Config, Source};

/// How the command line arrives at a configuration. A reload follows it again.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ConfigSource {
    pub base: Base,
    pub state_dir: Option<PathBuf>,
    pub log_level: Option<LevelFilter>,
    pub ignore_age: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Base {
    File(PathBuf),
    Flags(Box<Config>),
}

impl ConfigSource {
    pub fn load(&self) -> Result<Config> {
        let mut config = match &self.base {
            Base::File(path) => Config::read(path)?,
            Base::Flags(config) => (**config).clone(),
        };
        config.state_dir = self.state_dir.clone().or(config.state_dir);
        config.log.level = self.log_level.unwrap_or(config.log.level);
        if self.ignore_age {
            config.sources.iter_mut().for_each(Source::ignore_age);
        }
        Ok(config)
    }
}
