//! Certifying and publishing between organisations: RFC 8183 introduces the parties, RFC 6492
//! gets and gives certificates, and RFC 8181 publishes.

mod child;
mod client;
mod http;
mod identity;
mod parent;
mod publisher;
mod replay;
mod repository;
mod resource_set;
mod serve;
pub mod setup;
mod update;

pub use child::leave;
pub use serve::serve;
pub use update::update;
