//! Reading SLURM files, directories and URLs.

use std::collections::BTreeMap;
use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::watch::{DirectoryWatch, revision};
use crate::config::{Location, SlurmOptions, Url};
use crate::confine::opener;
use crate::format::text;
use crate::transport::http::{Client, Settings};
use crate::view::{SlurmSet, Texts, ViewSettings};

/// Of the files in a directory that count.
pub const EXTENSIONS: [&str; 2] = ["slurm", "json"];
const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_DOWNLOAD: u64 = 64 << 20;
/// A change is read once it has stood for this long, so that an editor's save is over.
const SETTLE: Duration = Duration::from_millis(100);
/// How soon a change is seen that inotify does not tell of.
const RECHECK: Duration = Duration::from_secs(1);

/// Reads all locations once.
pub fn read_set(locations: &[Location], options: &SlurmOptions) -> Result<SlurmSet> {
    let read = |location| Ok((ViewSettings::slurm_key(location), read(location, options)?));
    SlurmSet::parse(locations.iter().map(read).collect::<Result<_>>()?, options.strictness)
}

pub fn read(location: &Location, options: &SlurmOptions) -> Result<Texts> {
    match location {
        Location::File(path) => read_path(path),
        _ => SlurmUrl::new(location.url().context("not a URL")?, options).read(),
    }
}

pub fn read_path(path: &Path) -> Result<Texts> {
    let files = files(path).with_context(|| format!("cannot list {}", path.display()))?;
    files.iter().map(|file| Ok((file.display().to_string(), text::read_file(file)?))).collect()
}

/// A SLURM file on a web server.
pub struct SlurmUrl {
    url: Url,
    settings: Settings,
    /// The revision and text that it last gave.
    known: Option<(String, String)>,
}

impl SlurmUrl {
    pub fn new(url: &Url, options: &SlurmOptions) -> Self {
        let ca_file = options.ca_file.clone();
        let settings = Settings { timeout: TIMEOUT, ca_file, client_cert: None, client_key: None };
        SlurmUrl { url: url.clone(), settings, known: None }
    }

    pub fn read(&mut self) -> Result<Texts> {
        let text = self.download().with_context(|| self.url.to_string())?;
        Ok(vec![(self.url.to_string(), text)])
    }

    fn download(&mut self) -> Result<String> {
        let known = self.known.as_ref().map(|(revision, _)| revision.as_str());
        if let Some(download) = Client::new(&self.settings)?.get(self.url.as_str(), known)? {
            let mut bytes = Vec::new();
            download.body.take(MAX_DOWNLOAD + 1).read_to_end(&mut bytes)?;
            ensure!(bytes.len() as u64 <= MAX_DOWNLOAD, "larger than {} MiB", MAX_DOWNLOAD >> 20);
            self.known = Some((download.revision, text::decode(&bytes)?));
        }
        self.known.as_ref().map(|(_, text)| text.clone()).context("it gave no text")
    }
}

/// Tells when local SLURM files have changed.
pub struct SlurmWatch {
    paths: Vec<PathBuf>,
    watch: DirectoryWatch,
    seen: Vec<(PathBuf, Option<String>)>,
    /// The warnings of the last look, and whether each has been logged.
    passed_over: BTreeMap<String, bool>,
}

impl SlurmWatch {
    pub fn new(paths: Vec<PathBuf>) -> Self {
        let mut watch = SlurmWatch {
            paths,
            watch: DirectoryWatch::new(),
            seen: Vec::new(),
            passed_over: BTreeMap::new(),
        };
        watch.look();
        watch
    }

    /// Returns once a change has settled, `timeout` is over, or `is_wanted` says no.
    pub fn wait(&mut self, timeout: Duration, is_wanted: impl Fn() -> bool) {
        let end = Instant::now() + timeout;
        let mut is_changed = self.look();
        while !is_changed && Instant::now() < end && is_wanted() {
            self.watch.wait(RECHECK);
            // This also keeps a busy neighbour in the directory from keeping us busy.
            thread::sleep(SETTLE / 4);
            is_changed = self.look();
        }
        while is_changed && is_wanted() {
            thread::sleep(SETTLE);
            is_changed = self.look();
        }
    }

    /// Says whether the files may differ from those of the last look.
    fn look(&mut self) -> bool {
        self.paths.iter().for_each(|path| self.watch.add(path));
        let files = self.paths.iter().flat_map(|path| files(path).unwrap_or_default());
        let revision = |file: &Path| fs::metadata(file).ok().map(|meta| revision(&meta));
        let seen: Vec<_> = files.map(|file| (file.clone(), revision(&file))).collect();
        let passed_over: Vec<_> = self.paths.iter().flat_map(|path| passed_over(path)).collect();
        // An editor's temporary file is gone by the next look.
        let is_new = |warning: &&String| self.passed_over.get(*warning) == Some(&false);
        passed_over.iter().filter(is_new).for_each(|warning| log::warn!("{warning}"));
        let mark = |warning: String| (self.passed_over.contains_key(&warning), warning);
        self.passed_over = passed_over
            .into_iter()
            .map(mark)
            .map(|(is_logged, warning)| (warning, is_logged))
            .collect();
        std::mem::replace(&mut self.seen, seen) != self.seen
    }
}

/// A warning for each file in a directory that does not count because of its name. Hidden files
/// belong to editors and other tools, unless they are named like SLURM.
pub fn passed_over(path: &Path) -> Vec<String> {
    let counted = files(path).unwrap_or_default();
    let mut all = path.is_dir().then(|| opener::list(path).ok()).flatten().unwrap_or_default();
    all.retain(|file| {
        !counted.contains(file) && file.is_file() && (!is_hidden(file) || has_extension(file))
    });
    all.sort();
    let cause = "only *.slurm and *.json count, and no hidden file";
    all.iter().map(|file| format!("{} is passed over: {cause}", file.display())).collect()
}

fn is_hidden(file: &Path) -> bool {
    file.file_name().unwrap_or_default().as_encoded_bytes().starts_with(b".")
}

fn has_extension(file: &Path) -> bool {
    let extension = file.extension().unwrap_or_default();
    EXTENSIONS.iter().any(|wanted| extension.eq_ignore_ascii_case(wanted))
}

/// A file itself, or a directory's SLURM files. Editors' hidden and backup files are not among
/// them.
fn files(path: &Path) -> std::io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = opener::list(path)?;
    files.retain(|file| !is_hidden(file) && has_extension(file));
    files.sort();
    Ok(files)
}
