use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;

use narfs_types::{Hash, ParseError, Signature, StorePath};
use serde::{Deserialize, Serialize};

use super::OutputName;

/// One output of the derivation with a given hash: `sha256:<hex>!out`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct DrvOutput {
    /// The hash of the derivation.
    pub derivation_hash: Hash,
    /// The name of the output.
    pub output: OutputName,
}

/// The path that an output of a content-addressed derivation got. It travels as JSON.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Realisation {
    /// The output.
    pub id: DrvOutput,
    /// Its path.
    pub out_path: StorePath,
    /// Signatures over the other fields.
    pub signatures: BTreeSet<Signature>,
    /// The realisations that it was built from.
    pub dependent_realisations: BTreeMap<DrvOutput, StorePath>,
    /// Whether each signature travels as an object, as the newest Nix writes it, or as a string.
    pub signatures_are_objects: bool,
}

wire_text!(DrvOutput, Realisation);

impl FromStr for DrvOutput {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let invalid = || ParseError::new("derivation output", text, "expected <hash>!<name>");
        let (hash, output) = text.split_once('!').ok_or_else(invalid)?;
        Ok(Self { derivation_hash: hash.parse()?, output: output.parse()? })
    }
}

impl fmt::Display for DrvOutput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hash = &self.derivation_hash;
        write!(f, "{}:{}!{}", hash.algo(), hash.to_base16(), self.output)
    }
}

/// A realisation as JSON. The keys are in sorted order, as Nix writes them.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct JsonForm {
    #[serde(default)]
    dependent_realisations: BTreeMap<String, String>,
    id: String,
    out_path: String,
    #[serde(default)]
    signatures: Vec<JsonSignature>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
enum JsonSignature {
    Text(Signature),
    Object { key_name: String, sig: String },
}

impl JsonSignature {
    fn new(signature: &Signature, as_object: bool) -> Self {
        match signature.to_string().split_once(':').filter(|_| as_object) {
            Some((key_name, sig)) => Self::Object { key_name: key_name.into(), sig: sig.into() },
            None => Self::Text(signature.clone()),
        }
    }

    fn into_signature(self) -> Signature {
        match self {
            Self::Text(signature) => signature,
            Self::Object { key_name, sig } => format!("{key_name}:{sig}").into(),
        }
    }
}

impl FromStr for Realisation {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let json: JsonForm = serde_json::from_str(text)
            .map_err(|error| ParseError::new("realisation", text, error.to_string()))?;
        let dependents = json.dependent_realisations.iter();
        Ok(Self {
            id: json.id.parse()?,
            out_path: StorePath::from_base_name(&json.out_path)?,
            signatures_are_objects: json
                .signatures
                .iter()
                .any(|it| matches!(it, JsonSignature::Object { .. })),
            signatures: json.signatures.into_iter().map(JsonSignature::into_signature).collect(),
            dependent_realisations: dependents
                .map(|(id, path)| Ok((id.parse()?, StorePath::from_base_name(path)?)))
                .collect::<Result<_, ParseError>>()?,
        })
    }
}

impl fmt::Display for Realisation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dependents = self.dependent_realisations.iter();
        let json = JsonForm {
            dependent_realisations: dependents
                .map(|(id, path)| (id.to_string(), path.base_name()))
                .collect(),
            id: self.id.to_string(),
            out_path: self.out_path.base_name(),
            signatures: self
                .signatures
                .iter()
                .map(|it| JsonSignature::new(it, self.signatures_are_objects))
                .collect(),
        };
        f.write_str(&serde_json::to_string(&json).map_err(|_| fmt::Error)?)
    }
}
