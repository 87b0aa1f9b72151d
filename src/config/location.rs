use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

/// Where data is read from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    File(PathBuf),
}

impl Location {
    pub(super) fn resolve(&mut self, base: &Path) {
        let Location::File(path) = self;
        *path = base.join(&*path);
    }

    /// A name for a source that was given none.
    pub(super) fn short_name(&self) -> String {
        let Location::File(path) = self;
        path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned()
    }
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.split_once("://") {
            None if text.is_empty() => Err("the path is empty".into()),
            None => Ok(Location::File(text.into())),
            Some(("file", path)) => Ok(Location::File(path.into())),
            Some((scheme, _)) => Err(format!("cannot read from {scheme}:// URLs")),
        }
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Location::File(path) = self;
        path.display().fmt(f)
    }
}
