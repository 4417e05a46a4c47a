use std::fmt::{self, Display};

/// What is wrong with a setting, and where it stands. It holds no secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    /// From the outside in: a file, then a key.
    places: Vec<String>,
    message: String,
}

impl ConfigError {
    /// An error that has no place yet.
    pub fn new(message: impl Display) -> Self {
        Self { places: Vec::new(), message: message.to_string() }
    }

    /// The same error, within a file, a key or a variable.
    pub fn within(mut self, place: impl Display) -> Self {
        self.places.insert(0, place.to_string());
        self
    }

    /// Gives the error a place, unless something further in has.
    pub(crate) fn or_within(self, place: impl Display) -> Self {
        if self.places.is_empty() { self.within(place) } else { self }
    }
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.places.iter().try_for_each(|place| write!(f, "{place}: "))?;
        f.write_str(&self.message)
    }
}
