//! Replacing a file in one step.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::dir::create_dir;

/// A file that is written beside its place. It is removed unless it is committed.
pub struct Draft {
    pub file: File,
    path: PathBuf,
    target: PathBuf,
}

impl Draft {
    pub fn create(target: &Path, mode: u32) -> io::Result<Self> {
        let path = with_suffix(target, ".new");
        let open = || File::options().append(true).create_new(true).mode(mode).open(&path);
        let file = match open() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                create_dir(parent(target)).and_then(|()| open())
            }
            // A new inode, in case a dying worker still has the old draft open.
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                fs::remove_file(&path).and_then(|()| open())
            }
            opened => opened,
        }?;
        Ok(Draft { file, path, target: target.to_owned() })
    }

    pub fn commit(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.path, &self.target)?;
        sync_entry(&self.target)
    }

    /// For a file that may be lost or torn in a crash.
    #[cfg(feature = "rpki")]
    pub fn commit_lazily(self) -> io::Result<()> {
        fs::rename(&self.path, &self.target)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Makes the name of a file durable.
pub fn sync_entry(path: &Path) -> io::Result<()> {
    File::open(parent(path))?.sync_all()
}

/// Replaces a small file, durably and in one step.
pub fn replace(path: &Path, contents: &[u8], mode: u32) -> io::Result<()> {
    let mut draft = Draft::create(path, mode)?;
    draft.file.write_all(contents)?;
    draft.commit()
}

/// Moves a damaged file out of the way, over any that was set aside before.
pub fn set_aside(path: &Path, cause: &str) {
    let aside = with_suffix(path, ".damaged");
    match fs::rename(path, &aside) {
        Ok(()) => {
            log::error!("{} is damaged ({cause}); set aside as {}", path.display(), aside.display())
        }
        Err(error) => {
            log::error!("{} is damaged ({cause}) and cannot be set aside: {error}", path.display())
        }
    }
}

fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}
