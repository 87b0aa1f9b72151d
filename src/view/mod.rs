//! What each view serves, and why. Nothing here does I/O or reads a clock: [`Machine`] takes events
//! and the time, and says what to store, what to serve and what to log.

mod data;
mod guard;
mod history;
mod inputs;
pub mod lookup;
mod machine;
mod select;
mod settings;
#[cfg(test)]
mod simulation;
mod slurm;
mod source;
mod state;
mod status;
mod update;
pub mod validity;

pub use data::{Data, Lease, Metadata, Origin};
pub use guard::check_age;
pub use history::{Cause, History, Retained, Step};
pub use inputs::TableInputs;
pub use machine::{Event, Machine, Provenance, SLURM_PATIENCE};
pub use select::SourceState;
pub use settings::{Settings, SourceSettings, ViewSettings};
pub use slurm::{SlurmOutcome, SlurmReadings, SlurmSet, Texts};
pub use source::{Attempt, SourceReport};
pub use state::{Published, SourceId, State, StoredSource, StoredView};
pub use status::{Held, Publication, ServedTable, SourceStatus, Upstream, ViewStatus};
