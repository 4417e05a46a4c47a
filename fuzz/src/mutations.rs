//! Keeps the targets working between fuzzing runs: each gets seeded mutations of real inputs.

use narfs_test_data::{data, files};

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

fn read(paths: Vec<std::path::PathBuf>) -> Vec<Vec<u8>> {
    paths.iter().map(|path| std::fs::read(path).unwrap()).collect()
}

fn numbers(numbers: &[u64]) -> Vec<u8> {
    numbers.iter().flat_map(|number| number.to_le_bytes()).collect()
}

#[test]
fn archives_and_their_indexes_keep_their_properties() {
    let nars = read(files(&data!("nar/valid"), "nar"));
    mutate(crate::nar, &nars);
    let (mut local, mut signed) = (Vec::new(), Vec::new());
    for nar in &nars {
        let index = crate::build_index(Default::default(), nar, 4096);
        let [nodes, strings] = index.as_parts();
        let split = (nodes.len() * 255).div_ceil(nodes.len() + strings.len()) as u8;
        local.push([&[split], nodes, strings].concat());
        let table = [&(1u32 << 20).to_le_bytes()[..], &[1, 0, 0, 0], &[0; 32]].concat();
        signed.push(
            [numbers(&[nar.len() as u64]), table, index.write_skeleton(Vec::new()).unwrap()]
                .concat(),
        );
    }
    mutate(crate::local_index, &local);
    mutate(crate::signed_index, &signed);
}

#[test]
fn the_wire_and_its_streams_keep_their_properties() {
    let values = read(files(&data!("worker-protocol"), "bin"));
    let responses = values
        .iter()
        .flat_map(|value| [29, 37].map(|minor| [&[minor][..], &numbers(&[1]), value].concat()));
    let greeting = numbers(&[0x120, 0x616c7473, 0x616c7473, 0, 0x64617461, 9, 0x616c7473, 0]);
    mutate(crate::wire_client, &responses.chain([greeting]).collect::<Vec<_>>());
    let requests = values.iter().flat_map(|value| {
        [9, 26, 39, 42].map(|code| [&numbers(&[0x123, 0, 0, code])[..], value].concat())
    });
    mutate(crate::wire_server, &requests.collect::<Vec<_>>());
    mutate(crate::export, &read(files(&data!("export"), "export")));
    mutate(crate::framed, &[numbers(&[8, 7, 16, 7, 7, 0])]);
    mutate(crate::pulled, &[numbers(&[8, 7, 1, 7, 0])]);
}

#[test]
fn texts_keep_their_properties() {
    mutate(
        crate::narinfo,
        &read(
            [files(&data!("cache-real"), "narinfo"), files(&data!("cache-ca"), "narinfo")].concat(),
        ),
    );
    mutate(crate::nix_conf, &read(files(&data!("nix-conf"), "conf")));
    let mut urls = read(files(&data!("store-reference"), "txt"));
    urls.extend(
        [
            "host:8080/cache?priority=3&trusted=1",
            "file:///cache?compression=xz",
            "ssh-ng://me@::1%eth0?a=b",
        ]
        .map(Into::into),
    );
    mutate(crate::store_url, &urls);
    mutate(
        crate::netrc,
        &[br#"login a password "b\" c" # d
default macdef m"#
            .to_vec()],
    );
    let profile = b"narfs-profile 1\n/nix/store/00000000000000000000000000000000-x 0 4-6 # y\n";
    mutate(crate::profile, &[profile.to_vec()]);
}
