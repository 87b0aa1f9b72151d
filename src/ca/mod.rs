//! A local certification authority. Commands change what `State` wants; `publish` signs it and
//! writes it out.

mod edit;
mod home;
mod listing;
mod name;
mod product;
mod public;
mod publish;
mod resources;
mod router_key;
mod rrdp;
mod sign;
mod state;
mod uris;

pub use home::Home;
pub use name::Name;
pub use product::{Product, RoaPrefix};
pub use publish::{Schedule, publish};
pub use resources::{Block, Resources};
pub use router_key::read_router_key;
pub use state::{Signed, State};
pub use uris::Uris;
