use std::collections::BTreeMap;

use bytes::Bytes;
use narfs_types::{CAHash, CAMethodWithAlgo, Hash, StorePath};

use super::{OutputName, Paths};
use crate::Error;
use crate::wire::{Decoder, Encoder, Wire};

wire_struct! {
    /// A derivation whose inputs are all store paths.
    #[derive(Default)]
    pub struct BasicDerivation {
        outputs: BTreeMap<OutputName, DerivationOutput>,
        input_sources: Paths,
        platform: Bytes,
        builder: Bytes,
        args: Vec<Bytes>,
        env: BTreeMap<Bytes, Bytes>,
    }
}

/// How an output of a derivation gets its path.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum DerivationOutput {
    /// The path follows from the derivation's inputs.
    InputAddressed(StorePath),
    /// The path follows from content that is known beforehand.
    Fixed(StorePath, CAHash),
    /// The path follows from whatever content is built.
    Floating(CAMethodWithAlgo),
    /// The path follows from inputs whose paths are not known yet.
    Deferred,
    /// The path follows from content that may differ in each build.
    Impure(CAMethodWithAlgo),
}

impl Wire for DerivationOutput {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        let (path, kind, hash) = match self {
            Self::InputAddressed(path) => (Some(path), None, String::new()),
            Self::Fixed(path, ca) => {
                (Some(path), Some(ca.method_with_algo()), ca.hash().to_base16())
            }
            Self::Floating(kind) => (None, Some(*kind), String::new()),
            Self::Deferred => (None, None, String::new()),
            Self::Impure(kind) => (None, Some(*kind), "impure".into()),
        };
        let algo = kind.map(CAMethodWithAlgo::prefixed_algo).unwrap_or_default();
        (path.cloned(), (algo, hash)).encode(out)
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        let path: Option<StorePath> = input.read().await?;
        let (algo, hash): (String, String) = input.read().await?;
        let kind = (!algo.is_empty()).then(|| CAMethodWithAlgo::from_prefixed_algo(&algo));
        Ok(match (path, kind.transpose()?, hash.as_str()) {
            (Some(path), None, "") => Self::InputAddressed(path),
            (Some(path), Some(kind), hash) => Self::Fixed(
                path,
                CAHash::new(kind.method(), Hash::parse_digest(kind.algo(), hash)?)?,
            ),
            (None, Some(kind), "") => Self::Floating(kind),
            (None, None, "") => Self::Deferred,
            (None, Some(kind), "impure") => Self::Impure(kind),
            _ => {
                return Err(Error::Protocol(
                    "an output has a hash, but no path or algorithm".into(),
                ));
            }
        })
    }
}
