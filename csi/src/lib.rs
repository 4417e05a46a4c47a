//! Gives a mounted store to Kubernetes pods. It is the node side of the Container Storage Interface
//! (CSI), and the kubelet's registration, on one socket.
//!
//! This crate is internal to narfs, and its API may change in any release.
//!
//! A volume is a bind mount of the store. The mount table is the only state, so any later process can
//! remove what an earlier one has published.

mod authority;
mod grpc;
pub mod messages;
mod rules;
mod volumes;

pub use authority::copy_without_authority;
pub use grpc::Driver;

/// The name by which a pod asks for the store.
pub const DRIVER_NAME: &str = "narfs";
