//! The flags and arguments that several commands take.

mod packages;
mod profile;
mod server;
mod store;
mod store_path;

pub use packages::PackageFlags;
pub use profile::ProfileFlags;
pub use server::{ServerFlags, parse_address};
pub use store::{RunStoreFlags, StoreFlags};
pub use store_path::parse_store_path;
