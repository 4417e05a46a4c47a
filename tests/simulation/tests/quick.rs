//! A short run of the simulation. `scripts/simulate` is the long one.

use std::sync::Arc;

use narfs_simulation::{Catalog, Tally, simulate};

#[test]
fn no_job_gets_an_answer_that_the_model_forbids() {
    let (catalog, mut total) = (Arc::new(Catalog::default()), Tally::default());
    // In the last three, a job has two builds of one path within reach.
    for seed in (0..100).chain([5594, 6209, 6883]) {
        let outcome = simulate(&catalog, seed);
        total.add(outcome.unwrap_or_else(|it| panic!("scripts/simulate --seed {seed}: {it}")).0);
    }
    assert_eq!(total.faults.len(), 14, "a kind of fault is missing: {total:?}");
    for answer in ["bytes", "entries", "target", "info", "ENOENT", "EIO"] {
        assert!(total.answers.contains_key(answer), "{answer} is missing: {total:?}");
    }
}

#[test]
fn a_seed_replays_its_world() {
    let catalog = Arc::new(Catalog::default());
    for seed in 0..20 {
        let [first, second] = [(); 2].map(|()| simulate(&catalog, seed).unwrap().1);
        let difference = first.iter().zip(&second).find(|(first, second)| first != second);
        assert_eq!((difference, first.len()), (None, second.len()), "seed {seed}");
    }
}
