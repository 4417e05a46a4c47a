//! The values that a Nix store is made of, parsed once into types. Nothing here opens a file or a
//! socket.
//!
//! A [`StorePath`] names an object, a [`PathInfo`] describes it, and a [`TrustPolicy`] says
//! whether to believe the description.
//!
//! ```
//! use narfs_types::{CAHash, CAMethod, Hash, HashAlgo};
//!
//! let hash = Hash::of(HashAlgo::Sha256, b"Hello, World!\n");
//! let path = CAHash::new(CAMethod::Flat, hash)?.store_path("hello.txt", [], false)?;
//! assert_eq!(path.to_string(), "/nix/store/22lrzcnq9ch2f3sz8d2idrm9gn72vcy2-hello.txt");
//! # Ok::<(), narfs_types::ParseError>(())
//! ```

mod content_address;
mod content_hasher;
mod error;
mod hash;
mod hasher;
mod narinfo;
pub mod nixbase32;
mod path_info;
mod signature;
mod store_path;
pub mod text;
mod trust;

pub use content_address::{CAHash, CAMethod, CAMethodWithAlgo};
pub use content_hasher::ContentHasher;
pub use error::ParseError;
pub use hash::{Hash, HashAlgo, NarHash};
pub use hasher::{Hasher, NarHasher};
pub use narinfo::NarInfo;
pub use path_info::PathInfo;
pub use signature::{PublicKey, SecretKey, Signature};
pub use store_path::{STORE_DIR, StorePath, StorePathHash, StorePathName};
pub use trust::{Grounds, MAX_UNSIGNED_NAR_SIZE, TrustPolicy, Untrusted};

/// Gives a type with `FromStr` and `Display` the same text form in serde and `Debug`.
macro_rules! text_form {
    ($($name:ty),*) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                std::fmt::Display::fmt(self, f)
            }
        }
    )*};
}

text_form!(StorePath, StorePathHash, StorePathName, Hash, NarHash, PublicKey, Signature);
