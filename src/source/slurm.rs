//! The text of a set of SLURM files, directories and URLs.

use std::collections::HashMap;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::watch::revision;
use crate::config::{Location, SlurmOptions, Url};
use crate::format::text;
use crate::store::exceptions::Texts;
use crate::transport::http::{Client, Settings};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_DOWNLOAD: u64 = 64 << 20;

pub struct SlurmReader {
    locations: Vec<Location>,
    options: SlurmOptions,
    /// The revision and text last had from each URL.
    downloads: HashMap<String, (String, String)>,
}

impl SlurmReader {
    pub fn new(locations: &[Location], options: &SlurmOptions) -> Self {
        SlurmReader {
            locations: locations.to_vec(),
            options: options.clone(),
            downloads: HashMap::new(),
        }
    }

    /// Differs whenever the local files may.
    pub fn revision(&self) -> Vec<(PathBuf, Option<String>)> {
        let paths = self
            .locations
            .iter()
            .filter_map(Location::path)
            .flat_map(|path| files(path).unwrap_or_default());
        paths
            .map(|path| (path.clone(), fs::metadata(path).ok().map(|meta| revision(&meta))))
            .collect()
    }

    /// Without `ask_again`, a URL that has answered before is not asked.
    pub fn read(&mut self, ask_again: bool) -> Result<Texts> {
        let mut texts = Texts::new();
        for location in self.locations.clone() {
            let Location::File(path) = &location else {
                let text = self.download(location.url().context("not a URL")?, ask_again);
                texts.push((location.to_string(), text.with_context(|| location.to_string())?));
                continue;
            };
            for file in files(path).with_context(|| format!("cannot list {}", path.display()))? {
                let name = file.display().to_string();
                if texts.iter().all(|(known, _)| *known != name) {
                    texts.push((name, text::read_file(&file)?));
                }
            }
        }
        Ok(texts)
    }

    fn download(&mut self, url: &Url, ask_again: bool) -> Result<String> {
        let known = self.downloads.get(url.as_str());
        if let Some((_, text)) = known.filter(|_| !ask_again) {
            return Ok(text.clone());
        }
        let settings = Settings {
            timeout: TIMEOUT,
            ca_file: self.options.ca_file.clone(),
            client_cert: None,
            client_key: None,
        };
        let Some(download) = Client::new(&settings)?
            .get(url.as_str(), known.map(|(revision, _)| revision.as_str()))?
        else {
            return self.download(url, false);
        };
        let mut bytes = Vec::new();
        download.body.take(MAX_DOWNLOAD + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_DOWNLOAD, "larger than {} MiB", MAX_DOWNLOAD >> 20);
        let text = text::decode(&bytes)?;
        self.downloads.insert(url.as_str().into(), (download.revision, text.clone()));
        Ok(text)
    }
}

/// A file itself, or a directory's SLURM files. Editors' hidden and backup files are not among
/// them.
fn files(path: &Path) -> std::io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files =
        fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.retain(|file| {
        let name = file.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        !name.starts_with('.') && (name.ends_with(".slurm") || name.ends_with(".json"))
    });
    files.sort();
    Ok(files)
}
