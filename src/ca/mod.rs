//! A certification authority. Commands change what `State` wants; `publish` signs it and writes it
//! out.

#[cfg(feature = "delegation")]
pub mod delegation;
mod edit;
mod home;
mod instance;
mod listing;
mod migration;
mod name;
mod parties;
mod product;
mod public;
mod publish;
mod renewal;
mod resources;
mod rollover;
mod router_key;
mod rrdp;
mod sign;
mod state;
mod uris;

pub use home::Home;
pub use instance::{Content, Instance, Role};
pub use name::Name;
pub use product::{Product, RoaPrefix};
pub use publish::{Schedule, publish};
pub use resources::{Block, Resources};
pub use router_key::read_router_key;
pub use state::State;
pub use uris::Uris;
