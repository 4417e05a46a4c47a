use std::collections::BTreeMap;
use std::ops::Range;

/// A set of numbers, kept as the runs that it is made of.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Runs(BTreeMap<u64, u64>);

impl Runs {
    /// The parts of `run` that are not in the set.
    pub fn missing(&self, run: Range<u64>) -> Vec<Range<u64>> {
        let before = self.0.range(..=run.start).next_back();
        let mut next = before.map_or(run.start, |(_, &end)| end.max(run.start));
        let mut gaps = Vec::new();
        for (&start, &end) in self.0.range(next..run.end.max(next)) {
            gaps.push(next..start);
            next = end;
        }
        gaps.push(next..run.end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    /// Adds a run, and returns the parts of it that are new.
    pub fn insert(&mut self, run: Range<u64>) -> Vec<Range<u64>> {
        let new = self.missing(run);
        for gap in &new {
            let end = self.0.remove(&gap.end).unwrap_or(gap.end);
            match self.0.range_mut(..gap.start).next_back().filter(|(_, end)| **end == gap.start) {
                Some((_, earlier_end)) => *earlier_end = end,
                None => drop(self.0.insert(gap.start, end)),
            }
        }
        new
    }

    /// The runs, in order.
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|(&start, &end)| start..end)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_set_of_numbers() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut runs, mut model) = (Runs::default(), BTreeSet::new());
            for _ in 0..30 {
                let start = rng.u64(..100);
                let run = start..start + rng.u64(..12);
                let new = Vec::from_iter(run.clone().filter(|&number| model.insert(number)));
                assert_eq!(Vec::from_iter(runs.insert(run).into_iter().flatten()), new);
                assert!(runs.iter().flatten().eq(model.iter().copied()), "seed {seed}");
                assert!(runs.iter().zip(runs.iter().skip(1)).all(|(a, b)| a.end < b.start));
            }
        }
    }
}
