//! The copy of an RRDP repository: a pack of objects that is only appended to, and an index into
//! it. Replacing the index commits an update; until then, what a draft has appended belongs to
//! nothing.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
use itertools::{EitherOrBoth, Itertools};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::container::{Format, HEADER_LEN, Verified};
use super::dir::create_dir;
use super::writer::Writer;

const FORMAT: Format = Format { magic: b"vrpd archive", version: 1 };
const INDEX: &str = "index";
/// The hash of the name, the hash of the object, its offset and its length. Rows are sorted.
const ROW_LEN: usize = 32 + 32 + 8 + 8;
/// In place of the length of an object that was too large to keep.
const LEFT_OUT: u64 = u64::MAX;
/// A larger pack is kept open. There are few such, and they have most of the objects.
const LARGE_PACK: u64 = 32 << 20;

pub type Sha256 = [u8; 32];

pub fn sha256(bytes: &[u8]) -> Sha256 {
    digest(&SHA256, bytes).as_ref().try_into().unwrap_or_default()
}

/// Where one object is in the pack.
#[derive(Clone, Copy)]
struct Entry {
    hash: Sha256,
    offset: u64,
    len: u64,
}

impl Entry {
    fn decode(row: &[u8; ROW_LEN]) -> (Sha256, Entry) {
        let hash = |at: usize| std::array::from_fn(|i| row[at + i]);
        let number = |at: usize| u64::from_be_bytes(std::array::from_fn(|i| row[at + i]));
        (hash(0), Entry { hash: hash(32), offset: number(64), len: number(72) })
    }

    fn stored_len(&self) -> u64 {
        if self.len == LEFT_OUT { 0 } else { self.len }
    }

    fn read(&self, pack: &File) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.stored_len() as usize];
        pack.read_exact_at(&mut bytes, self.offset).map(|()| bytes)
    }
}

#[derive(Serialize, Deserialize)]
struct Metadata<T> {
    pack: u64,
    pack_len: u64,
    about: T,
}

fn pack_path(dir: &Path, pack: u64) -> PathBuf {
    dir.join(format!("{pack:016x}.pack"))
}

/// The rows of an index, whatever its metadata.
trait Rows: Send + Sync {
    fn rows(&self) -> &[[u8; ROW_LEN]];

    fn find(&self, key: &Sha256) -> Option<Entry> {
        let place = self.rows().binary_search_by(|row| row[..32].cmp(key)).ok()?;
        Some(Entry::decode(&self.rows()[place]).1)
    }
}

impl<T: DeserializeOwned + Send + Sync> Rows for Verified<T> {
    fn rows(&self) -> &[[u8; ROW_LEN]] {
        self.bytes()[HEADER_LEN..].as_chunks().0
    }
}

/// An archive as one commit has left it.
pub struct Archive<T> {
    dir: PathBuf,
    index: Arc<Verified<Metadata<T>>>,
    /// There may be thousands of small archives, which hold no descriptor.
    large_pack: Option<File>,
}

impl<T: DeserializeOwned + Send + Sync + 'static> Archive<T> {
    /// A damaged one counts as none.
    pub fn open(dir: &Path) -> Option<Self> {
        let index = Arc::new(Verified::<Metadata<T>>::open(&dir.join(INDEX), &FORMAT).ok()?);
        let pack = File::open(pack_path(dir, index.metadata.pack)).ok()?;
        let len = pack.metadata().ok()?.len();
        let large_pack = (len > LARGE_PACK).then_some(pack);
        (len >= index.metadata.pack_len).then(|| Archive { dir: dir.to_owned(), index, large_pack })
    }

    pub fn about(&self) -> &T {
        &self.index.metadata.about
    }

    /// Of what [`Archive::get`] gives.
    pub fn hash(&self, name: &str) -> Option<Sha256> {
        let entry = self.index.find(&sha256(name.as_bytes()))?;
        (entry.len != LEFT_OUT).then_some(entry.hash)
    }

    /// Gives nothing for an object that was left out. Damage makes the next `open` find no archive.
    pub fn get(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let entry =
            self.index.find(&sha256(name.as_bytes())).context("it is not in the repository")?;
        if entry.len == LEFT_OUT {
            return Ok(None);
        }
        let bytes = match &self.large_pack {
            Some(pack) => entry.read(pack)?,
            None => entry.read(&File::open(pack_path(&self.dir, self.index.metadata.pack))?)?,
        };
        let is_whole = sha256(&bytes) == entry.hash;
        if !is_whole {
            let _ = fs::remove_file(self.dir.join(INDEX));
        }
        ensure!(is_whole, "its copy in the cache is damaged, and will be fetched again");
        Ok(Some(bytes))
    }

    pub fn amend(&self) -> io::Result<Draft> {
        let Metadata { pack, pack_len, .. } = self.index.metadata;
        let file = File::options().read(true).append(true).open(pack_path(&self.dir, pack))?;
        file.set_len(pack_len)?;
        let rows = self.index.rows();
        Ok(Draft {
            dir: self.dir.clone(),
            base: Some(self.index.clone()),
            changes: BTreeMap::new(),
            objects: rows.len(),
            bytes: rows.iter().map(|row| Entry::decode(row).1.stored_len()).sum(),
            other_bytes: 0,
            pack,
            out: BufWriter::with_capacity(1 << 16, file),
            pack_len,
            kept_len: Some(pack_len),
        })
    }
}

/// Dropping it leaves the archive as it was.
pub struct Draft {
    dir: PathBuf,
    base: Option<Arc<dyn Rows>>,
    /// By the hash of the name. No entry means that the object is removed.
    changes: BTreeMap<Sha256, Option<Entry>>,
    objects: usize,
    bytes: u64,
    /// Of the files that it is to replace.
    other_bytes: u64,
    pack: u64,
    out: BufWriter<File>,
    pack_len: u64,
    /// How much of the pack an index may refer to.
    kept_len: Option<u64>,
}

impl Draft {
    pub fn empty(dir: &Path) -> io::Result<Draft> {
        create_dir(dir)?;
        let others = fs::read_dir(dir)?.flatten().flat_map(|file| file.metadata());
        let other_bytes = others.map(|metadata| metadata.len()).sum();
        let pack = fastrand::u64(..);
        let file = File::options()
            .read(true)
            .append(true)
            .create_new(true)
            .mode(0o640)
            .open(pack_path(dir, pack))?;
        Ok(Draft {
            dir: dir.to_owned(),
            base: None,
            changes: BTreeMap::new(),
            objects: 0,
            bytes: 0,
            other_bytes,
            pack,
            out: BufWriter::with_capacity(1 << 16, file),
            pack_len: 0,
            kept_len: None,
        })
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn objects(&self) -> usize {
        self.objects
    }

    /// Of its objects.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// What its directory takes until it is committed.
    pub fn disk_bytes(&self) -> u64 {
        self.other_bytes + self.pack_len + (self.objects * ROW_LEN) as u64
    }

    /// Gives the hash of the object that was there.
    pub fn remove(&mut self, name: &str) -> Option<Sha256> {
        self.set(sha256(name.as_bytes()), None)
    }

    /// Gives the hash of the object that was there. Of one above `max_len`, only the hash is kept.
    pub fn put(&mut self, name: &str, object: &[u8], max_len: u64) -> io::Result<Option<Sha256>> {
        let kept = Some(object).filter(|object| object.len() as u64 <= max_len);
        self.append(sha256(name.as_bytes()), sha256(object), kept)
    }

    fn append(
        &mut self,
        key: Sha256,
        hash: Sha256,
        object: Option<&[u8]>,
    ) -> io::Result<Option<Sha256>> {
        self.out.write_all(object.unwrap_or_default())?;
        let len = object.map_or(LEFT_OUT, |object| object.len() as u64);
        let entry = Entry { hash, offset: self.pack_len, len };
        self.pack_len += entry.stored_len();
        Ok(self.set(key, Some(entry)))
    }

    fn set(&mut self, key: Sha256, new: Option<Entry>) -> Option<Sha256> {
        let in_base = || self.base.as_ref()?.find(&key);
        let old = self.changes.insert(key, new).unwrap_or_else(in_base);
        let len = |entry: Option<Entry>| entry.map_or(0, |entry| entry.stored_len());
        self.objects = self.objects + usize::from(new.is_some()) - usize::from(old.is_some());
        self.bytes = self.bytes + len(new) - len(old);
        old.map(|old| old.hash)
    }

    /// In the order of the index.
    fn entries(&self) -> impl Iterator<Item = (Sha256, Entry)> {
        let base = self.base.as_ref().map_or(&[][..], |base| base.rows()).iter().map(Entry::decode);
        base.merge_join_by(&self.changes, |(old, _), (new, _)| old.cmp(new)).filter_map(|pair| {
            match pair {
                EitherOrBoth::Left(old) => Some(old),
                EitherOrBoth::Right((key, new)) | EitherOrBoth::Both(_, (key, new)) => {
                    Some((*key, (*new)?))
                }
            }
        })
    }

    /// A pack that is more than half waste is written anew.
    pub fn commit(mut self, about: &impl Serialize) -> io::Result<()> {
        self.out.flush()?;
        if self.pack_len > 2 * self.bytes {
            let mut compact = Draft::empty(&self.dir)?;
            for (key, entry) in self.entries() {
                let object = entry.read(self.out.get_ref())?;
                compact.append(key, entry.hash, (entry.len != LEFT_OUT).then_some(&object))?;
            }
            return compact.commit(about);
        }
        self.out.get_ref().sync_data()?;
        let mut index = Writer::create(&self.dir.join(INDEX), &FORMAT)?;
        for (key, Entry { hash, offset, len }) in self.entries() {
            let row: [&[u8]; 4] = [&key, &hash, &offset.to_be_bytes(), &len.to_be_bytes()];
            index.append(|out| row.iter().for_each(|field| out.extend_from_slice(field)))?;
        }
        // A commit may fail after its rename.
        self.kept_len = Some(self.pack_len);
        index.commit(&Metadata { pack: self.pack, pack_len: self.pack_len, about })?;
        let current = [self.dir.join(INDEX), pack_path(&self.dir, self.pack)];
        let files = fs::read_dir(&self.dir)?.flatten().map(|file| file.path());
        files.filter(|path| !current.contains(path)).try_for_each(fs::remove_file)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = self.out.flush();
        let _ = match self.kept_len {
            Some(len) => self.out.get_ref().set_len(len),
            None => fs::remove_file(pack_path(&self.dir, self.pack)),
        };
    }
}
