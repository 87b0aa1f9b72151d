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

    pub fn take(&self) -> Option<Result<T, String>> {
        self.0.take()
    }
}

impl<T> Clone for Ticket<T> {
    fn clone(&self) -> Self {
        Ticket(self.0.clone())
    }
}
