//! A sorted list of entries in a compact form, which is the same in memory, between processes and
//! in the journal.
//!
//! The bytes are the number of IPv4 VRPs, IPv6 VRPs, router keys and ASPAs (4 bytes each), and then
//! the entries in that order. Integers are big-endian. Each entry ends in `anchor (2) | expires
//! (4)`, after one of:
//!
//! - `address (4 or 16) | max length (1) | prefix length (1) | AS (4)`
//! - `SKI (20) | public key (91) | AS (4)`
//! - `customer (4) | number of providers (4) | providers (4 each)`

use std::ops::Range;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::{fmt, io, iter};

use anyhow::{Context, Result, ensure};
use memmap2::Mmap;
use twox_hash::XxHash3_64;

use super::{Anchor, Asn, Aspa, Entry, RouterKey, Ski, Timestamp, Vrp};
use crate::sys;

const HEADER_LEN: usize = 16;
const IPV4_LEN: usize = 16;
const IPV6_LEN: usize = 28;

/// Entries of all kinds, sorted by record and trust anchor. A clone shares the bytes.
#[derive(Clone)]
pub struct Packed(Arc<Contents>);

/// The bytes of a list, and what has been read from them. Router keys and ASPAs are few.
struct Contents {
    storage: Storage,
    hash: u64,
    ipv4: Range<usize>,
    ipv6: Range<usize>,
    keys: Vec<Entry<RouterKey>>,
    aspas: Vec<Entry<Aspa>>,
}

/// Where the bytes are.
enum Storage {
    Private(Vec<u8>),
    Shared(Arc<OwnedFd>, Mmap),
}

impl Storage {
    fn bytes(&self) -> &[u8] {
        match self {
            Storage::Private(bytes) => bytes,
            Storage::Shared(_, map) => map,
        }
    }
}

/// A kind of record.
pub trait Kind: Ord + Clone + 'static {
    /// What a router holds one record for.
    type Key: Ord + Clone;

    fn key(&self) -> Self::Key;

    /// The entries of this kind, less those at the start for which `is_before` holds.
    fn entries_from(
        packed: &Packed,
        is_before: impl Fn(&Self) -> bool,
    ) -> impl Iterator<Item = Entry<Self>>;
}

impl Kind for Vrp {
    type Key = Vrp;

    fn key(&self) -> Vrp {
        *self
    }

    fn entries_from(
        packed: &Packed,
        is_before: impl Fn(&Vrp) -> bool,
    ) -> impl Iterator<Item = Entry<Vrp>> {
        let (ipv4, ipv6) = packed.vrps();
        let ipv4 = &ipv4[ipv4.partition_point(|entry| is_before(&read_vrp(entry).record))..];
        let ipv6 = &ipv6[ipv6.partition_point(|entry| is_before(&read_vrp(entry).record))..];
        ipv4.iter().map(read_vrp).chain(ipv6.iter().map(read_vrp))
    }
}

impl Kind for RouterKey {
    type Key = RouterKey;

    fn key(&self) -> RouterKey {
        self.clone()
    }

    fn entries_from(
        packed: &Packed,
        is_before: impl Fn(&RouterKey) -> bool,
    ) -> impl Iterator<Item = Entry<RouterKey>> {
        let keys = &packed.0.keys;
        keys[keys.partition_point(|entry| is_before(&entry.record))..].iter().cloned()
    }
}

impl Kind for Aspa {
    type Key = Asn;

    fn key(&self) -> Asn {
        self.customer()
    }

    fn entries_from(
        packed: &Packed,
        is_before: impl Fn(&Aspa) -> bool,
    ) -> impl Iterator<Item = Entry<Aspa>> {
        let aspas = &packed.0.aspas;
        aspas[aspas.partition_point(|entry| is_before(&entry.record))..].iter().cloned()
    }
}

impl Packed {
    /// Each list must be sorted, and have a record once per trust anchor.
    pub fn new(
        vrps: impl Iterator<Item = Entry<Vrp>>,
        keys: impl Iterator<Item = Entry<RouterKey>>,
        aspas: impl Iterator<Item = Entry<Aspa>>,
    ) -> Packed {
        let mut bytes = Vec::with_capacity(HEADER_LEN + vrps.size_hint().0 * IPV6_LEN);
        bytes.resize(HEADER_LEN, 0);
        let mut counts = [0; 4];
        vrps.for_each(|entry| {
            counts[usize::from(entry.record.is_ipv6())] += 1;
            match entry.record.is_ipv6() {
                false => bytes.extend_from_slice(&write_vrp::<IPV4_LEN>(&entry)),
                true => bytes.extend_from_slice(&write_vrp::<IPV6_LEN>(&entry)),
            }
        });
        let ipv4 = HEADER_LEN..HEADER_LEN + counts[0] * IPV4_LEN;
        let ipv6 = ipv4.end..bytes.len();
        let keys: Vec<_> = keys.collect();
        for entry in &keys {
            bytes.extend(entry.record.ski.0);
            bytes.extend(entry.record.spki);
            bytes.extend(entry.record.asn.0.to_be_bytes());
            bytes.extend(write_tail(entry));
        }
        let aspas: Vec<_> = aspas.collect();
        for entry in &aspas {
            let providers = entry.record.providers();
            bytes.extend(entry.record.customer().0.to_be_bytes());
            bytes.extend((providers.len() as u32).to_be_bytes());
            bytes.extend(providers.iter().flat_map(|provider| provider.0.to_be_bytes()));
            bytes.extend(write_tail(entry));
        }
        counts[2] = keys.len();
        counts[3] = aspas.len();
        for (place, count) in bytes.chunks_mut(4).zip(counts) {
            place.copy_from_slice(&(count as u32).to_be_bytes());
        }
        bytes.shrink_to_fit();
        let hash = XxHash3_64::oneshot(&bytes);
        let storage = Storage::Private(bytes);
        Packed(Arc::new(Contents { storage, hash, ipv4, ipv6, keys, aspas }))
    }

    /// Checks bytes that were stored.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Packed> {
        Packed::read(Storage::Private(bytes))
    }

    /// Checks what another process has made with [`Packed::share`].
    pub fn from_file(file: Arc<OwnedFd>) -> Result<Packed> {
        let map = sys::map_sealed(&file)?;
        Packed::read(Storage::Shared(file, map))
    }

    fn read(storage: Storage) -> Result<Packed> {
        let bytes = storage.bytes();
        let mut rest = Cursor(bytes);
        let counts = [rest.number()?, rest.number()?, rest.number()?, rest.number()?];
        let ipv4 = HEADER_LEN..HEADER_LEN + counts[0] as usize * IPV4_LEN;
        let ipv6 = ipv4.end..ipv4.end + counts[1] as usize * IPV6_LEN;
        check_vrps::<IPV4_LEN>(rest.bytes(ipv4.len())?)?;
        check_vrps::<IPV6_LEN>(rest.bytes(ipv6.len())?)?;
        let keys = (0..counts[2]).map(|_| rest.key()).collect::<Result<Vec<_>>>()?;
        let aspas = (0..counts[3]).map(|_| rest.aspa()).collect::<Result<Vec<_>>>()?;
        ensure!(rest.0.is_empty(), "bytes follow the last entry");
        ensure!(is_ascending(&keys) && is_ascending(&aspas), "its entries are out of order");
        let hash = XxHash3_64::oneshot(bytes);
        Ok(Packed(Arc::new(Contents { storage, hash, ipv4, ipv6, keys, aspas })))
    }

    /// Moves the bytes into a sealed file, unless they are in one, and gives that file.
    pub fn share(&mut self) -> io::Result<Arc<OwnedFd>> {
        if let Some(file) = self.file() {
            return Ok(file.clone());
        }
        let file = Arc::new(sys::sealed_copy("records", self.bytes())?);
        self.0 = Arc::new(Contents {
            storage: Storage::Shared(file.clone(), sys::map_sealed(&file)?),
            hash: self.0.hash,
            ipv4: self.0.ipv4.clone(),
            ipv6: self.0.ipv6.clone(),
            keys: self.0.keys.clone(),
            aspas: self.0.aspas.clone(),
        });
        Ok(file)
    }

    pub fn file(&self) -> Option<&Arc<OwnedFd>> {
        match &self.0.storage {
            Storage::Private(_) => None,
            Storage::Shared(file, _) => Some(file),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.storage.bytes()
    }

    pub fn hash(&self) -> u64 {
        self.0.hash
    }

    pub fn entries<T: Kind>(&self) -> impl Iterator<Item = Entry<T>> {
        T::entries_from(self, |_| false)
    }

    fn vrps(&self) -> (&[[u8; IPV4_LEN]], &[[u8; IPV6_LEN]]) {
        let bytes = self.bytes();
        (bytes[self.0.ipv4.clone()].as_chunks().0, bytes[self.0.ipv6.clone()].as_chunks().0)
    }

    /// The VRP entries that only this list has, and those that only `other` has. The bytes of
    /// entries sort as the entries do, so the many equal ones need no decoding.
    pub(super) fn unlike_vrps(&self, other: &Packed) -> [Vec<Entry<Vrp>>; 2] {
        fn compare<'a, const LEN: usize>(
            mut own: &'a [[u8; LEN]],
            mut other: &'a [[u8; LEN]],
            unlike: &mut [Vec<Entry<Vrp>>; 2],
        ) {
            loop {
                let equal = iter::zip(own, other).take_while(|(a, b)| a == b).count();
                own = &own[equal..];
                other = &other[equal..];
                let is_own = other.first().is_none_or(|b| own.first().is_some_and(|a| a < b));
                let list = if is_own { &mut own } else { &mut other };
                let Some(entry) = list.split_off_first() else { return };
                unlike[usize::from(!is_own)].push(read_vrp(entry));
            }
        }
        let mut unlike = Default::default();
        compare(self.vrps().0, other.vrps().0, &mut unlike);
        compare(self.vrps().1, other.vrps().1, &mut unlike);
        unlike
    }

    pub fn len(&self) -> usize {
        let Contents { ipv4, ipv6, keys, aspas, .. } = &*self.0;
        ipv4.len() / IPV4_LEN + ipv6.len() / IPV6_LEN + keys.len() + aspas.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl Default for Packed {
    fn default() -> Self {
        Packed::new(iter::empty(), iter::empty(), iter::empty())
    }
}

impl PartialEq for Packed {
    fn eq(&self, other: &Packed) -> bool {
        self.hash() == other.hash()
    }
}

impl fmt::Debug for Packed {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} entries with hash {:016x}", self.len(), self.hash())
    }
}

#[inline(always)]
fn write_vrp<const LEN: usize>(entry: &Entry<Vrp>) -> [u8; LEN] {
    let vrp = &entry.record;
    let mut bytes = [0; LEN];
    let (address, rest) = bytes.split_at_mut(LEN - 12);
    address.copy_from_slice(&vrp.address_bits().to_be_bytes()[..LEN - 12]);
    rest[..2].copy_from_slice(&[vrp.max_len(), vrp.prefix_len()]);
    rest[2..6].copy_from_slice(&vrp.asn().0.to_be_bytes());
    rest[6..].copy_from_slice(&write_tail(entry));
    bytes
}

#[inline(always)]
fn read_vrp<const LEN: usize>(bytes: &[u8; LEN]) -> Entry<Vrp> {
    let (own_address, rest) = bytes.split_at(LEN - 12);
    let mut address = [0; 16];
    address[..LEN - 12].copy_from_slice(own_address);
    let asn = Asn(u32::from_be_bytes([rest[2], rest[3], rest[4], rest[5]]));
    let bits = u128::from_be_bytes(address);
    let record = Vrp::from_parts(LEN == IPV6_LEN, bits, rest[1], rest[0], asn);
    read_tail(record, [rest[6], rest[7], rest[8], rest[9], rest[10], rest[11]])
}

#[inline(always)]
fn write_tail<T>(entry: &Entry<T>) -> [u8; 6] {
    let [a, b] = entry.anchor.0.to_be_bytes();
    let [c, d, e, f] = entry.expires.0.to_be_bytes();
    [a, b, c, d, e, f]
}

#[inline(always)]
fn read_tail<T>(record: T, [a, b, expires @ ..]: [u8; 6]) -> Entry<T> {
    let anchor = Anchor(u16::from_be_bytes([a, b]));
    Entry { record, anchor, expires: Timestamp(u32::from_be_bytes(expires)) }
}

fn check_vrps<const LEN: usize>(bytes: &[u8]) -> Result<()> {
    let mut previous = None;
    for entry in bytes.as_chunks::<LEN>().0.iter().map(read_vrp) {
        entry.record.check()?;
        let place = Some((entry.record, entry.anchor));
        ensure!(previous < place, "its entries are out of order");
        previous = place;
    }
    Ok(())
}

fn is_ascending<T: Ord>(entries: &[Entry<T>]) -> bool {
    entries.is_sorted_by(|a, b| a.order(b).is_lt())
}

/// The bytes that are still to be read.
struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).context("an entry is cut")
    }

    fn array<const LEN: usize>(&mut self) -> Result<[u8; LEN]> {
        Ok(self.bytes(LEN)?.try_into()?)
    }

    fn number(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn key(&mut self) -> Result<Entry<RouterKey>> {
        let ski = Ski(self.array()?);
        let spki = self.array()?;
        let asn = Asn(self.number()?);
        Ok(read_tail(RouterKey { ski, spki, asn }, self.array()?))
    }

    fn aspa(&mut self) -> Result<Entry<Aspa>> {
        let customer = Asn(self.number()?);
        let count = self.number()?;
        let providers = (0..count).map(|_| self.number().map(Asn)).collect::<Result<_>>()?;
        Ok(read_tail(Aspa::new(customer, providers)?, self.array()?))
    }
}
