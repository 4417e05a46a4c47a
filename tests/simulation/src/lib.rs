//! Runs random jobs on the cache, its predictors and the inode tree, with no mount.
//!
//! A seed decides a whole world: what its sources hold, how they fail, lie, stall and change, and
//! what its jobs do. The clock is paused and all work stays on one thread, so the same seed gives the
//! same run. A model says which answers a job may get.

mod catalog;
mod job;
mod kernel;
mod model;
mod source;
mod world;

pub use catalog::Catalog;
pub use model::Tally;
pub use world::simulate;
