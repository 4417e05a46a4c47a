use std::collections::BTreeSet;

use bytes::Bytes;
use narfs_types::{
    CAHash, CAMethodWithAlgo, Hash, HashAlgo, NarHash, PathInfo, Signature, StorePath,
    StorePathHash, StorePathName,
};

use crate::Error;
use crate::wire::{Bool64, Decoder, Encoder, Tagged, Unused, Wire};

/// A set of store paths.
pub type Paths = BTreeSet<StorePath>;

/// A store path and what is known of it.
pub type ValidPathInfo = PathInfo;

wire_text!(StorePath, StorePathHash, StorePathName, HashAlgo, CAHash, CAMethodWithAlgo);

wire_struct! {
    /// Path info without its path.
    pub struct UnkeyedValidPathInfo {
        deriver: Option<StorePath>,
        nar_hash: NarHash,
        references: Paths,
        registration_time: i64,
        nar_size: u64,
        ultimate: bool as Bool64 [since 16],
        signatures: BTreeSet<Signature> [since 16],
        ca: Option<CAHash> [since 16],
    }

    /// What a substituter says of a path.
    pub struct SubstitutablePathInfo {
        deriver: Option<StorePath>,
        references: Paths,
        download_size: u64,
        nar_size: u64,
    }

    /// What it would take to make some paths valid.
    #[derive(Default)]
    pub struct Missing {
        will_build: Paths,
        will_substitute: Paths,
        unknown: Paths,
        download_size: u64,
        nar_size: u64,
    }

    /// What a garbage collection found or deleted.
    #[derive(Default)]
    pub struct Collected {
        paths: BTreeSet<Bytes>,
        bytes_freed: u64,
        unused: Unused<0>,
    }
}

impl UnkeyedValidPathInfo {
    /// Joins the info to its path.
    pub fn with_path(self, path: StorePath) -> PathInfo {
        let Self { deriver, nar_hash, references, nar_size, ultimate, signatures, ca, .. } = self;
        let registration_time = self.registration_time.try_into().unwrap_or(0);
        PathInfo {
            path,
            deriver,
            nar_hash,
            references,
            registration_time,
            nar_size,
            ultimate,
            signatures,
            ca,
        }
    }
}

impl From<PathInfo> for UnkeyedValidPathInfo {
    fn from(info: PathInfo) -> Self {
        let PathInfo { deriver, nar_hash, references, nar_size, ultimate, signatures, ca, .. } =
            info;
        let registration_time = info.registration_time.try_into().unwrap_or(0);
        Self {
            deriver,
            nar_hash,
            references,
            registration_time,
            nar_size,
            ultimate,
            signatures,
            ca,
        }
    }
}

impl Wire for PathInfo {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        self.path.encode(out)?;
        UnkeyedValidPathInfo::from(self.clone()).encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        let path = input.read().await?;
        Ok(input.read::<UnkeyedValidPathInfo>().await?.with_path(path))
    }
}

/// The answer to QueryPathInfo. Before 1.17, "not found" is an error instead.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FoundPathInfo(pub Option<UnkeyedValidPathInfo>);

impl Wire for FoundPathInfo {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        if out.version().minor() >= 17 {
            self.0.is_some().encode(out)?;
        } else if self.0.is_none() {
            // Clients recognise an absent path by the words "is not valid".
            return Err(super::RemoteError::new("the path is not valid").into());
        }
        if let Some(info) = &self.0 {
            info.encode(out)?;
        }
        Ok(())
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok(Self(match input.version().minor() {
            17.. => input.read::<Tagged<_>>().await?.0,
            _ => Some(input.read().await?),
        }))
    }
}

/// A store path that travels without the store folder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BaseStorePath(pub StorePath);

impl Wire for BaseStorePath {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        self.0.base_name().encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok(Self(StorePath::from_base_name(&input.read::<String>().await?)?))
    }
}

impl Wire for NarHash {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        Hash::from(*self).to_base16().encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok(input.read::<String>().await?.parse()?)
    }
}

impl Wire for Signature {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        self.to_string().encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        Ok(String::from_utf8_lossy(&input.bytes().await?).into_owned().into())
    }
}
