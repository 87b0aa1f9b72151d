//! Further files of the configuration, which `include` names.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use wildmatch::WildMatch;

use super::Config;
use super::file::ConfigFile;
use crate::confine::opener;

impl Config {
    /// Takes in the files that `main` includes.
    pub(super) fn include_files(&mut self, main: &ConfigFile) -> Result<()> {
        let ConfigFile { path, base, .. } = main;
        let main = main.parse::<toml::Table>()?;
        let mut tables = Vec::from_iter(main.into_iter().map(|(name, _)| (name, path.to_owned())));
        for pattern in std::mem::take(&mut self.include) {
            let files = matching(&base.join(&pattern))
                .with_context(|| format!("{}: include {}", path.display(), pattern.display()))?;
            for file in files
                .iter()
                .filter(|file| std::path::absolute(path).is_ok_and(|main| main != **file))
            {
                if !self.include.contains(file) {
                    self.include.push(file.clone());
                    self.include_file(file, &mut tables)?;
                }
            }
        }
        Ok(())
    }

    /// `tables` has each table that is set so far, with its file.
    fn include_file(&mut self, file: &Path, tables: &mut Vec<(String, PathBuf)>) -> Result<()> {
        let shown = file.display();
        let text = ConfigFile::read(file)?;
        ensure!(!text.is_empty(), "{shown} is empty; delete it, or put a comment in it");
        let mut part: Config = text.parse()?;
        part.resolve(&text.base);
        self.sources.append(&mut part.sources);
        self.views.append(&mut part.views);
        self.listeners.append(&mut part.listeners);
        self.routers.append(&mut part.routers);
        // Commands find the socket without reading included files.
        ensure!(part.status.socket.is_none(), "{shown}: socket belongs in the main file");
        for (name, _) in text.parse::<toml::Table>()? {
            match name.as_str() {
                "source" | "view" | "listen" | "router" => continue,
                "rtr" => self.rtr = part.rtr.clone(),
                "log" => self.log = part.log.clone(),
                "limits" => self.limits = part.limits.clone(),
                "status" => self.status = part.status.clone(),
                "slurm-options" => self.slurm_options = part.slurm_options.clone(),
                _ => bail!("{shown}: {name} belongs in the main file"),
            }
            if let Some((_, other)) = tables.iter().find(|(own, _)| *own == name) {
                bail!("{shown}: [{name}] is in {} already; keep it in one file", other.display());
            }
            tables.push((name, file.to_owned()));
        }
        Ok(())
    }
}

/// A pattern may match nothing, but its directory must exist.
fn matching(pattern: &Path) -> Result<Vec<PathBuf>> {
    let name = pattern.file_name().unwrap_or_default().to_string_lossy();
    match pattern.parent() {
        Some(dir) if name.contains(['*', '?']) => files_in(dir, &name),
        _ if pattern.is_dir() => files_in(pattern, "*.toml"),
        _ => Ok(vec![pattern.to_owned()]),
    }
}

/// In the order of their names, and without those that editors and package managers leave behind.
pub(super) fn files_in(dir: &Path, pattern: &str) -> Result<Vec<PathBuf>> {
    const LEFTOVERS: [&str; 11] = [
        ".*",
        "#*",
        "*~",
        "*.bak",
        "*.orig",
        "*.old",
        "*.disabled",
        "*.dpkg-*",
        "*.rpmnew",
        "*.rpmorig",
        "*.rpmsave",
    ];
    let mut files = opener::list(dir).with_context(|| format!("cannot list {}", dir.display()))?;
    files.retain(|file| {
        let matches = |pattern| {
            WildMatch::new(pattern).matches(&file.file_name().unwrap_or_default().to_string_lossy())
        };
        matches(pattern) && !LEFTOVERS.into_iter().any(matches) && !file.is_dir()
    });
    files.sort();
    Ok(files)
}
