use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use narfs_types::{ParseError, StorePath, StorePathName};

use crate::Error;
use crate::wire::{Decoder, Encoder, Wire};

/// The memory that one output name counts for against a message's limit. On the wire a name can
/// take as little as two bytes.
const MEMORY_FOR_A_NAME: u64 = 64;

/// The name of a derivation's output, such as `out`.
pub type OutputName = StorePathName;

/// A store path, or outputs of a derivation. Displayed as it travels from 1.30 on.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum DerivedPath {
    /// The path itself, even if it is a `.drv`.
    Opaque(StorePath),
    /// Outputs of a derivation.
    Built {
        /// The `.drv` file.
        derivation: StorePath,
        /// Outputs that are derivations in turn, and lead to the one meant. Experimental in Nix.
        through: Vec<OutputName>,
        /// The outputs that are wanted.
        outputs: Outputs,
    },
}

/// Which outputs of a derivation are meant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Outputs {
    /// All outputs of the derivation.
    All,
    /// The outputs with these names.
    Named(BTreeSet<OutputName>),
}

impl FromStr for DerivedPath {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut parts = text.split('!');
        let path = parts.next().unwrap_or_default().parse()?;
        let outputs = match parts.next_back() {
            None => return Ok(Self::Opaque(path)),
            Some("*") => Outputs::All,
            Some(names) => {
                Outputs::Named(names.split(',').map(str::parse).collect::<Result<_, _>>()?)
            }
        };
        let through = parts.map(str::parse).collect::<Result<_, _>>()?;
        Ok(Self::Built { derivation: path, through, outputs })
    }
}

impl fmt::Display for DerivedPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Opaque(path) => path.fmt(f),
            Self::Built { derivation, through, outputs } => {
                derivation.fmt(f)?;
                through.iter().try_for_each(|name| write!(f, "!{name}"))?;
                match outputs {
                    Outputs::All => f.write_str("!*"),
                    Outputs::Named(names) => {
                        let names: Vec<_> = names.iter().map(OutputName::as_str).collect();
                        write!(f, "!{}", names.join(","))
                    }
                }
            }
        }
    }
}

/// Before 1.30 there is no `*`: a bare `.drv` stands for all its outputs.
impl Wire for DerivedPath {
    fn encode(&self, out: &mut Encoder) -> Result<(), Error> {
        let version = out.version();
        match self {
            _ if version.minor() >= 30 => self.to_string().encode(out),
            Self::Opaque(path) if path.is_derivation() => {
                Err(Error::Unsupported { what: "way to ask for a .drv file itself", version })
            }
            Self::Built { through, .. } if !through.is_empty() => {
                Err(Error::Unsupported { what: "derivations that are outputs", version })
            }
            Self::Built { derivation, outputs: Outputs::All, .. } if derivation.is_derivation() => {
                derivation.encode(out)
            }
            // A path without a suffix would be read as the path itself.
            Self::Built { outputs: Outputs::All, .. } => Err(Error::Unsupported {
                what: "way to ask for all outputs of what is no .drv",
                version,
            }),
            _ => self.to_string().encode(out),
        }
    }

    async fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        let text: String = input.read().await?;
        input.count_bytes(text.matches(['!', ',']).count() as u64 * MEMORY_FOR_A_NAME)?;
        Ok(match text.parse()? {
            Self::Opaque(derivation)
                if derivation.is_derivation() && input.version().minor() < 30 =>
            {
                Self::Built { derivation, through: Vec::new(), outputs: Outputs::All }
            }
            path => path,
        })
    }
}
