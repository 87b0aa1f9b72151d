use std::cell::Cell;
use std::rc::Rc;

/// A result that is still to come. Whoever waits looks after each round of the loop.
pub struct PendingResult<T>(Rc<Cell<Option<Result<T, String>>>>);

impl<T> PendingResult<T> {
    pub fn new() -> Self {
        PendingResult(Rc::new(Cell::new(None)))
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

impl<T> Clone for PendingResult<T> {
    fn clone(&self) -> Self {
        PendingResult(self.0.clone())
    }
}
