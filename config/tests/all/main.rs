//! The registry, store URLs and units.

mod registry;
mod stores;
mod units;
