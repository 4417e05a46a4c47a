//! These tests build with `run --overlay` while one of two sources fails.

use std::net::TcpListener;

use crate::support::*;

fn check_build_beside(failing: &str) -> Option<()> {
    let (lab, corpus, nix) = (Lab::as_root()?, Corpus::find()?, Nix::any()?);
    let (bash, coreutils) = (corpus.path("bash"), corpus.path("coreutils"));
    let derivation = |name: &str, input: &str| {
        format!(
            r#"derivation {{ name = "{name}"; system = builtins.currentSystem;
                 builder = "${{builtins.storePath {bash}}}/bin/bash"; input = {input};
                 args = [ "-c" "${{builtins.storePath {coreutils}}}/bin/mkdir $out; echo 42 >$out/answer" ]; }}"#
        )
    };
    lab.write("two.nix", derivation("second", &derivation("first", "0")));
    let run = format!(
        "narfs run --store {failing}?priority=1 {} --timeout 2s --overlay layer --",
        corpus.flags()
    );
    let job = |script: String| {
        let mut command = lab.command(&format!("{run} sh -c"));
        lab.finish(command.arg(script).env("NIX_CONFIG", "experimental-features = nix-command"))
    };
    let built = job(format!("{}/nix-build --no-out-link two.nix", nix.bin));
    let output = built.ok();
    assert_eq!(built.stderr.matches("Nix will build").count(), 1, "{}", built.stderr);
    let later = job(format!("cat {}/answer; ls {}", output.trim(), path_named("unknown")));
    assert_eq!(later.stdout, "42\n");
    later.fails(2, &["Input/output error"]);
    Some(())
}

#[test]
fn a_build_works_beside_a_source_that_answers_401() {
    let server = FakeHttp::serving("/nonexistent");
    server.intercept(|_, response| *response = Response::new(401, ""));
    need!(check_build_beside(&server.to_string()));
}

#[test]
fn a_build_works_beside_a_source_that_refuses_connections() {
    need!(check_build_beside("http://127.0.0.1:1"));
}

#[test]
fn a_build_works_beside_a_source_that_never_answers() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    need!(check_build_beside(&format!("http://{}", silent.local_addr().unwrap())));
}
