//! The directory that rsyncd and nginx serve. All in it is readable by everyone, whatever the
//! umask.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};

use super::Uris;
use super::listing::{Files, Listing};
use crate::payload::Timestamp;
use crate::store::sync_entry;

/// Where snapshots and deltas are, below `rrdp`.
pub const ARCHIVE: &str = "data";
const TREES: &str = "trees";

pub struct Public(PathBuf);

impl Public {
    pub fn new(dir: PathBuf) -> Self {
        Public(dir)
    }

    pub fn rrdp(&self, path: &str) -> PathBuf {
        self.0.join("rrdp").join(path)
    }

    pub fn write_rrdp(&self, path: &str, contents: &[u8]) -> Result<()> {
        replace(&self.rrdp(path), contents)
    }

    /// Writes a whole new tree of `<host>/<path>`, and gives its path from the public directory.
    pub fn write_tree(
        &self,
        serial: u64,
        uris: &Uris,
        files: &Files,
        listing: &Listing,
        anchor: Option<&str>,
    ) -> Result<String> {
        let tree = format!("{TREES}/{serial}-{:016x}", fastrand::u64(..));
        let mut places = BTreeMap::new();
        for path in files.keys() {
            places
                .insert(uris.rsync(path)?.to_string().replacen("rsync:/", &tree, 1), path.as_str());
        }
        // A mirror is asked for the TAL's first URI.
        if let Some(anchor) = anchor {
            places.insert(uris.https(anchor)?.to_string().replacen("https:/", &tree, 1), anchor);
        }
        // rsyncd needs its directory even while there is no file.
        create_dir(&self.0.join(uris.rsync("")?.to_string().replacen("rsync:/", &tree, 1)))?;
        let mut dirs = BTreeSet::new();
        for (place, path) in places {
            let present = self.0.join(place.replacen(&tree, "rsync", 1));
            let place = self.0.join(place);
            let since = UNIX_EPOCH + Duration::from_secs(listing[path].since.0.into());
            place.parent().map_or(Ok(()), create_dir)?;
            if !(holds(&present, &files[path], since) && fs::hard_link(&present, &place).is_ok()) {
                write(&place, &files[path], since)?;
            }
            dirs.extend(place.parent().map(Path::to_owned));
        }
        for dir in dirs {
            File::open(&dir).and_then(|dir| dir.sync_all()).with_context(|| cannot_write(&dir))?;
        }
        Ok(tree)
    }

    /// rsyncd follows the link once for each connection, so a transfer under way stays in its own
    /// tree.
    pub fn switch_to(&self, tree: &str) -> Result<()> {
        let (draft, link) = (self.0.join(".rsync"), self.0.join("rsync"));
        let _ = fs::remove_file(&draft);
        symlink(tree, &draft)
            .and_then(|()| commit(&draft, &link))
            .with_context(|| cannot_write(&link))
    }

    /// Notes what has gone out of use, and removes what has been so for `grace`.
    pub fn prune(
        &self,
        in_use: &[String],
        retired: &mut BTreeMap<String, Timestamp>,
        grace: Duration,
    ) -> Result<()> {
        let (now, before) = (Timestamp::now(), std::mem::take(retired));
        for dir in [TREES, &format!("rrdp/{ARCHIVE}")] {
            for entry in fs::read_dir(self.0.join(dir))? {
                let entry = entry?;
                let name = format!("{dir}/{}", entry.file_name().display());
                if in_use.contains(&name) {
                    continue;
                }
                let since = before.get(&name).map_or(now, |&since| since.min(now));
                if now.since(since) < grace {
                    retired.insert(name, since);
                    continue;
                }
                let path = entry.path();
                let removed =
                    if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
                removed
                    .with_context(|| format!("published, but cannot remove {}", path.display()))?;
            }
        }
        Ok(())
    }
}

pub fn create_dir(dir: &Path) -> Result<()> {
    if dir.as_os_str().is_empty() || dir.is_dir() {
        return Ok(());
    }
    dir.parent().map_or(Ok(()), create_dir)?;
    fs::create_dir(dir)
        .and_then(|()| fs::set_permissions(dir, Permissions::from_mode(0o755)))
        .and_then(|()| sync_entry(dir))
        .with_context(|| format!("cannot create {}", dir.display()))
}

/// Replaces a file in one step. Its time rises by at least a second, or a web server could call it
/// not modified.
pub fn replace(path: &Path, contents: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == contents) {
        return Ok(());
    }
    let old = fs::metadata(path).and_then(|old| old.modified()).unwrap_or(UNIX_EPOCH);
    let draft = path.with_file_name(".draft");
    write(&draft, contents, SystemTime::now().max(old + Duration::from_secs(1)))?;
    commit(&draft, path).with_context(|| cannot_write(path))
}

fn holds(path: &Path, contents: &[u8], modified: SystemTime) -> bool {
    let is_as_old =
        fs::metadata(path).and_then(|meta| meta.modified()).is_ok_and(|own| own == modified);
    is_as_old && fs::read(path).is_ok_and(|own| own == contents)
}

fn write(path: &Path, contents: &[u8], modified: SystemTime) -> Result<()> {
    path.parent().map_or(Ok(()), create_dir)?;
    let written = File::create(path).and_then(|mut file| {
        file.write_all(contents)?;
        file.set_permissions(Permissions::from_mode(0o644))?;
        file.set_modified(modified)?;
        file.sync_all()
    });
    written.with_context(|| cannot_write(path))
}

fn commit(draft: &Path, path: &Path) -> io::Result<()> {
    fs::rename(draft, path)?;
    sync_entry(path)
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}
