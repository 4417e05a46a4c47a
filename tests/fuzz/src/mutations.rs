//! Keeps the targets working between fuzzing runs: each gets seeded mutations of real inputs.

fn mutate(target: fn(&[u8]), seeds: &[Vec<u8>]) {
    let mut random = fastrand::Rng::with_seed(1);
    for seed in seeds {
        target(seed);
    }
    for _ in 0..2000 {
        let mut input = seeds[random.usize(..seeds.len())].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..=input.len());
            let end = (at + random.usize(..9)).min(input.len());
            let donor = &seeds[random.usize(..seeds.len())];
            let patch = match random.u8(..3) {
                0 => (at..end).map(|_| random.u8(..)).collect(),
                1 => donor.iter().copied().skip(random.usize(..=donor.len())).take(8).collect(),
                _ => Vec::new(),
            };
            input.splice(at..end, patch);
        }
        target(&input);
    }
}

#[test]
fn every_target_keeps_its_property() {
    let Some(targets) = crate::seeds::targets() else { return };
    std::thread::scope(|scope| {
        for (name, target, seeds) in targets {
            let named = std::thread::Builder::new().name(name.into());
            named.spawn_scoped(scope, move || mutate(target, &seeds)).unwrap();
        }
    });
}
