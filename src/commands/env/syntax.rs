//! Variables as text that a shell reads back exactly, and runs nothing of.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

use anyhow::{Context, Result};
use narfs_guard::quoted;

/// Bash, zsh or fish refuses to set these, or reads their values as arithmetic, which can run code.
const OF_THE_SHELL: &str = "ARGC BASHOPTS BASHPID COLUMNS EGID EPOCHREALTIME EPOCHSECONDS ERRNO EUID FUNCNEST GID \
    GROUPS HISTCMD HISTSIZE IFS KEYTIMEOUT LINENO LINES LISTMAX LOGCHECK MAILCHECK OPTIND PPID PWD RANDOM SAVEHIST \
    SECONDS SHELLOPTS SHLVL SRANDOM TRY_BLOCK_ERROR TRY_BLOCK_INTERRUPT TTYIDLE UID USERNAME _ argv cdpath fpath \
    history manpath module_path path pipestatus status";
const FAMILIES_OF_THE_SHELL: [&str; 3] = ["BASH_", "ZSH_", "fish_"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Syntax {
    /// For bash, zsh and sh
    #[value(alias = "zsh", alias = "sh")]
    Bash,
    Fish,
    Json,
}

impl Syntax {
    pub fn write(self, variables: &BTreeMap<String, OsString>) -> Result<Vec<u8>> {
        let line: fn(&str, &OsStr) -> Vec<u8> = match self {
            Self::Bash => {
                |name, value| [format!("export {name}=").as_bytes(), &quoted(value), b"\n"].concat()
            }
            Self::Fish => |name, value| {
                [format!("set -gx {name} ").as_bytes(), &quoted_for_fish(value), b";\n"].concat()
            },
            Self::Json => return json(variables),
        };
        let (settable, others) =
            variables.iter().partition::<Vec<_>, _>(|(name, _)| can_be_set(name));
        for (name, _) in others {
            tracing::warn!("leaving out the variable {name:?}, which a shell cannot take");
        }
        Ok(settable.into_iter().flat_map(|(name, value)| line(name, value)).collect())
    }
}

fn json(variables: &BTreeMap<String, OsString>) -> Result<Vec<u8>> {
    let mut texts = BTreeMap::new();
    for (name, value) in variables {
        texts.insert(
            name,
            value
                .to_str()
                .with_context(|| format!("JSON cannot hold {name}, which is not UTF-8"))?,
        );
    }
    Ok(format!("{}\n", serde_json::to_string_pretty(&texts)?).into())
}

fn can_be_set(name: &str) -> bool {
    name.starts_with(|first: char| !first.is_ascii_digit())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
        && !OF_THE_SHELL.split(' ').any(|it| it == name)
        && !FAMILIES_OF_THE_SHELL.iter().any(|start| name.starts_with(start))
}

fn quoted_for_fish(text: &OsStr) -> Vec<u8> {
    let escaped = text
        .as_encoded_bytes()
        .iter()
        .flat_map(|&byte| br"'\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
    [b'\''].into_iter().chain(escaped).chain([b'\'']).collect()
}
