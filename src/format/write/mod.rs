//! Writing records out.

mod json;

pub use json::json;
