//! Reading the TOML file.

use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Config, Status};
use crate::format::text;

impl Config {
    pub fn read(path: &Path) -> Result<Config> {
        let (config, base) = parse::<Config>(path)?;
        config.complete(&base).context(path.display().to_string())
    }

    /// Reads only what locates the status socket, so that a fault elsewhere in the file does not
    /// hide the daemon.
    pub fn socket_of(path: &Path) -> Result<PathBuf> {
        #[derive(Deserialize)]
        #[serde(rename_all = "kebab-case")]
        struct Locator {
            state_dir: Option<PathBuf>,
            user: Option<String>,
            #[serde(default)]
            status: Status,
        }
        let (Locator { state_dir, user, status }, base) = parse(path)?;
        let mut config = Config { state_dir, user, status, ..Config::default() };
        config.resolve(&base);
        Ok(config.socket())
    }

    /// Anchors paths at `base`, names the sources that have no name, and checks the whole.
    pub fn complete(mut self, base: &Path) -> Result<Config> {
        self.resolve(base);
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
        self.check()?;
        Ok(self)
    }
}

/// Also gives the directory that relative paths start at.
fn parse<T: DeserializeOwned>(path: &Path) -> Result<(T, PathBuf)> {
    let shown = path.display();
    let text = text::read_file(path)?;
    let parsed =
        toml::from_str(&text).map_err(|error| anyhow!("{shown}{}", explain(&error, &text)))?;
    let mut base = path::absolute(path)?;
    base.pop();
    Ok((parsed, base))
}

fn explain(error: &toml::de::Error, text: &str) -> String {
    let before = error.span().and_then(|span| text.get(..span.start));
    let line = before
        .map_or(String::new(), |before| format!(", line {}", before.matches('\n').count() + 1));
    let message = error.message().trim_end();
    // serde would quote what stands in place of the table, which is likely the secret itself.
    for (name, key) in [("struct Password", "password"), ("struct TcpKey", "tcp-key")] {
        if message.ends_with(name) {
            return format!("{line}: {key} takes a table, such as {{ file = \"secret\" }}");
        }
    }
    // serde quotes the unknown key and then the known ones in backticks.
    let mut quoted = message.split('`').skip(1).step_by(2);
    if message.starts_with("unknown field")
        && let Some(unknown) = quoted.next()
        && let Some(nearest) =
            quoted.max_by_key(|known| (strsim::jaro_winkler(unknown, known) * 1e6) as u32)
    {
        if ["state-dir", "user", "slurm"].contains(&unknown) {
            return format!(
                "{line}: unknown key `{unknown}` in this table; it belongs before the first table"
            );
        }
        return format!("{line}: unknown key `{unknown}`; the nearest known key is `{nearest}`");
    }
    format!("{line}: {message}")
}
