//! Input beyond a stated limit is refused by name, in bounded memory.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use narfs_types::{Hash, HashAlgo, SecretKey};

use crate::support::*;

/// Runs a script in which no process can have more than 256 MiB of data.
#[track_caller]
fn sh_in_256_mib(lab: &Lab, script: &str) -> Outcome {
    lab.sh(&format!("ulimit -d 262144; {script}"))
}

#[test]
fn an_endless_settings_file_key_or_profile_is_refused() {
    let lab = Lab::new();
    for (line, limit) in [
        ("narfs config check --config /dev/zero", "4 MiB"),
        ("NIX_USER_CONF_FILES=/dev/zero narfs config check", "4 MiB"),
        ("narfs config check --secret-key /dev/zero", "4 MiB"),
        ("AWS_CONFIG_FILE=/dev/zero narfs config check --store s3://bucket", "4 MiB"),
        (
            "NIX_CONFIG='netrc-file = /dev/zero' narfs config check --store http://localhost",
            "4 MiB",
        ),
        ("narfs prefetch --store memory:// --profile /dev/zero", "64 MiB"),
    ] {
        sh_in_256_mib(&lab, line).fails(1, &["/dev/zero", limit]);
    }
}

#[test]
fn includes_that_multiply_are_refused() {
    let lab = Lab::new();
    for level in 0..40 {
        lab.write(&level.to_string(), format!("include {}\n", level + 1).repeat(2));
    }
    lab.write("40", "");
    sh_in_256_mib(&lab, "NIX_USER_CONF_FILES=0 narfs config check").fails(1, &["include", "256"]);
}

#[test]
fn a_profile_that_names_every_piece_there_could_be_costs_no_more_than_the_path() {
    let lab = Lab::new();
    let tree = Tree::file(noise(1, MIB).repeat(16));
    let Upstream { cache, key, paths, .. } =
        need!(Upstream::holding(&lab, std::slice::from_ref(&tree)));
    let published = BinaryCache::published(&lab, &cache, &key, &paths);
    lab.write(
        "profile",
        format!("narfs-profile 1\n{}{}\n", paths[0], " 0-4294967295".repeat(500_000)),
    );
    sh_in_256_mib(&lab, &format!("narfs prefetch --profile profile --store {published} {key}"))
        .ok();
    let offline = lab.mount(&format!("--store {published} {key} --offline"));
    offline.assert_holds(&paths[0], &tree);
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
        // The first body is the true index, which shows that these signatures are good.
        assert_eq!(mount.log().contains("invalid index"), number > 0, "{}", mount.log());
        assert_eq!(mount.log().contains("WARN"), number > 0);
        assert!(peak_memory(mount.worker()) < 64 * MIB);
    }
}

#[test]
fn a_narinfo_beyond_a_limit_is_refused() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let path = &paths[0];
    let many_keys: String = (0..500_000).map(|number| format!("x\nKey{number}: ")).collect();
    for (field, value, limit) in [
        ("Key", many_keys, "64 KiB"),
        ("Sig", "x".repeat(MIB), "64 KiB"),
        ("StorePath", "/a".repeat(4000), "4096"),
        ("References", format!("{}-{}", path.hash(), "x".repeat(212)), "211"),
        ("References", "x".repeat(9 * MIB), "8.0 MiB"),
    ] {
        let changed = cache.duplicate();
        changed.set_field(path, field, &value);
        sh_in_256_mib(&lab, &format!("narfs prefetch {path} --store {changed} {key}"))
            .fails(1, &[limit]);
    }
}

#[test]
fn a_nar_beyond_a_limit_is_refused() {
    let lab = Lab::new();
    let open = words(&[b"(", b"type", b"directory", b"entry", b"(", b"name"]);
    let level = [open.clone(), words(&[b"a", b"node"])].concat();
    for (nar, limit) in [
        ([open, numbers(&[256])].concat(), "255"),
        ([words(&[b"(", b"type", b"symlink", b"target"]), numbers(&[4096])].concat(), "4095"),
        (level.repeat(100_000), "64 levels"),
    ] {
        lab.write("nar", [words(&[b"nix-archive-1"]), nar].concat());
        sh_in_256_mib(&lab, "narfs nar ls nar >/dev/null").fails(1, &[limit]);
    }
}

#[test]
fn an_endless_directory_is_refused_once_its_index_is_at_the_limit() {
    let lab = Lab::new();
    let head = words(&[b"nix-archive-1", b"(", b"type", b"directory"]);
    let before = words(&[b"entry", b"(", b"name"]);
    let after = words(&[b"node", b"(", b"type", b"symlink", b"target", &[b'x'; 4095], b")", b")"]);
    // The process may take twice the limit, since a growing buffer doubles.
    let mut import = lab.shell("ulimit -d 655360; exec narfs import --store memory://");
    let mut import = lab.spawn(import.stdin(std::process::Stdio::piped()));
    let mut input = import.stdin();
    input.write_all(&[numbers(&[1]), head].concat()).unwrap();
    let entry =
        |number| [&before[..], &words(&[format!("{number:08}").as_bytes()]), &after].concat();
    let taken = (0..100_000).take_while(|&number| input.write_all(&entry(number)).is_ok()).count();
    drop(input);
    import.wait().fails(1, &["too many entries", "256 MiB"]);
    assert!((64_000..67_000).contains(&taken), "{taken}");
}

#[test]
fn a_request_that_would_take_more_memory_than_a_message_may_is_refused() {
    let lab = Lab::new();
    let mut server =
        lab.shell("ulimit -d 524288; exec narfs serve --socket socket --store memory://");
    let _server = lab.spawn(&mut server);
    wait_until("it listens", || UnixStream::connect(lab.path("socket")).is_ok());
    let outputs = format!("{}{}", path_named("x.drv"), "!a".repeat(500_000));
    let set_options = [&[19][..], &[0; 12], &[1000]].concat();
    for (request, item, limit) in [
        (&[1][..], "/a".repeat(MIB), "1048576"),
        (&[1], "/a".repeat(MIB / 2), "4096"),
        (&[9, 1000], outputs, "256.0 MiB"),
        (&set_options, "x".repeat(16 * MIB), "256.0 MiB"),
    ] {
        let mut stream = UnixStream::connect(lab.path("socket")).unwrap();
        stream.set_read_timeout(Some(HANG_LIMIT)).unwrap();
        stream
            .write_all(&[numbers(&[0x6e697863, 0x123, 0, 0]), numbers(request)].concat())
            .unwrap();
        let item = words(&[item.as_bytes()]);
        assert!((0..1000).any(|_| stream.write_all(&item).is_err()));
        let mut answer = Vec::new();
        // The server closed with our bytes unread, which ends the answer with a reset.
        _ = stream.read_to_end(&mut answer);
        assert_mentions(&String::from_utf8_lossy(&answer), &["limit", limit]);
    }
}

#[test]
fn an_unsigned_path_that_announces_more_than_32_gib_is_refused_before_its_nar_is_read() {
    let lab = Lab::new();
    let cache = BinaryCache::at(&lab, "cache");
    lab.write("file", "contents");
    let path = lab.run(&format!("narfs add file --store {cache}")).ok().trim().parse().unwrap();
    cache.set_field(&path, "NarSize", &((32u64 << 30) + 1).to_string());
    std::fs::remove_file(cache.nar_file(&path)).unwrap();
    sh_in_256_mib(&lab, &format!("narfs prefetch {path} --store {cache}")).fails(1, &["32 GiB"]);
}

#[test]
fn an_environment_a_package_index_or_a_bundle_beyond_a_limit_is_refused() {
    let lab = Lab::new();
    let outputs = (0..2001)
        .map(|it| format!(r#"{{"outputs":{{"out":"{}"}}}}"#, path_named(&format!("p{it}"))));
    lab.write("many", format!("[{}]", Vec::from_iter(outputs).join(",")));
    let line = filtered(&lab, "zstd", &vec![b'x'; 32 * MIB]);
    lab.write("index", [&b"NIXI"[..], &numbers(&[1]), &line].concat());
    let with_head = |len: usize, head: &[u8]| {
        let hash = narfs_types::NarHash::of(head).0;
        [&b"narfs-bundle-1\n\n"[..], &(len as u32).to_le_bytes(), &hash, head].concat()
    };
    lab.write("long", with_head(1 << 30, b""));
    lab.write("swelling", with_head(line.len(), &line));
    let run =
        "narfs run --offline --trusted-public-key a:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=";
    for (flags, code, limit) in [
        ("--env /dev/zero", 1, "16 MiB"),
        ("--env many", 1, "2000"),
        ("--package-index index -p jq", 1, "64 KiB"),
        ("--bundle long", 0, "16 MiB"),
        ("--bundle swelling", 0, "too much"),
    ] {
        let job = format!("sh -c 'ls {} || :'", path_named("any"));
        sh_in_256_mib(&lab, &format!("{run} {flags} -- {job}")).fails(code, &[limit]);
    }
}
