use std::collections::HashMap;
use std::path::{Path, PathBuf};

use crate::machine::{expand_home, read_text, variable, xdg_dir};
use crate::{ConfigError, Origin, Setting};

const DEFAULT_SUBSTITUTER: &str = "https://cache.nixos.org/";
const DEFAULT_KEY: &str = "cache.nixos.org-1:6NCHdD59X431o0gWypbMrAURkbJ16ZPMQFGspcDShjY=";
/// This limit ends a cycle of includes, and a tree of includes that doubles at each level.
const MAX_INCLUDES: usize = 256;

/// Nix's settings, read as Nix reads them.
#[derive(Debug, Clone)]
pub struct NixConf {
    settings: HashMap<String, Setting<Vec<String>>>,
    includes: usize,
}

impl Default for NixConf {
    /// Nix's defaults for the settings that narfs uses.
    fn default() -> Self {
        let netrc = system_dir().join("netrc").display().to_string();
        let defaults = [
            ("substituters", DEFAULT_SUBSTITUTER),
            ("trusted-public-keys", DEFAULT_KEY),
            ("require-sigs", "true"),
            ("netrc-file", &netrc),
        ];
        let settings = defaults
            .map(|(name, value)| (name.into(), Setting::new(vec![value.into()], Origin::Default)));
        Self { settings: settings.into(), includes: 0 }
    }
}

impl NixConf {
    /// Reads the system's file, the user's files, and `$NIX_CONFIG`. Missing files are skipped.
    pub fn load() -> Result<Self, ConfigError> {
        let mut conf = Self::default();
        let files =
            [system_dir().join("nix.conf")].into_iter().chain(user_files().into_iter().rev());
        files.filter(|file| is_readable(file)).try_for_each(|file| conf.apply_file(&file))?;
        if let Some(text) = variable("NIX_CONFIG") {
            conf.apply(&text, &Origin::Variable("NIX_CONFIG"))?;
        }
        Ok(conf)
    }

    /// The words of a setting, and where they were last changed.
    pub fn get(&self, name: &str) -> Option<&Setting<Vec<String>>> {
        self.settings.get(name)
    }

    /// Applies one file on top of what was read before.
    pub fn apply_file(&mut self, file: &Path) -> Result<(), ConfigError> {
        // Nix accepts comments in a legacy encoding.
        let text = read_text(file).or_else(|error| {
            let lenient = String::from_utf8_lossy(&crate::machine::read_bytes(file)?).into_owned();
            let is_in_comments =
                lenient.lines().all(|line| !uncommented(line).contains(['\u{fffd}', '\0']));
            is_in_comments.then_some(lenient).ok_or(error)
        })?;
        self.apply(&text, &Origin::File(file.to_owned()))
    }

    /// Applies a text. Includes are relative to `origin`, if that is a file.
    pub fn apply(&mut self, text: &str, origin: &Origin) -> Result<(), ConfigError> {
        for (number, line) in (1..).zip(text.lines()) {
            let words: Vec<_> = uncommented(line).split_whitespace().collect();
            let applied = match words[..] {
                [] => Ok(()),
                [keyword @ ("include" | "!include"), file] => {
                    self.include(file, keyword == "include", origin)
                }
                [name, "=", ref value @ ..] => {
                    self.set(name, value, origin);
                    Ok(())
                }
                _ => Err(ConfigError::new(
                    "syntax error: expected `name = value`, with spaces around the `=`",
                )),
            };
            applied.map_err(|error| error.or_within(format_args!("{origin}:{number}")))?;
        }
        Ok(())
    }

    fn include(
        &mut self,
        file: &str,
        is_required: bool,
        origin: &Origin,
    ) -> Result<(), ConfigError> {
        let file = match origin {
            Origin::File(including) => including.with_file_name("").join(expand_home(file)),
            _ => expand_home(file),
        };
        self.includes += 1;
        if self.includes > MAX_INCLUDES {
            Err(ConfigError::new("more than 256 files are included; does one include itself?"))
        } else if is_readable(&file) {
            self.apply_file(&file)
        } else if is_required && !file.exists() {
            Err(ConfigError::new(format_args!("the included file {} is missing", file.display())))
        } else {
            Ok(())
        }
    }

    fn set(&mut self, name: &str, words: &[&str], origin: &Origin) {
        let appended_to = name.strip_prefix("extra-");
        let name = match appended_to.unwrap_or(name) {
            "binary-caches" => "substituters",
            "binary-cache-public-keys" => "trusted-public-keys",
            name => name,
        };
        let earlier = self.settings.remove(name).filter(|_| appended_to.is_some());
        let mut value = earlier.map(|setting| setting.value).unwrap_or_default();
        value.extend(words.iter().map(ToString::to_string));
        self.settings.insert(name.to_owned(), Setting::new(value, origin.clone()));
    }
}

fn uncommented(line: &str) -> &str {
    line.split('#').next().unwrap_or_default()
}

/// Whether a file can be opened. Nix skips one that cannot, such as root's access tokens.
fn is_readable(file: &Path) -> bool {
    std::fs::File::open(file).is_ok()
}

fn system_dir() -> PathBuf {
    variable("NIX_CONF_DIR").unwrap_or_else(|| "/etc/nix".into()).into()
}

/// The user's configuration files, highest precedence first.
fn user_files() -> Vec<PathBuf> {
    if let Some(files) = std::env::var_os("NIX_USER_CONF_FILES") {
        return std::env::split_paths(&files).collect();
    }
    let own = variable("NIX_CONFIG_HOME").map(PathBuf::from);
    let own = own.or_else(|| Some(xdg_dir("XDG_CONFIG_HOME", ".config")?.join("nix")));
    let shared = variable("XDG_CONFIG_DIRS").unwrap_or_else(|| "/etc/xdg".into());
    let shared = std::env::split_paths(&shared).map(|dir| dir.join("nix"));
    own.into_iter().chain(shared).map(|dir| dir.join("nix.conf")).collect()
}
