//! A view as its sessions see it: the present serial, and the blobs that have been made for it.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::blob::Blob;
use crate::rtr::cache::Body;
use crate::rtr::{Serial, Version};
use crate::view::Publication;

/// How long queries wait for a view's first table. A router that is told No Data Available instead
/// may not ask again for ten minutes.
const STARTUP_GRACE: Duration = Duration::from_secs(3);
/// A version is in use for this long after a query. Routers ask at least once a day.
const IN_USE_FOR: Duration = Duration::from_secs(25 * 3600);
/// The deltas that are kept for one serial. Others are made again when a router asks.
const MAX_DELTAS: usize = 256;
const MAX_DELTA_BYTES: usize = 32 << 20;

/// Which of a serial's blobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct BlobKey {
    pub version: Version,
    pub body: Body,
}

/// A serial, and its place among those that the view has had since the start.
#[derive(Clone)]
pub struct Numbered {
    pub number: u64,
    pub publication: Rc<Publication>,
}

/// What a query is answered from.
#[derive(Clone)]
pub struct Encoded {
    pub serial: Numbered,
    /// Absent for a delta that a full load is to replace.
    pub blob: Option<Rc<Blob>>,
}

/// Shared by the sessions of one view.
pub struct ServedView {
    pub name: String,
    inner: RefCell<Inner>,
}

#[derive(Default)]
struct Inner {
    current: Option<Numbered>,
    publications: u64,
    starting_until: Option<Instant>,
    blobs: HashMap<BlobKey, Option<Rc<Blob>>>,
    /// The deltas among them and their lengths, the oldest first.
    deltas: VecDeque<(BlobKey, usize)>,
    /// The blobs that are missing and have not been asked for, in order and as a set.
    wanted: (VecDeque<BlobKey>, HashSet<BlobKey>),
    last_query: HashMap<Version, Instant>,
}

impl Inner {
    fn want(&mut self, key: BlobKey) {
        if !self.blobs.contains_key(&key) && self.wanted.1.insert(key) {
            self.wanted.0.push_back(key);
        }
    }
}

impl ServedView {
    pub fn new(name: &str) -> Rc<ServedView> {
        let starting_until = Some(Instant::now() + STARTUP_GRACE);
        let inner = RefCell::new(Inner { starting_until, ..Inner::default() });
        Rc::new(ServedView { name: name.to_owned(), inner })
    }

    pub fn current(&self) -> Option<Numbered> {
        self.inner.borrow().current.clone()
    }

    pub fn serial(&self) -> Option<Serial> {
        self.inner.borrow().current.as_ref().map(|current| current.publication.serial)
    }

    pub fn publication(&self) -> Option<Rc<Publication>> {
        self.current().map(|current| current.publication)
    }

    /// Also orders, for each version in use, the delta that routers are about to ask for and then
    /// the full table.
    pub fn publish(&self, publication: Option<Publication>, now: Instant) {
        let inner = &mut *self.inner.borrow_mut();
        inner.publications += 1;
        inner.blobs.clear();
        inner.deltas.clear();
        inner.wanted = Default::default();
        inner.last_query.retain(|_, asked| now - *asked < IN_USE_FOR);
        let versions: Vec<_> = inner.last_query.keys().copied().collect();
        let previous = publication.as_ref().and_then(|new| new.earlier.first().copied());
        let full = publication.as_ref().is_some_and(|new| new.has_table).then_some(Body::Full);
        for body in previous.map(Body::Since).into_iter().chain(full) {
            versions.iter().for_each(|&version| inner.want(BlobKey { version, body }));
        }
        let number = inner.publications;
        inner.current = publication.map(|new| Numbered { number, publication: Rc::new(new) });
    }

    /// Keeps the full table at hand for a version that routers speak.
    pub fn note_query(&self, version: Version, now: Instant) {
        let inner = &mut *self.inner.borrow_mut();
        let has_table = inner.current.as_ref().is_some_and(|current| current.publication.has_table);
        if inner.last_query.insert(version, now).is_none() && has_table {
            inner.want(BlobKey { version, body: Body::Full });
        }
    }

    /// Gives the blob for the present serial, or else orders it.
    pub fn encoded(&self, key: BlobKey) -> Option<Encoded> {
        let inner = &mut *self.inner.borrow_mut();
        inner.want(key);
        Some(Encoded { serial: inner.current.clone()?, blob: inner.blobs.get(&key)?.clone() })
    }

    pub fn want(&self, key: BlobKey) {
        self.inner.borrow_mut().want(key);
    }

    pub fn wants_any(&self) -> bool {
        !self.inner.borrow().wanted.0.is_empty()
    }

    /// The first order for which `is_ready` holds.
    pub fn take_wanted(&self, is_ready: impl Fn(&BlobKey) -> bool) -> Option<BlobKey> {
        let (queue, set) = &mut self.inner.borrow_mut().wanted;
        let key = queue.remove(queue.iter().position(is_ready)?)?;
        set.remove(&key);
        Some(key)
    }

    /// Keeps a blob, unless its serial has been replaced meanwhile.
    pub fn store(&self, key: BlobKey, encoded: &Encoded) {
        let inner = &mut *self.inner.borrow_mut();
        if encoded.serial.number != inner.publications {
            return;
        }
        if inner.wanted.1.remove(&key) {
            inner.wanted.0.retain(|wanted| *wanted != key);
        }
        inner.blobs.insert(key, encoded.blob.clone());
        if key.body != Body::Full {
            inner
                .deltas
                .push_back((key, encoded.blob.as_ref().map_or(0, |blob| blob.layout.len())));
        }
        let is_over = |deltas: &VecDeque<(BlobKey, usize)>| {
            let bytes: usize = deltas.iter().map(|(_, len)| len).sum();
            deltas.len() > MAX_DELTAS || (deltas.len() > 1 && bytes > MAX_DELTA_BYTES)
        };
        while is_over(&inner.deltas)
            && let Some((oldest, _)) = inner.deltas.pop_front()
        {
            inner.blobs.remove(&oldest);
        }
    }

    /// Ends the wait for a first table, and says whether there was one.
    pub fn settle(&self) -> bool {
        self.inner.borrow_mut().starting_until.take().is_some()
    }

    /// Until when queries are to wait.
    pub fn is_starting(&self, now: Instant) -> Option<Instant> {
        self.inner.borrow().starting_until.filter(|&until| until > now)
    }
}
