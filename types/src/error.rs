/// A text that is not the value it was meant to be.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invalid {what}{shown}: {reason}")]
pub struct ParseError {
    what: &'static str,
    shown: String,
    reason: String,
}

impl ParseError {
    /// Says that `text` is no valid `what`. Only the start of a long text is shown.
    pub fn new(what: &'static str, text: &str, reason: impl Into<String>) -> Self {
        let start: String = text.chars().take(120).collect();
        Self { what, shown: format!(" {start:?}"), reason: reason.into() }
    }

    /// Says that a text is no valid `what`, without showing it. Use this for a text that is secret
    /// or too long.
    pub fn unquoted(what: &'static str, reason: impl Into<String>) -> Self {
        Self { what, shown: String::new(), reason: reason.into() }
    }
}
