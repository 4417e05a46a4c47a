//! These tests drive a `Cache` over a source in memory, with no mount and no network.

mod fetching;
mod frames;
mod shortcuts;
mod space;
mod support;
