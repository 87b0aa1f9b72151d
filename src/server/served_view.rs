use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::store::generation::Mapped;

/// How long queries wait for a view's first table. A router that is told
/// No Data Available instead may not ask again for ten minutes.
const STARTUP_GRACE: Duration = Duration::from_secs(3);

const REST_AFTER: Duration = Duration::from_millis(500);

/// A view as its sessions see it.
pub struct ServedView {
    pub name: String,
    current: RefCell<Option<Rc<Mapped>>>,
    starting_until: Cell<Option<Instant>>,
    /// When a response last held the current generation, unless it has rested since.
    last_used: Cell<Option<Instant>>,
}

impl ServedView {
    pub fn new(name: &str) -> Rc<ServedView> {
        let starting_until = Cell::new(Some(Instant::now() + STARTUP_GRACE));
        Rc::new(ServedView {
            name: name.to_owned(),
            current: RefCell::default(),
            starting_until,
            last_used: Cell::new(None),
        })
    }

    pub fn current(&self) -> Option<Rc<Mapped>> {
        self.current.borrow().clone()
    }

    pub fn publish(&self, generation: Mapped) {
        self.current.replace(Some(Rc::new(generation)));
        self.settle();
    }

    /// Call in every round of the loop.
    pub fn rest_if_unused(&self, now: Instant) {
        match &*self.current.borrow() {
            Some(current) if Rc::strong_count(current) > 1 => self.last_used.set(Some(now)),
            Some(current) if self.last_used.get().is_some_and(|used| now >= used + REST_AFTER) => {
                current.rest();
                self.last_used.set(None);
            }
            _ => {}
        }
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
