//! Containing the faults of decoders.

use std::panic::{self, AssertUnwindSafe};

use anyhow::{Result, anyhow};

/// A panic in a decoder is one more way for an object to be malformed.
pub fn contained<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    panic::catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(anyhow!("it crashed the decoder")))
}
