use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::secret::one_line;
use super::{Config, Secret, include};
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
        let of_listeners = config.listeners.iter().flat_map(|listen| &listen.authorized_keys);
        let key_lists =
            of_listeners.chain(config.routers.iter().flat_map(|router| &router.authorized_keys));
        let directories = BTreeSet::from_iter(key_lists.filter(|path| path.is_dir()).cloned());
        let mut paths = BTreeSet::from_iter(config.key_files().map(|path| path.clone()));
        for directory in directories {
            paths.remove(&directory);
            paths.extend(include::files_in(&directory, "*")?);
        }
        for path in paths {
            let text = text::read_file(&path).map_err(|error| match owner(&mut config, &path) {
                Some(owner) => error.context(owner),
                None => error,
            })?;
            files.insert(path, text);
        }
        Ok(LoadedConfig { config, files, unsaved_keys: KeyTexts::new(), warnings: vec![] })
    }

    pub fn add(&mut self, path: PathBuf, text: String) {
        self.files.insert(path, text);
    }

    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.keys().map(PathBuf::as_path)
    }

    /// A file itself, or the files of a directory, each with its text.
    pub fn files_at<'a>(
        &'a self,
        path: &'a Path,
    ) -> impl Iterator<Item = (&'a PathBuf, &'a String)> {
        let below =
            self.files.range(path.to_owned()..).take_while(move |(own, _)| own.starts_with(path));
        below.filter(move |(own, _)| *own == path || own.parent() == Some(path))
    }

    /// The one line of a file, without its line end.
    pub fn secret(&self, path: &Path) -> Result<&str> {
        one_line(self.text(path)?, path)
    }

    pub fn text(&self, path: &Path) -> Result<&str> {
        self.files
            .get(path)
            .map(String::as_str)
            .with_context(|| format!("{} was not read", path.display()))
    }
}

/// The first listener or router entry that names the file.
fn owner(config: &mut Config, path: &Path) -> Option<String> {
    for listen in &mut config.listeners {
        if listen.files().any(|own| own == path) {
            return Some(format!("listener {listen}"));
        }
    }
    config.routers.iter_mut().find_map(|router| {
        let is_named = router.files().any(|own| own == path);
        is_named.then(|| format!("router {}", router.name))
    })
}
