//! An RPKI-to-Router cache. The `vrpd` executable is the product; this library has no other
//! interface.

#[cfg(feature = "rpki")]
mod ca;
mod cli;
mod config;
mod confine;
mod format;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod launcher;
mod logging;
mod payload;
mod rtr;
mod server;
mod slurm;
mod source;
mod store;
mod sys;
mod transport;
#[cfg(feature = "rpki")]
mod validator;
mod view;
mod wire;
mod words;
mod worker;

pub use cli::main;
