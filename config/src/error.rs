use std::fmt::{self, Display};

/// What is wrong with a setting, and where it stands. It holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    /// From the outside in: a file, then a key.
    locations: Vec<String>,
    message: String,
}

impl ConfigError {
    /// An error that has no place yet.
    pub fn new(message: impl Display) -> Self {
        Self { locations: Vec::new(), message: message.to_string() }
    }

    /// The same error, within a file, a key or a variable.
    pub fn within(mut self, location: impl Display) -> Self {
        self.locations.insert(0, location.to_string());
        self
    }

    /// Gives the error a place, unless something further in has.
    pub(crate) fn or_within(self, location: impl Display) -> Self {
        if self.locations.is_empty() { self.within(location) } else { self }
    }
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.locations.iter().try_for_each(|location| write!(f, "{location}: "))?;
        f.write_str(&self.message)
    }
}
