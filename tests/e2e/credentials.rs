//! These tests cover certificates and credentials that are odd, or that change.

use crate::support::*;

#[test]
fn a_self_signed_certificate_counts_if_it_is_in_ssl_cert_file_and_names_the_host() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let address = "-subj /CN=x -addext subjectAltName=IP:127.0.0.1";
    for (names, listed, refusal) in [
        (address, "cert", None),
        ("-subj /CN=127.0.0.1", "cert", None),
        ("-subj /CN=elsewhere", "cert", Some("name")),
        ("-subj /CN=127.0.0.1 -addext subjectAltName=DNS:elsewhere", "cert", Some("name")),
        (address, "twin", Some("this very certificate")),
    ] {
        let (dir, port) = (lab.mkdir(&lab.fresh("tls")), free_port());
        let new =
            format!("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {names}");
        lab.sh(&format!("cd {dir}; {new} -keyout key -out cert; {new} -keyout other -out twin"))
            .ok();
        let site = format!(
            "root {}; listen 127.0.0.1:{port} ssl; ssl_certificate {dir}/cert; ssl_certificate_key {dir}/key;",
            cache.dir
        );
        let _nginx = need!(Nginx::start(&lab, &site, false));
        lab.write("nix-conf/nix.conf", format!("ssl-cert-file = {dir}/{listed}\n"));
        let store = format!("--store https://127.0.0.1:{port} {key} --cache-dir {dir}/own");
        let outcome = lab.run(&format!("narfs prefetch {} {store}", paths[0]));
        outcome.fails(refusal.is_some().into(), refusal.as_slice());
    }
}

#[test]
fn a_new_token_in_the_netrc_file_is_used_and_a_file_of_no_use_is_named() {
    let lab = need!(Lab::as_root());
    let listed = need!(Listed::tools(&lab, 1));
    listed.server.intercept(|request, response| {
        if request.header("authorization") != Some("Basic YTpuZXc=") {
            *response = Response::new(401, "");
        }
    });
    let (path, user) = (&listed.paths[0], User::of(&lab));
    let file = lab.write("nix-conf/netrc", "machine 127.0.0.1 login a password old\n");
    let mount = lab.mount(&format!("{listed} --cache-dir own"));
    mount.assert_refuses(path, &["401", "refused"]);
    lab.write("nix-conf/netrc", "machine 127.0.0.1 login a password new\n");
    assert_eq!(mount.touch(format!("{path}/bin/tool0")), Ok(()));

    lab.sh(&format!("chown 0 {file}; chmod 600 {file}")).ok();
    let prefetch = format!("narfs prefetch {path} {listed}");
    user.sh(&prefetch).fails(1, &["401", &file, "cannot read it"]);
    lab.write("nix-conf/netrc", "machine 127.0.0.1 password \"open\n");
    lab.run(&prefetch).fails(1, &["401", "quote is not closed"]);
}

#[test]
fn s3_takes_a_containers_or_a_programs_credentials_and_new_ones_after_a_refusal() {
    let lab = Lab::new();
    let (s3, upstream) = (need!(S3::start(&lab)), need!(Upstream::numbered(&lab, 4)));
    let Upstream { store, key, paths, .. } = &upstream;
    s3.bucket.fill(store, "zstd");
    let issue = |secret: &str| {
        let rest = r#""Expiration":"2999-01-01T00:00:00Z""#;
        let id = S3::KEY_ID;
        lab.write(
            "agent/keys",
            format!(r#"{{"AccessKeyId":"{id}","SecretAccessKey":"{secret}",{rest}}}"#),
        )
    };
    issue("stale");
    let agent = FakeHttp::serving(&lab.path("agent"));
    let mount = lab.mount_with(&format!("--store {s3} {key}"), |narfs| {
        narfs.env("AWS_CONTAINER_CREDENTIALS_FULL_URI", format!("{agent}/keys"));
        narfs.env("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", lab.write("token", "pod\n"));
    });
    mount.assert_refuses(&paths[0], &["403"]);
    let keys = issue(S3::SECRET);
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
    assert!(agent.requests(|it| it.header("authorization") != Some("pod")).is_empty());

    let prefetch = |number: usize| format!("narfs prefetch {} {key} --store '{s3}'", paths[number]);
    lab.sh(&format!("AWS_CONTAINER_CREDENTIALS_FULL_URI={agent}/keys {}", prefetch(1))).ok();
    lab.write("home/.aws/config", format!("[default]\ncredential_process = cat {keys}\n"));
    lab.sh(&prefetch(2)).ok();
}

#[test]
fn s3_follows_a_bucket_to_its_region() {
    let lab = Lab::new();
    let Upstream { store, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    BinaryCache::at(&lab, "public/bucket").fill(&store, "none");
    let server = FakeHttp::serving(&lab.path("public"));
    server.intercept(|request, response| {
        if !request.header("authorization").unwrap().contains("/eu-north-1/") {
            *response = Response::new(301, "<Error><Code>PermanentRedirect</Code></Error>");
            response.headers.push("x-amz-bucket-region: eu-north-1".into());
        }
    });
    let mount = lab.mount_with(&format!("--store s3://bucket?endpoint={server} {key}"), S3::log_in);
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
}

#[test]
fn a_secret_key_in_a_stores_url_signs_what_is_written_there() {
    let lab = Lab::new();
    let Upstream { cache, store, key, paths } = need!(Upstream::numbered(&lab, 1));
    let own = Key::new(&lab, &store.nix, "own-1");
    let (to, path) = (format!("file://{}", lab.path("out")), &paths[0]);
    let publish = format!(
        "narfs publish {path} --store {cache} {key} --to {to}?secret-key={}",
        own.secret_file
    );
    assert_eq!(lab.run(&publish).stderr, "");
    lab.run(&format!("narfs prefetch {path} --cache-dir other --store {to} {own}")).ok();
}

#[test]
fn a_peer_that_refuses_is_quoted_without_its_control_codes() {
    let lab = Lab::new();
    for (words, stream) in
        [("This account is currently not available.", 1), ("No", 1), ("Too many logins", 2)]
    {
        let program = lab.write("refuse", format!("printf '\\033[31m{words}\\a\\n' >&{stream}"));
        let store = format!("ssh-ng://localhost?remote-program=sh%20{program}");
        let outcome = lab.run(&format!("narfs prefetch {} --store {store}", path_named("any")));
        outcome.fails(1, &[&format!("\"{words}\"")]);
    }
}

#[test]
fn a_relative_key_in_a_flags_url_starts_from_the_working_folder() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    lab.write("own.sec", lab.read(&key.secret_file));
    let (config, to) = (lab.write("elsewhere/config.toml", ""), BinaryCache::at(&lab, "out"));
    let flags = format!("--config {config} --store {cache} {key} --to {to}?secret-key=own.sec");
    lab.run(&format!("narfs publish {} {flags}", paths[0])).ok();
    assert!(to.has(&paths[0]));
}

#[test]
fn a_client_certificate_that_is_replaced_is_used_without_a_restart() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let (dir, port) = (lab.mkdir("tls"), free_port());
    lab.sh(&format!(
        "cd {dir}; for name in server old new; do
           openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=$name \
             -addext subjectAltName=IP:127.0.0.1 -keyout $name.key -out $name
         done"
    ))
    .ok();
    let site = format!(
        "root {}; listen 127.0.0.1:{port} ssl; ssl_certificate {dir}/server; ssl_certificate_key {dir}/server.key;
         ssl_client_certificate {dir}/new; ssl_verify_client on;",
        cache.dir
    );
    let _nginx = need!(Nginx::start(&lab, &site, false));
    lab.write("nix-conf/nix.conf", format!("ssl-cert-file = {dir}/server\n"));
    let identity = format!("tls-certificate={dir}/old&tls-private-key={dir}/old.key");
    let mount = lab.mount(&format!("--store https://127.0.0.1:{port}?{identity} {key}"));
    mount.assert_refuses(&paths[0], &["400"]);
    lab.sh(&format!("cd {dir}; cp new old; cp new.key old.key")).ok();
    assert_eq!(mount.read(&paths[0]), Ok("0".into()));
}

#[test]
fn instance_credentials_are_not_asked_for_through_a_proxy() {
    let lab = Lab::new();
    let Upstream { store, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    BinaryCache::at(&lab, "public/bucket").fill(&store, "none");
    let [metadata, proxy] = [(); 2].map(|()| FakeHttp::serving(&lab.path("public")));
    metadata.intercept(|request, response| {
        let keys = r#"{"AccessKeyId":"own","SecretAccessKey":"s","Token":"t","Expiration":"2999-01-01T00:00:00Z"}"#;
        *response = Response::new(200, if request.target.ends_with("/role") { keys } else { "role" });
    });
    let bucket = "s3://bucket?endpoint=http://s3.invalid&instance-credentials=true";
    let variables =
        format!("no_proxy= http_proxy={proxy} AWS_EC2_METADATA_SERVICE_ENDPOINT={metadata}");
    lab.sh(&format!("{variables} narfs prefetch {} --store '{bucket}' {key}", paths[0])).ok();
    let is_signed =
        |it: &Request| it.header("authorization").is_some_and(|it| it.contains("=own/"));
    assert!(
        !proxy.requests(is_signed).is_empty() && proxy.requests(|it| !is_signed(it)).is_empty()
    );
}
