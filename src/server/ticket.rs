use std::cell::Cell;
use std::rc::Rc;

/// A result that is still to come. Whoever waits looks after each round of the loop.
pub struct Ticket<T>(Rc<Cell<Option<Result<T, String>>>>);

impl<T> Ticket<T> {
    pub fn new() -> Self {
        Ticket(Rc::new(Cell::new(None)))
    }

    pub fn fill(&self, result: Result<T, String>) {
        self.0.set(Some(result));
    }

    /// Whether anyone else still holds it, to fill it or to wait for it.
    pub fn is_shared(&self) -> bool {
        Rc::strong_count(&self.0) > 1
    }

    pub fn take(&self) -> Option<Result<T, String>> {
        self.0.take()
    }
}

impl<T> Clone for Ticket<T> {
    fn clone(&self) -> Self {
        Ticket(self.0.clone())
    }
}
