//! The flags and arguments that several commands take.

mod profile;
mod server;
mod store;
mod store_path;

pub use profile::ProfileFlags;
pub use server::ServerFlags;
pub use store::StoreFlags;
pub use store_path::parse_store_path;
