//! These tests run our protocol client against real daemons.

use narfs_protocol::operations::*;
use narfs_protocol::streams::{ExportTrailer, ExportWriter, PathsWriter};
use narfs_protocol::values::*;
use narfs_protocol::wire::Unused;
use narfs_types::{HashAlgo, PathInfo};

use crate::support::*;

/// Nix 2.32 and later drop old versions and obsolete operations.
fn serves_the_obsolete(daemon: &Daemon) -> bool {
    let release = WireClient::connect(&daemon.socket, 38).client.greeting().release.clone();
    release.split('.').nth(1).unwrap().parse::<u32>().unwrap() < 32
}

fn versions(daemon: &Daemon) -> impl Iterator<Item = (u8, WireClient)> {
    let newest = WireClient::connect(&daemon.socket, 38).client.version().minor();
    let oldest = if serves_the_obsolete(daemon) { 10 } else { 18 };
    (oldest..=newest).map(|minor| (minor, WireClient::connect(&daemon.socket, minor)))
}

with_each_nix!(queries_get_the_right_answers_at_every_version);
fn queries_get_the_right_answers_at_every_version(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let (leaf, absent) = (store.add("leaf", &Tree::file("leaf")), path_named("absent"));
    let top = store.add_referring("top", &Tree::file("top"), &[&leaf]);
    let (daemon, none) = (store.daemon(), Paths::new());
    let only = |path: &StorePath| Paths::from([path.clone()]);
    let serves_the_obsolete = serves_the_obsolete(&daemon);
    for (minor, mut client) in versions(&daemon) {
        client.call(SetOptions::default());
        assert!(client.call(IsValidPath { path: top.clone() }));
        assert_eq!(client.info(&absent), None);
        let info = client.info(&top).unwrap();
        assert_eq!(info.references, only(&leaf));
        assert_eq!(client.call(QueryReferrers { path: leaf.clone() }), only(&top));
        assert_eq!(client.call(QueryAllValidPaths {}), [leaf.clone(), top.clone()].into());
        assert_eq!(client.call(QueryDeriver { path: top.clone() }), None);
        assert_eq!(client.call(QuerySubstitutablePathInfo { path: absent.clone() }).0, None);
        client.call(EnsurePath { path: top.clone() });
        assert_mentions(
            &refusal(client.try_call(EnsurePath { path: absent.clone() })),
            &["absent"],
        );
        if serves_the_obsolete {
            assert!(!client.call(HasSubstitutes { path: absent.clone() }));
            assert_eq!(client.call(QueryPathHash { path: top.clone() }), info.nar_hash);
            // For a path that has references, Nix 2.8 never answers and 2.26 hangs up.
            assert_eq!(client.call(QueryReferences { path: leaf.clone() }), none);
        }
        if minor < 13 {
            continue;
        }
        assert_eq!(client.call(QueryPathFromHashPart { hash: top.hash() }), Some(top.clone()));
        let paths = Paths::from([top.clone(), absent.clone()]);
        assert_eq!(
            client.call(QueryValidPaths { paths: paths.clone(), substitute: false }),
            only(&top)
        );
        assert_eq!(client.call(QuerySubstitutablePaths { paths: paths.clone() }), none);
        assert_eq!(client.call(QueryValidDerivers { path: top.clone() }), none);
        let substitutable = match minor {
            ..22 => client.call(OldQuerySubstitutablePathInfos { paths }),
            _ => {
                client.call(QuerySubstitutablePathInfos { paths: [(absent.clone(), None)].into() })
            }
        };
        assert!(substitutable.is_empty());
        if minor >= 19 {
            assert_eq!(client.nar(&top).unwrap(), Tree::file("top").nar());
            let paths = vec![DerivedPath::Opaque(absent.clone())];
            assert_eq!(client.call(QueryMissing { paths }).unknown, only(&absent));
        }
    }
}

with_each_nix!(each_form_of_upload_is_accepted);
fn each_form_of_upload_is_accepted(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let daemon = store.daemon();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let serves_the_obsolete = serves_the_obsolete(&daemon);
    for (minor, mut client) in versions(&daemon) {
        let tree = Tree::file(noise(minor.into(), 100_003));
        let named = |name| described(&format!("{name}-{minor}"), &tree);
        let (name, nar, references) = (format!("added-{minor}"), tree.nar(), Paths::new());
        let mut added = vec![if minor < 25 {
            let (method, algo) = (FileIngestionMethod::NixArchive, HashAlgo::Sha256);
            client.upload(OldAddToStore { name, fixed: true, method, algo }, &nar[..]).unwrap()
        } else {
            let method = "fixed:r:sha256".parse().unwrap();
            client
                .upload(AddToStore { name, method, references, repair: false }, &nar[..])
                .unwrap()
                .path
        }];
        let (name, references) = ("text".into(), added.iter().cloned().collect());
        let text = client.call(AddTextToStore { name, text: "text".into(), references });
        assert_eq!(lab.read(&store.real(text)), "text");
        if minor >= 18 {
            let (info, _) = named("nar");
            client.add(&info, &nar).unwrap();
            let signature: narfs_types::Signature = format!("a:{}==", "A".repeat(86)).into();
            client.call(AddSignatures {
                path: info.path.clone(),
                signatures: [signature.clone()].into(),
            });
            assert!(client.info(&info.path).unwrap().signatures.contains(&signature));
            added.push(info.path);
        }
        if minor >= 32 {
            let infos: [PathInfo; 2] = ["first", "second"].map(|name| named(name).0);
            let stream = runtime.block_on(async {
                let mut writer = PathsWriter::new(Vec::new(), 2).await?;
                writer.add(&infos[0], &nar[..]).await?;
                writer.add(&infos[1], &nar[..]).await.and_then(|()| writer.finish())
            });
            let request = AddMultipleToStore { repair: false, dont_check_sigs: true };
            client.upload(request, &stream.unwrap()[..]).unwrap();
            added.extend(infos.map(|info| info.path));
        }
        if serves_the_obsolete {
            let (info, _) = named("imported");
            let stream = runtime.block_on(async {
                let mut writer = ExportWriter::new(Vec::new());
                writer.add(&nar[..], &ExportTrailer::from(&info)).await?;
                writer.finish().await
            });
            let stream = stream.unwrap();
            added.extend(client.upload(ImportPaths {}, &stream[..]).unwrap());
            let record = client.download(ExportPath { path: info.path, unused: Unused }).unwrap();
            assert!(record == stream[8..stream.len() - 8]);
        }
        for path in added {
            assert!(Tree::load(store.real(&path).as_ref()).unwrap() == tree, "{path}");
        }
    }
}

with_each_nix!(builds_report_their_results);
fn builds_report_their_results(nix: Nix) {
    let lab = Lab::new();
    let store = nix.store(&lab);
    let expression = r#"derivation { name = "a"; system = "elsewhere"; builder = "/none"; }"#;
    let instantiate = format!("nix-instantiate --expr '{expression}'");
    let drv: StorePath = store.sh(&instantiate).ok().trim().parse().unwrap();
    let out: StorePath =
        store.sh(&format!("nix-store -q --outputs {drv}")).ok().trim().parse().unwrap();
    let (valid, daemon) = (store.add("valid", &Tree::file("x")), store.daemon());
    let (name, mode) = ("out".parse::<OutputName>().unwrap(), BuildMode::Normal);
    let wanted = || vec![DerivedPath::Opaque(valid.clone()), format!("{drv}!*").parse().unwrap()];
    for (minor, mut client) in
        versions(&daemon).filter(|(minor, _)| [21, 27, 29, 34, 37].contains(minor))
    {
        client.call(SetOptions { max_build_jobs: 1, ..Default::default() });
        assert_eq!(client.call(QueryDerivationOutputs { path: drv.clone() }), [out.clone()].into());
        assert_eq!(
            client.call(QueryDerivationOutputNames { path: drv.clone() }),
            [name.clone()].into()
        );
        assert_eq!(client.call(QueryMissing { paths: wanted() }).will_build, [drv.clone()].into());
        client.call(BuildPaths { paths: wanted()[..1].to_vec(), mode });
        let derivation = BasicDerivation {
            outputs: [(name.clone(), DerivationOutput::InputAddressed(valid.clone()))].into(),
            ..Default::default()
        };
        let result =
            client.call(BuildDerivation { path: path_named("valid.drv"), derivation, mode });
        assert_eq!(result.status, BuildStatus::AlreadyValid, "1.{minor}");
        if minor >= 34 {
            let outputs = client.call(QueryDerivationOutputMap { path: drv.clone() });
            assert_eq!(outputs, [(name.clone(), Some(out.clone()))].into());
            let paths = vec![wanted().remove(0), DerivedPath::Opaque(path_named("absent"))];
            let results = client.call(BuildPathsWithResults { paths: paths.clone(), mode });
            // Nix 2.8 answers in an order of its own.
            let result = |path: &DerivedPath| {
                &results.iter().find(|keyed| keyed.path == *path).unwrap().result
            };
            assert_eq!(
                [&paths[0], &paths[1]].map(|path| result(path).status.is_success()),
                [true, false]
            );
            client
                .upload(AddBuildLog { derivation: BaseStorePath(drv.clone()) }, &b"a log"[..])
                .unwrap();
            assert_eq!(store.sh(&format!("nix-store --read-log {drv}")).ok(), "a log");
        }
    }
}

with_each_nix!(roots_collection_and_realisations_work);
fn roots_collection_and_realisations_work(nix: Nix) {
    let lab = Lab::new();
    lab.write("nix-conf/nix.conf", "experimental-features = ca-derivations\n");
    let store = nix.store(&lab);
    let [rooted, held, garbage] =
        ["rooted", "held", "garbage"].map(|name| store.add(name, &Tree::file(name)));
    let daemon = store.daemon();
    let mut client = WireClient::connect(&daemon.socket, 38);
    let link = lab.path("result");
    if client.client.version().minor() >= 36 {
        assert_eq!(
            client.call(AddPermRoot { path: rooted.clone(), link: link.clone().into() }),
            link
        );
    } else {
        std::os::unix::fs::symlink(rooted.to_string(), &link).unwrap();
    }
    client.call(AddIndirectRoot { link: link.clone().into() });
    let mut holder = WireClient::connect(&daemon.socket, 38);
    holder.call(AddTempRoot { path: held });
    client.call(SyncWithGC {});
    assert!(client.call(FindRoots {}).contains(&(link.into(), rooted.clone())));
    let (action, paths, unused) = (GCAction::DeleteDead, Paths::new(), Default::default());
    let collected = client.call(CollectGarbage {
        action,
        paths,
        ignore_liveness: false,
        max_freed: u64::MAX,
        unused,
    });
    assert_eq!(collected.paths, [garbage.to_string().into()].into());
    client.call(OptimiseStore {});
    assert!(!client.call(VerifyStore { check_contents: true, repair: false }));

    let id = |name| format!("sha256:{:064}!{name}", 1).parse::<DrvOutput>().unwrap();
    let json = format!(r#"{{"id":"{}","outPath":"{}"}}"#, id("out"), rooted.base_name());
    let realisation: Realisation = json.parse().unwrap();
    client.call(RegisterDrvOutput { realisation: realisation.clone() });
    assert_eq!(client.call(QueryRealisation { id: id("out") }), [realisation].into());
    let mut old = WireClient::connect(&daemon.socket, 30);
    old.call(OldRegisterDrvOutput { id: id("dev"), path: BaseStorePath(rooted.clone()) });
    assert_eq!(old.call(OldQueryRealisation { id: id("dev") }), [rooted].into());
}
