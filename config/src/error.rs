use std::fmt::{self, Display};

/// What is wrong with a setting, and where the setting is. It holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    /// The locations of the error, outermost first: a file, then a key.
    locations: Vec<String>,
    message: String,
}

impl ConfigError {
    /// An error that has no location yet.
    pub fn new(message: impl Display) -> Self {
        Self { locations: Vec::new(), message: message.to_string() }
    }

    /// Adds an enclosing location to the error: a file, a key or a variable.
    pub fn within(mut self, location: impl Display) -> Self {
        self.locations.insert(0, location.to_string());
        self
    }

    /// Whether it says in which file, key or variable the fault is.
    pub fn has_location(&self) -> bool {
        !self.locations.is_empty()
    }

    /// Adds a location to the error, unless it has one.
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
