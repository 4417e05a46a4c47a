use std::fmt;

use crate::Error;

/// A protocol version 1.x that this crate speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(u8);

impl Version {
    /// The oldest supported version, 1.10.
    pub const OLDEST: Self = Self(10);
    /// The newest supported version, 1.38.
    pub const NEWEST: Self = Self(38);

    /// Version 1.`minor`, if it lies from [`OLDEST`](Self::OLDEST) to [`NEWEST`](Self::NEWEST).
    pub fn new(minor: u8) -> Option<Self> {
        (Self::OLDEST.0..=Self::NEWEST.0).contains(&minor).then_some(Self(minor))
    }

    /// The number after the dot.
    pub fn minor(self) -> u8 {
        self.0
    }

    pub(crate) fn to_wire(self) -> u64 {
        0x100 | u64::from(self.0)
    }

    /// The version to use with a peer that announced `theirs`.
    pub(crate) fn negotiate(self, theirs: u64) -> Result<Self, Error> {
        let (major, minor) = (theirs >> 8, theirs as u8);
        Self::new(minor.min(self.0)).filter(|_| major == 1).ok_or_else(|| {
            Error::Protocol(format!("the peer speaks {major}.{minor}; we speak 1.10 to {self}"))
        })
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "1.{}", self.0)
    }
}
