//! What a view serves, and why.

pub mod guard;
pub mod lookup;
pub mod select;
pub mod validity;
