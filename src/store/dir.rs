use std::fs::{DirBuilder, File, TryLockError};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

/// The layout of the state directory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateDir(PathBuf);

/// Held for as long as the process may write.
pub type Lock = OwnedFd;

impl StateDir {
    pub fn new(path: &Path) -> Self {
        StateDir(path.to_owned())
    }

    /// Makes the directory if need be, and keeps any other server out of it.
    pub fn lock(&self) -> Result<Lock> {
        let context = || format!("cannot use the state directory {}", self.0.display());
        create_dir(&self.0).with_context(context)?;
        let file = File::open(&self.0).with_context(context)?;
        match file.try_lock() {
            Ok(()) => Ok(file.into()),
            Err(TryLockError::WouldBlock) => bail!(
                "the state directory {} is locked by another vrpd; stop that one, or choose \
                 another state-dir",
                self.0.display()
            ),
            Err(TryLockError::Error(error)) => Err(error).with_context(context),
        }
    }

    /// Waits for an earlier worker to be gone, so that a serial has one author.
    pub fn lock_journal(&self) -> io::Result<Lock> {
        create_dir(&self.tables())?;
        // The directory may be new. A disk that cannot sync will fail the journal too.
        let _ = File::open(&self.0).and_then(|dir| dir.sync_all());
        let file = File::open(self.tables())?;
        file.lock()?;
        Ok(file.into())
    }

    /// The directory of the journal, and of exports while they are in use.
    pub fn tables(&self) -> PathBuf {
        self.0.join("tables")
    }

    pub fn journal(&self) -> PathBuf {
        self.tables().join("journal")
    }

    pub fn change_log(&self, view: &str) -> PathBuf {
        self.tables().join(format!("changes-{}", file_name(view)))
    }

    #[cfg(feature = "rpki")]
    pub fn rpki_cache(&self, source: &str) -> PathBuf {
        self.source(source).join("rpki")
    }

    pub(super) fn sources(&self) -> PathBuf {
        self.0.join("sources")
    }

    pub(super) fn source(&self, source: &str) -> PathBuf {
        self.sources().join(file_name(source))
    }

    pub fn host_key(&self, kind: &str) -> PathBuf {
        self.0.join("ssh").join(format!("host_{kind}_key"))
    }

    /// Only earlier releases write there.
    pub(super) fn views(&self) -> PathBuf {
        self.0.join("views")
    }

    pub(super) fn view(&self, view: &str) -> PathBuf {
        self.views().join(file_name(view))
    }
}

/// Whether an error comes from a disk that takes no new files.
pub fn is_unwritable(error: &anyhow::Error) -> bool {
    use io::ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    matches!(kind, Some(PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull))
}

pub fn create_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o750).create(path)
}

/// Percent-encodes a name, so that no two share a file and none leaves its directory.
fn file_name(name: &str) -> String {
    let encode = |(at, byte): (usize, u8)| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' => char::from(byte).to_string(),
        b'.' if at > 0 => ".".into(),
        _ => format!("%{byte:02X}"),
    };
    name.bytes().enumerate().map(encode).collect()
}
