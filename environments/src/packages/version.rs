//! Nix's order of versions.

use std::cmp::Ordering;

/// The variants are in Nix's order. A version that has ended counts as having empty words.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Component<'a> {
    Pre,
    Word(&'a str),
    /// The count of its digits, and those.
    Number(usize, &'a str),
}

fn components(version: &str) -> Vec<Component<'_>> {
    let mut all = Vec::new();
    for mut rest in version.split(['.', '-']) {
        while let Some(first) = rest.chars().next() {
            let is_other = |it: char| it.is_ascii_digit() != first.is_ascii_digit();
            let text;
            (text, rest) = rest.split_at(rest.find(is_other).unwrap_or(rest.len()));
            let digits = text.trim_start_matches('0');
            all.push(match text {
                "pre" => Component::Pre,
                _ if first.is_ascii_digit() => Component::Number(digits.len(), digits),
                _ => Component::Word(text),
            });
        }
    }
    all
}

pub fn compare(one: &str, other: &str) -> Ordering {
    let (mut one, mut other) = (components(one), components(other));
    let len = one.len().max(other.len());
    one.resize(len, Component::Word(""));
    other.resize(len, Component::Word(""));
    one.cmp(&other)
}

/// Whether the first components of `version` are those of `wanted`.
pub fn matches(version: &str, wanted: &str) -> bool {
    components(version).starts_with(&components(wanted))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_are_ordered_and_matched_by_their_components() {
        let rising = ["2.3pre1", "2.3pre12", "2.3", "2.3a", "2.3c", "2.3.1", "2.9", "2.10", "10"];
        assert!(rising.is_sorted_by(|one, other| compare(one, other).is_lt()));
        assert!(matches("3.11.9", "3.11") && matches("3.11", "3.11") && matches("9.1p1", "9.1"));
        assert!(!matches("3.110", "3.11") && !matches("3", "3.11"));
    }
}
