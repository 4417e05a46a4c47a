use std::collections::BTreeMap;

use narfs_protocol::values::OutputName;
use narfs_types::StorePath;

/// Parses the outputs at the start of a `.drv` file: `Derive([("out","/nix/store/…","",""),…],…`.
///
/// Names, paths and hashes need no escapes, so the list can be split at its punctuation.
pub fn outputs(text: &str) -> Option<BTreeMap<OutputName, Option<StorePath>>> {
    let (list, _) = text.split_once("[(\"")?.1.split_once("\")]")?;
    let output = |tuple: &str| {
        let mut fields = tuple.split("\",\"");
        let (name, path) = (fields.next()?.parse().ok()?, fields.next()?);
        Some((name, if path.is_empty() { None } else { Some(path.parse().ok()?) }))
    };
    list.split("\"),(\"").map(output).collect()
}
