//! Decisions, as pure functions. They take the time as an argument, and do no I/O.

pub mod admission;
pub mod budgets;
pub mod eviction;
pub mod link;
pub mod listings;
pub mod pace;
pub mod reuse;
