//! Validators' exports, read and written.

mod json;

pub use json::read;
