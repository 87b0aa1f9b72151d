//! The cache directory: where things are in it, and how much room they take.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use twox_hash::XxHash3_64;

use super::ca::digest;
use super::fetch::Repository;

pub const DAY: Duration = Duration::from_secs(86_400);
/// How long what is out of the tree is kept, in case its parent is only broken.
pub const UNUSED_FOR: Duration = DAY.saturating_mul(7);
const POINTS: &str = "points";
const RRDP: &str = "rrdp";
const RSYNC: &str = "rsync";

/// One cache, which all threads of a validator share.
pub struct Cache {
    root: PathBuf,
    /// Absent for a process that only looks.
    lock: Option<File>,
    limit: u64,
    sizes: Mutex<Sizes>,
}

/// The bytes of each repository's copy and each last good state, by the hash of its path.
#[derive(Default)]
struct Sizes {
    each: HashMap<u64, u64>,
    total: u64,
}

impl Sizes {
    fn set(&mut self, path: &Path, bytes: u64) {
        let old = match bytes {
            0 => self.each.remove(&key(path)),
            _ => self.each.insert(key(path), bytes),
        };
        self.total = self.total + bytes - old.unwrap_or(0);
    }

    fn of(&self, path: &Path) -> u64 {
        self.each.get(&key(path)).copied().unwrap_or(0)
    }
}

fn key(path: &Path) -> u64 {
    XxHash3_64::oneshot(path.as_os_str().as_bytes())
}

impl Cache {
    pub fn open(root: &Path, limit: u64) -> Result<Cache> {
        let dir = fs::create_dir_all(root).and_then(|()| File::open(root));
        let dir = dir.with_context(|| format!("cannot use the cache {}", root.display()))?;
        dir.try_lock()
            .ok()
            .with_context(|| format!("another validation is using the cache {}", root.display()))?;
        let cache = Cache { lock: Some(dir), limit, ..Cache::look_at(root)? };
        cache.entries().for_each(|path| cache.measure(&path));
        Ok(cache)
    }

    /// Without changing it, so a daemon may be using it.
    pub fn look_at(root: &Path) -> Result<Cache> {
        // rsync would take a relative path with a colon for a host.
        Ok(Cache { root: path::absolute(root)?, lock: None, limit: 0, sizes: Mutex::default() })
    }

    /// A lock would pass to the programs that other tests start.
    #[cfg(test)]
    pub fn unlocked(root: &Path, limit: u64) -> Cache {
        Cache { lock: File::open("/").ok(), limit, ..Cache::look_at(root).unwrap() }
    }

    pub fn is_writable(&self) -> bool {
        self.lock.is_some()
    }

    pub fn anchor(&self, name: &str) -> PathBuf {
        self.root.join("anchors").join(format!("{name}.cer"))
    }

    pub fn point(&self, name: &str) -> PathBuf {
        self.root.join(POINTS).join(name)
    }

    /// Named by a hash, so that no URI chooses a path.
    pub fn repository(&self, repository: &Repository) -> Option<PathBuf> {
        let (kind, name) = match repository {
            Repository::Mirror => return None,
            Repository::Rrdp(notify) => {
                (RRDP, format!("{}{}", notify.canonical_authority(), notify.path()))
            }
            Repository::Rsync(module) => (RSYNC, module.clone()),
        };
        Some(self.root.join(kind).join(digest(&[name.as_bytes()])))
    }

    fn entries(&self) -> impl Iterator<Item = PathBuf> {
        let dirs =
            [POINTS, RRDP, RSYNC].into_iter().flat_map(|kind| fs::read_dir(self.root.join(kind)));
        dirs.flatten().flatten().map(|entry| entry.path())
    }

    fn sizes(&self) -> MutexGuard<'_, Sizes> {
        self.sizes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Lets `path` take this many bytes, unless there is no room for it to grow.
    pub fn claim(&self, path: &Path, bytes: u64) -> Result<()> {
        let mut sizes = self.sizes();
        let growth = bytes.saturating_sub(sizes.of(path));
        ensure!(
            growth == 0 || sizes.total + growth <= self.limit,
            "the cache would be larger than cache-size ({} bytes)",
            self.limit
        );
        sizes.set(path, bytes);
        Ok(())
    }

    pub fn record(&self, path: &Path, bytes: u64) {
        self.sizes().set(path, bytes);
    }

    pub fn measure(&self, path: &Path) {
        let bytes = match fs::symlink_metadata(path) {
            Ok(metadata) if metadata.is_dir() => sizes_below(path).sum(),
            found => found.map_or(0, |metadata| metadata.len()),
        };
        self.record(path, bytes);
    }

    pub fn size_of(&self, path: &Path) -> u64 {
        self.sizes().of(path)
    }

    pub fn size(&self) -> u64 {
        self.sizes().total
    }

    /// A tenth is kept free, so that every repository can take its next update.
    pub fn is_nearly_full(&self) -> bool {
        self.size() > self.limit - self.limit / 10
    }

    pub fn remove(&self, path: &Path) {
        let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
        self.measure(path);
    }

    /// Deletes what has been out of use for longer than `kept_for`. An entry's time is that of its
    /// last use, to within a day.
    pub fn tidy(&self, used: &HashSet<PathBuf>, kept_for: Duration) {
        for path in self.entries() {
            let modified = fs::metadata(&path).and_then(|metadata| metadata.modified());
            let age = modified.ok().and_then(|at| at.elapsed().ok()).unwrap_or_default();
            if !used.contains(&path) && age >= kept_for {
                self.remove(&path);
            } else if used.contains(&path) && age > DAY {
                let _ = File::open(path).and_then(|file| file.set_modified(SystemTime::now()));
            }
        }
    }
}

/// Of each file and directory, at any depth.
pub fn sizes_below(root: &Path) -> impl Iterator<Item = u64> + use<> {
    let mut dirs = vec![root.to_owned()];
    let mut entries = None::<fs::ReadDir>;
    std::iter::from_fn(move || {
        loop {
            let Some(entry) = entries.as_mut().and_then(|entries| entries.next()?.ok()) else {
                entries = fs::read_dir(dirs.pop()?).ok();
                continue;
            };
            let Ok(metadata) = entry.metadata() else { continue };
            dirs.extend(metadata.is_dir().then(|| entry.path()));
            return Some(metadata.len());
        }
    })
}
