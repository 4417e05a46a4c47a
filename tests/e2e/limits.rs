//! Input beyond a stated limit is refused by name, in bounded memory.

use narfs_types::{Hash, HashAlgo, SecretKey};

use crate::support::*;

/// Runs a script in which no process can have more than 256 MiB of data.
#[track_caller]
fn capped(lab: &Lab, script: &str) -> Outcome {
    lab.sh(&format!("ulimit -d 262144; export TOKIO_WORKER_THREADS=2; {script}"))
}

#[test]
fn an_endless_settings_file_key_or_profile_is_refused() {
    let lab = Lab::new();
    for (line, limit) in [
        ("narfs config check --config /dev/zero", "4 MiB"),
        ("NIX_USER_CONF_FILES=/dev/zero narfs config check", "4 MiB"),
        ("narfs config check --secret-key /dev/zero", "4 MiB"),
        ("narfs prefetch --store memory:// --profile /dev/zero", "64 MiB"),
    ] {
        capped(&lab, line).fails(1, &["/dev/zero", limit]);
    }
}

#[test]
fn includes_that_multiply_are_refused() {
    let lab = Lab::new();
    for level in 0..40 {
        lab.write(&level.to_string(), format!("include {}\n", level + 1).repeat(2));
    }
    lab.write("40", "");
    capped(&lab, "NIX_USER_CONF_FILES=0 narfs config check").fails(1, &["include", "256"]);
}

#[test]
fn a_profile_that_names_every_piece_there_could_be_costs_no_more_than_the_path() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } =
        need!(Upstream::holding(&lab, &[Tree::file(noise(1, MIB))]));
    let published = BinaryCache::published(&lab, &cache, &key, &paths);
    lab.write(
        "profile",
        format!("narfs-profile 1\n{}{}\n", paths[0], " 0-4294967295".repeat(1000)),
    );
    capped(&lab, &format!("narfs prefetch --profile profile --store {published} {key}")).ok();
    let offline = lab.mount(&format!("--store {published} {key} --offline"));
    offline.assert_holds(&paths[0], &Tree::file(noise(1, MIB)));
}

#[test]
fn the_largest_real_narinfo_is_within_the_limits() {
    let lab = Lab::new();
    let text = std::fs::read_to_string(narfs_test_data::data!("narinfo/big.narinfo")).unwrap();
    let info = text.parse::<narfs_types::NarInfo>().unwrap().info;
    let cache = BinaryCache::at(&lab, "cache");
    lab.write(&cache.narinfo_file(&info.path), text);
    let server = lab.serve(&format!("--store {cache}"));
    assert_eq!(WireClient::connect(&server.socket, 38).info(&info.path), Some(info));
}

#[test]
fn an_index_beyond_its_limits_is_passed_over_even_with_a_good_signature() {
    let lab = Lab::new();
    let tree = Tree::file(noise(1, MIB));
    let Upstream { cache, key, paths, .. } =
        need!(Upstream::holding(&lab, std::slice::from_ref(&tree)));
    let (published, path) = (BinaryCache::published(&lab, &cache, &key, &paths), &paths[0]);
    let index = published.index(path);
    let body = filtered(&lab, "zstd -d", index.splitn(3, |&byte| byte == b'\n').nth(2).unwrap());
    let with =
        |at: usize, number: u32| [&body[..at], &number.to_le_bytes(), &body[at + 4..]].concat();
    let skeleton_start = 4 + 36 * 5;
    let other_tree = [&body[..skeleton_start], &Tree::symlink("elsewhere").nar()].concat();
    let bodies = [body.clone(), with(0, 0), with(0, 1 << 31), with(4, u32::MAX), other_tree];
    for (number, body) in bodies.iter().enumerate() {
        let body = filtered(&lab, "zstd", body);
        let [hash, size] = ["NarHash", "NarSize"].map(|key| published.field(path, key));
        let text =
            format!("narfs-index-1;{path};{hash};{size};{}", Hash::of(HashAlgo::Sha256, &body));
        let signature =
            lab.read(&key.secret_file).parse::<SecretKey>().unwrap().sign(text.as_bytes());
        lab.write(
            &published.index_file(path),
            [format!("narfs-index-1\n{signature}\n").into_bytes(), body].concat(),
        );

        let mount = lab.mount(&format!("--store {published} {key} --cache-dir own{number}"));
        mount.assert_holds(path, &tree);
        // The first is the true index, which shows that these signatures are good.
        assert_eq!(mount.log().contains("invalid index"), number > 0, "{}", mount.log());
        assert_eq!(mount.log().contains("WARN"), number > 0);
        assert!(peak_memory(mount.worker()) < 64 * MIB);
    }
}
