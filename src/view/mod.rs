//! What each view serves, and why. Nothing here does I/O or reads a clock: [`Machine`] takes events
//! and the time, and says what to store, what to serve and what to log.

pub mod changes;
mod data;
mod guard;
mod history;
pub mod inputs;
pub mod lookup;
mod machine;
pub mod overrides;
mod replica;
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
pub mod watch;

pub use data::{Data, Lease, Metadata, Origin};
pub use guard::{MIN_GUARDED, check_age};
pub use history::{Cause, History, Retained, Step};
pub use inputs::TableInputs;
pub use machine::{Event, LARGE_LOSS, Loss, Machine, PastSources, Provenance, SLURM_PATIENCE};
pub use select::SourceState;
pub use settings::{JournalRetention, Settings, SourceId, SourceSettings, ViewSettings};
pub use slurm::{SlurmOutcome, SlurmReadings, SlurmSet, Texts};
pub use source::{Attempt, SourceReport};
pub use state::{Published, Replication, State, StoredSource, StoredView};
pub use status::{Held, Publication, ServedTable, SourceStatus, Upstream, ViewStatus};
