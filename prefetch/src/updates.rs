//! Matching the paths of a job before an update to those after it.

use std::collections::{HashMap, HashSet};

use narfs_types::StorePath;

/// The paths that a job used at some earlier time, each with a number.
#[derive(Debug, Default)]
pub struct EarlierPaths {
    exact: HashMap<StorePath, usize>,
    by_name: HashMap<String, usize>,
    by_package: HashMap<(String, String), usize>,
}

/// How a path of today relates to them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Match {
    Same(usize),
    /// It has that one's name, and another hash.
    Rebuilt(usize),
    /// It is another version of that one's package.
    Upgraded(usize),
}

impl Match {
    pub fn number(self) -> usize {
        let (Self::Same(number) | Self::Rebuilt(number) | Self::Upgraded(number)) = self;
        number
    }
}

fn package_of(path: &StorePath) -> (String, String) {
    let (name, output) = path.name_without_version();
    (name.into(), output.into())
}

impl EarlierPaths {
    /// Of several paths with one name, the first counts.
    pub fn new<'a>(paths: impl Iterator<Item = &'a StorePath>) -> Self {
        let mut this = Self::default();
        for (number, path) in paths.enumerate() {
            this.exact.insert(path.clone(), number);
            this.by_name.entry(path.name().into()).or_insert(number);
            this.by_package.entry(package_of(path)).or_insert(number);
        }
        this
    }

    pub fn find(&self, path: &StorePath) -> Option<Match> {
        (self.exact.get(path).copied().map(Match::Same))
            .or_else(|| self.by_name.get(path.name()).copied().map(Match::Rebuilt))
            .or_else(|| self.by_package.get(&package_of(path)).copied().map(Match::Upgraded))
    }

    /// Whether the paths that a job has reached so far show that it has been updated.
    ///
    /// Two versions or builds of a package often stand side by side, so a path counts only while
    /// the one that it would replace has not been reached, and another version only while no
    /// earlier path at all has.
    pub fn are_outdated_by(&self, reached: &[StorePath]) -> bool {
        let matches = Vec::from_iter(reached.iter().filter_map(|path| self.find(path)));
        let same = matches.iter().filter(|it| matches!(it, Match::Same(_)));
        let same: HashSet<_> = same.map(|it| it.number()).collect();
        matches.iter().any(|found| match found {
            Match::Same(_) => false,
            Match::Rebuilt(number) => !same.contains(number),
            Match::Upgraded(_) => same.is_empty(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rebuild_or_a_new_version_shows_an_update_unless_the_old_one_is_in_use_too() {
        let path =
            |hash: u32, name| format!("/nix/store/{hash:032}-{name}").parse::<StorePath>().unwrap();
        let (jq, library) = (path(1, "jq-1.7-bin"), path(2, "jq-1.7-lib"));
        let earlier = EarlierPaths::new([&jq, &library].into_iter());
        let (rebuilt, upgraded) = (path(3, "jq-1.7-bin"), path(4, "jq-1.8.1-lib"));
        assert_eq!(earlier.find(&upgraded), Some(Match::Upgraded(1)));
        assert_eq!(earlier.find(&path(5, "jq-1.7-man")), None);
        for (reached, is_outdated) in [
            (vec![jq.clone(), path(6, "other")], false),
            (vec![library, rebuilt.clone()], true),
            (vec![jq.clone(), rebuilt], false),
            (vec![upgraded.clone()], true),
            (vec![jq, upgraded], false),
        ] {
            assert_eq!(earlier.are_outdated_by(&reached), is_outdated, "{reached:?}");
        }
    }
}
