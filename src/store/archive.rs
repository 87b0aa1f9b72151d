//! The copy of an RRDP repository: a pack of objects that is only appended to, and an index into
//! it. Replacing the index commits an update; until then, what a draft has appended belongs to
//! nothing.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest::{SHA256, digest};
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

pub type Sha256 = [u8; 32];

fn sha256(bytes: &[u8]) -> Sha256 {
    digest(&SHA256, bytes).as_ref().try_into().unwrap_or_default()
}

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

/// It holds no descriptor, since there may be thousands.
pub struct Archive<T> {
    dir: PathBuf,
    index: Verified<Metadata<T>>,
}

impl<T: DeserializeOwned> Archive<T> {
    /// A damaged one counts as none.
    pub fn open(dir: &Path) -> Option<Self> {
        let index = Verified::<Metadata<T>>::open(&dir.join(INDEX), &FORMAT).ok()?;
        let len = fs::metadata(pack_path(dir, index.metadata.pack)).ok()?.len();
        (len >= index.metadata.pack_len).then(|| Archive { dir: dir.to_owned(), index })
    }

    pub fn about(&self) -> &T {
        &self.index.metadata.about
    }

    fn rows(&self) -> &[[u8; ROW_LEN]] {
        self.index.bytes()[HEADER_LEN..].as_chunks().0
    }

    /// Gives nothing for an object that was left out. Damage makes the next `open` find no archive.
    pub fn get(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let key = sha256(name.as_bytes());
        let at = self.rows().binary_search_by(|row| row[..32].cmp(&key));
        let (_, entry) =
            Entry::decode(&self.rows()[at.ok().context("it is not in the repository")?]);
        if entry.len == LEFT_OUT {
            return Ok(None);
        }
        let bytes = entry.read(&File::open(pack_path(&self.dir, self.index.metadata.pack))?)?;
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
        let entries: HashMap<_, _> = self.rows().iter().map(Entry::decode).collect();
        Ok(Draft {
            dir: self.dir.clone(),
            bytes: entries.values().map(Entry::stored_len).sum(),
            entries,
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
    entries: HashMap<Sha256, Entry>,
    bytes: u64,
    pack: u64,
    out: BufWriter<File>,
    pack_len: u64,
    /// How much of the pack an index may refer to.
    kept_len: Option<u64>,
}

impl Draft {
    pub fn empty(dir: &Path) -> io::Result<Draft> {
        create_dir(dir)?;
        let pack = fastrand::u64(..);
        let file = File::options()
            .read(true)
            .append(true)
            .create_new(true)
            .mode(0o640)
            .open(pack_path(dir, pack))?;
        let out = BufWriter::with_capacity(1 << 16, file);
        Ok(Draft {
            dir: dir.to_owned(),
            entries: HashMap::new(),
            bytes: 0,
            pack,
            out,
            pack_len: 0,
            kept_len: None,
        })
    }

    pub fn objects(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Gives the hash of the object that was there.
    pub fn remove(&mut self, name: &str) -> Option<Sha256> {
        let old = self.entries.remove(&sha256(name.as_bytes()))?;
        self.bytes -= old.stored_len();
        Some(old.hash)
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
        let entry = Entry {
            hash,
            offset: self.pack_len,
            len: object.map_or(LEFT_OUT, |object| object.len() as u64),
        };
        let old = self.entries.insert(key, entry);
        self.pack_len += entry.stored_len();
        self.bytes = self.bytes + entry.stored_len() - old.map_or(0, |old| old.stored_len());
        Ok(old.map(|old| old.hash))
    }

    /// A pack that is more than half waste is written anew.
    pub fn commit(mut self, about: &impl Serialize) -> io::Result<()> {
        self.out.flush()?;
        if self.pack_len > 2 * self.bytes {
            let mut compact = Draft::empty(&self.dir)?;
            for (key, entry) in &self.entries {
                let object = entry.read(self.out.get_ref())?;
                compact.append(*key, entry.hash, (entry.len != LEFT_OUT).then_some(&object))?;
            }
            return compact.commit(about);
        }
        self.out.get_ref().sync_data()?;
        let mut entries: Vec<_> = self.entries.iter().collect();
        entries.sort_unstable_by_key(|(key, _)| *key);
        let mut index = Writer::create(&self.dir.join(INDEX), &FORMAT)?;
        for (key, Entry { hash, offset, len }) in entries {
            let row: [&[u8]; 4] = [key, hash, &offset.to_be_bytes(), &len.to_be_bytes()];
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
