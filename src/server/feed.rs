use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::store::generation::Mapped;

/// How long queries wait for a view's first table. A router that is told
/// No Data Available instead may not ask again for ten minutes.
const STARTUP_GRACE: Duration = Duration::from_secs(3);

/// A view as its sessions see it.
pub struct Feed {
    pub name: String,
    current: RefCell<Option<Rc<Mapped>>>,
    starting_until: Cell<Option<Instant>>,
}

impl Feed {
    pub fn new(name: &str) -> Rc<Feed> {
        let starting_until = Cell::new(Some(Instant::now() + STARTUP_GRACE));
        Rc::new(Feed { name: name.to_owned(), current: RefCell::default(), starting_until })
    }

    pub fn current(&self) -> Option<Rc<Mapped>> {
        self.current.borrow().clone()
    }

    pub fn publish(&self, generation: Mapped) {
        self.current.replace(Some(Rc::new(generation)));
        self.settle();
    }

    /// Ends the wait for a first table, and says whether there was one.
    pub fn settle(&self) -> bool {
        self.starting_until.take().is_some()
    }

    /// Until when queries are to wait.
    pub fn is_starting(&self, now: Instant) -> Option<Instant> {
        self.starting_until.get().filter(|&until| until > now)
    }
}
