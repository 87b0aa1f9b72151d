use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::{Config, Secret};
use crate::format::text;

/// Private keys by their paths.
pub type KeyTexts = BTreeMap<PathBuf, Secret>;

/// A configuration with the text of the key files that it names, so that the server need not read
/// them.
#[derive(Serialize, Deserialize)]
pub struct LoadedConfig {
    pub config: Config,
    files: BTreeMap<PathBuf, String>,
    /// Host keys that were made but could not be stored. They must outlast a reload.
    pub unsaved_keys: KeyTexts,
    pub warnings: Vec<String>,
}

impl LoadedConfig {
    pub fn read(mut config: Config) -> Result<LoadedConfig> {
        let mut files = BTreeMap::new();
        for path in config.key_files() {
            files.insert(path.clone(), text::read_file(path)?);
        }
        Ok(LoadedConfig { config, files, unsaved_keys: KeyTexts::new(), warnings: vec![] })
    }

    pub fn add(&mut self, path: PathBuf, text: String) {
        self.files.insert(path, text);
    }

    pub fn text(&self, path: &Path) -> Result<&str> {
        self.files
            .get(path)
            .map(String::as_str)
            .with_context(|| format!("{} was not read", path.display()))
    }
}
