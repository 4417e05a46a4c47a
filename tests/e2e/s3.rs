//! These tests use S3 buckets as stores.

use crate::support::*;

fn filled(lab: &Lab) -> Option<(S3, Upstream)> {
    let (s3, upstream) = (S3::start(lab)?, Upstream::numbered(lab, 4)?);
    s3.bucket.fill(&upstream.store, "zstd");
    Some((s3, upstream))
}

#[test]
fn a_bucket_is_read_with_the_keys_in_the_environment() {
    let lab = Lab::new();
    let (s3, Upstream { key, paths, .. }) = need!(filled(&lab));
    let spelled_out =
        format!("s3://bucket?scheme=http&region=eu-west-1&endpoint={}", &s3.endpoint[7..]);
    for (number, url) in [s3.to_string(), spelled_out].iter().enumerate() {
        let mount = lab.mount_with(&format!("--store {url} {key}"), S3::log_in);
        assert_eq!(mount.read(&paths[number]), Ok(number.to_string()));
        assert_eq!(mount.touch(path_named("absent")), Err(Errno::NOENT));
    }
}

#[test]
fn keys_come_from_the_profile_that_is_named() {
    let lab = Lab::new();
    let (s3, Upstream { key, paths, .. }) = need!(filled(&lab));
    let profile = |name, secret| {
        format!("[{name}]\naws_access_key_id = {}\naws_secret_access_key={secret}\n", S3::KEY_ID)
    };
    lab.write("home/.aws/credentials", profile("default", "wrong") + &profile("team", S3::SECRET));
    lab.write("elsewhere", profile("default", S3::SECRET).replace('\n', "\r\n"));
    let prefetch = |number: usize| format!("narfs prefetch {} {key} --store '{s3}'", paths[number]);
    lab.sh(&prefetch(0)).fails(1, &["403"]);
    lab.sh(&format!("{}'&profile=team'", prefetch(0))).ok();
    lab.sh(&format!("AWS_PROFILE=team {}", prefetch(1))).ok();
    lab.sh(&format!("AWS_SHARED_CREDENTIALS_FILE=elsewhere {}", prefetch(2))).ok();
    lab.sh(&format!("{}'&profile=nobody'", prefetch(3))).fails(1, &["nobody"]);
}

#[test]
fn a_wrong_secret_gives_eio_and_is_not_logged() {
    let lab = Lab::new();
    let (s3, Upstream { key, paths, .. }) = need!(filled(&lab));
    let mount = lab.mount_with(&format!("--store {s3} {key} -vvv"), |narfs| {
        S3::log_in(narfs);
        narfs.env("AWS_SECRET_ACCESS_KEY", "an-expired-secret");
    });
    mount.assert_refuses(&paths[0], &["s3://bucket", "403"]);
    assert!(!format!("{}{}", mount.log(), mount.status()).contains("an-expired-secret"));
}

#[test]
fn without_keys_a_public_bucket_is_read_and_no_metadata_service_is_asked() {
    let lab = Lab::new();
    let Upstream { store, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    BinaryCache::at(&lab, "public/bucket").fill(&store, "none");
    let [server, proxy] = [(); 2].map(|()| FakeHttp::serving(&lab.path("public")));
    // Whatever narfs would send to any other host ends at the proxy.
    let mount = lab.mount_with(&format!("--store s3://bucket?endpoint={server} {key}"), |narfs| {
        for name in [
            "http_proxy",
            "https_proxy",
            "AWS_EC2_METADATA_SERVICE_ENDPOINT",
            "AWS_METADATA_ENDPOINT",
        ] {
            narfs.env(name, proxy.to_string());
        }
        narfs.env("no_proxy", "127.0.0.1");
    });
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
    assert!(server.requests(|request| request.header("authorization").is_some()).is_empty());
    assert!(proxy.requests(|_| true).is_empty());
}

#[test]
fn an_empty_bucket_as_near_becomes_a_shared_cache_that_nix_reads() {
    let lab = Lab::new();
    let s3 = need!(S3::start(&lab));
    // The file is large enough for an upload in parts.
    let trees = [Tree::file("small"), Tree::file(noise(1, 20 * MIB))];
    let Upstream { cache, store, key, paths } = need!(Upstream::holding(&lab, &trees));
    let config = format!(
        "[stores.root]\ntype = 'combined'\nnear = 'team'\nfar = '{cache}'\n\
         [stores.team]\ntype = 's3'\nbucket = 'bucket'\nendpoint = '{}'\n",
        s3.endpoint
    );
    lab.write("config.toml", config);
    let both = format!("{} {}", paths[0], paths[1]);
    s3.run(&lab, &format!("narfs prefetch {both} --config config.toml {key}")).ok();

    let colleague = lab.mount_with(&format!("--store {s3} {key} --cache-dir theirs"), S3::log_in);
    paths.iter().zip(&trees).for_each(|(path, tree)| colleague.assert_holds(path, tree));
    let copy = format!("nix copy --from {} --trusted-public-keys {} {both}", s3.bucket, key.public);
    store.nix.store(&lab).sh(&format!("{copy} --to $NIX_REMOTE")).ok();
}
