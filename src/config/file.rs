//! Reading the TOML file.

use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use toml::Table;

use super::{Config, mistakes};
use crate::format::text;

/// The text of one file of the configuration.
pub(super) struct ConfigFile {
    pub path: PathBuf,
    /// The directory that relative paths start at.
    pub base: PathBuf,
    text: String,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<ConfigFile> {
        let text = text::read_file(path)?;
        let mut base = path::absolute(path)?;
        base.pop();
        Ok(ConfigFile { path: path.to_owned(), base, text })
    }

    pub fn is_empty(&self) -> bool {
        self.text.trim().is_empty()
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        let explain =
            |error| anyhow!("{}{}", self.path.display(), mistakes::explain(&error, &self.text));
        toml::from_str(&self.text).map_err(explain)
    }

    /// The whole file, or else each line that is sound, under its table.
    fn sound_parts(&self) -> Vec<Table> {
        if let Ok(whole) = self.text.parse() {
            return vec![whole];
        }
        let mut header = "";
        let mut parts = Vec::new();
        for line in self.text.lines().map(str::trim) {
            if line.starts_with('[') {
                header = line;
            } else {
                parts.extend(format!("{header}\n{line}").parse().ok());
            }
        }
        parts
    }
}

impl Config {
    pub fn read(path: &Path) -> Result<Config> {
        let file = ConfigFile::read(path)?;
        let mut config: Config = file.parse()?;
        config.include_files(&file)?;
        config.complete(&file.base).context(path.display().to_string())
    }

    /// Reads no other file. Says whether this one is a whole configuration.
    pub fn check_syntax(path: &Path) -> Result<bool> {
        let file = ConfigFile::read(path)?;
        let mut config: Config = file.parse()?;
        let has_records = !config.sources.is_empty() || !config.slurm.is_empty();
        let is_whole = config.include.is_empty() && has_records && !config.listeners.is_empty();
        config.name_sources();
        let outcome = if is_whole { config.check() } else { config.check_each_table() };
        outcome.context(path.display().to_string())?;
        Ok(is_whole)
    }

    /// Reads only what locates the status socket, so that a fault elsewhere in the file does not
    /// hide the daemon.
    pub fn socket_of(path: &Path) -> Result<PathBuf> {
        let file = ConfigFile::read(path)?;
        let parts = file.sound_parts();
        let of_top = |key| parts.iter().find_map(|part| part.get(key)?.as_str());
        let socket = parts.iter().find_map(|part| part.get("status")?.get("socket")?.as_str());
        let mut config = Config {
            state_dir: of_top("state-dir").map(PathBuf::from),
            user: of_top("user").map(String::from),
            ..Config::default()
        };
        config.status.socket = socket.map(PathBuf::from);
        config.resolve(&file.base);
        if !config.socket().exists() {
            // The fault may be in one of those very lines.
            file.parse::<Config>()?;
        }
        Ok(config.socket())
    }

    /// Anchors paths at `base`, names the sources that have no name, and checks the whole.
    pub fn complete(mut self, base: &Path) -> Result<Config> {
        self.resolve(base);
        self.name_sources();
        self.check()?;
        Ok(self)
    }

    fn name_sources(&mut self) {
        for at in 0..self.sources.len() {
            if self.sources[at].name.is_empty() {
                let short = self.sources[at].from.short_name();
                let mut names = [short.clone()]
                    .into_iter()
                    .chain((2..).map(|number| format!("{short}-{number}")));
                let free =
                    names.find(|name| self.sources.iter().all(|source| source.name != *name));
                self.sources[at].name = free.unwrap_or(short);
            }
        }
    }
}
