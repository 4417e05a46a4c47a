//! Guesses what a job will need next, and fetches it ahead. **This crate is internal to narfs**, and
//! may change in any release.
//!
//! A front reports each [`Event`] to the [`Job`]. The job passes it to its predictors, which are pure,
//! and has the cache fetch what they return. The cache knows nothing of this crate.

mod budget;
mod closure;
mod elf;
mod event;
mod job;
mod predictor;
mod profile;
mod read_ahead;
mod references;
mod search_path;
mod small_references;
mod updates;

pub use event::Event;
pub use job::{Job, JobOptions};
