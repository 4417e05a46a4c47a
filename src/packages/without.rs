//! Leaving packages out, so that their commands fail and do not come from the host.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;

use anyhow::{Result, bail};
use narfs_config::Settings;
use narfs_environments::Environment;
use narfs_environments::internal::without_version;

use super::memo;
use crate::exit::Usage;

const SCRIPT: &str = r#"#!/bin/sh
printf 'narfs: cannot run %s: its package was left out with --without\n' "${0##*/}" >&2
exit 126
"#;

pub struct Without<'a> {
    names: &'a [String],
    unseen: BTreeSet<&'a String>,
    commands: BTreeSet<String>,
}

impl<'a> Without<'a> {
    pub fn new(names: &'a [String]) -> Self {
        Self { names, unseen: names.iter().collect(), commands: BTreeSet::new() }
    }

    /// Whether a name of the command line is left out. It need not even be looked up.
    pub fn takes(&mut self, name: &str) -> bool {
        let attribute = without_version(name);
        let Some(given) = self.names.iter().find(|it| [name, attribute].contains(&it.as_str()))
        else {
            return false;
        };
        self.unseen.remove(given);
        self.commands.insert(attribute.into());
        true
    }

    pub fn remove_from(&mut self, environment: &mut Environment) {
        for name in self.names {
            let mut commands = environment.remove(name);
            if !commands.is_empty() {
                self.unseen.remove(name);
            }
            self.commands.append(&mut commands);
        }
    }

    /// Puts a program that fails on PATH for each of their commands.
    pub fn finish(mut self, environment: &mut Environment, settings: &Settings) -> Result<()> {
        if let Some(name) = self.unseen.first() {
            bail!(Usage(format!("--without {name}: there is no such package to leave out")));
        }
        self.commands.retain(|name| {
            !name.starts_with('.') && !name.contains(['/', '\0']) && (1..256).contains(&name.len())
        });
        if self.commands.is_empty() {
            return Ok(());
        }
        let dir = memo::side_folder(settings, "left-out", &self.commands);
        memo::make_folder(&dir, settings, |new| {
            self.commands.iter().map(|name| new.join(name)).try_for_each(|file| {
                std::fs::write(&file, SCRIPT)?;
                std::fs::set_permissions(&file, PermissionsExt::from_mode(0o755))?;
                // If a power cut emptied it, it would succeed.
                std::fs::File::open(file)?.sync_all()
            })
        })?;
        environment.add_program_dir(dir);
        Ok(())
    }
}
