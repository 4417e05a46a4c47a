//! Our client and our server, joined in memory, at every version.

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use narfs_protocol::operations::*;
use narfs_protocol::values::*;
use narfs_protocol::wire::{Constant, Unused};
use narfs_protocol::{Call, Client, Error, ServerOptions, serve};
use narfs_types::{HashAlgo, PathInfo, StorePath};
use tokio::io::{AsyncReadExt, DuplexStream};

use crate::{parse, path, sample, version};

const LEN: usize = 200_003;

/// Holds `sample(LEN)`, and accepts an upload only if it is that NAR.
struct OnePath;

async fn expect_nar(call: &mut Call<'_>) -> Result<(), RemoteError> {
    let mut received = Vec::new();
    let mut nar = narfs_nar::AsyncReader::new(call.upload());
    nar.read_to_end(&mut received).await.map_err(RemoteError::new)?;
    (received == sample(LEN).1).then_some(()).ok_or_else(|| RemoteError::new("other bytes"))
}

fn offer_nar(path: &StorePath, call: &mut Call<'_>) -> Result<(), RemoteError> {
    let nar = sample(LEN).1;
    let mut chunks: Vec<_> = nar.chunks(70_001).map(|c| Ok(Bytes::copy_from_slice(c))).collect();
    match path.name() {
        "absent" => return Err(RemoteError::new("it is not valid")),
        "failing" => chunks[1] = Err(io::Error::other("the disk failed")),
        _ => {}
    }
    call.set_download(stream::iter(chunks).boxed());
    Ok(())
}

impl Handler for OnePath {
    async fn is_valid_path(
        &self,
        _: IsValidPath,
        call: &mut Call<'_>,
    ) -> Result<bool, RemoteError> {
        call.log("asked");
        Ok(true)
    }

    async fn query_path_info(
        &self,
        request: QueryPathInfo,
        _: &mut Call<'_>,
    ) -> Result<FoundPathInfo, RemoteError> {
        Ok(FoundPathInfo(
            Some(sample(LEN).0).filter(|info| info.path == request.path).map(Into::into),
        ))
    }

    async fn nar_from_path(
        &self,
        request: NarFromPath,
        call: &mut Call<'_>,
    ) -> Result<(), RemoteError> {
        offer_nar(&request.path, call)
    }

    async fn export_path(
        &self,
        request: ExportPath,
        call: &mut Call<'_>,
    ) -> Result<Done, RemoteError> {
        offer_nar(&request.path, call).map(|()| Constant)
    }

    async fn import_paths(
        &self,
        _: ImportPaths,
        call: &mut Call<'_>,
    ) -> Result<Vec<StorePath>, RemoteError> {
        expect_nar(call).await.map(|()| vec![path("imported")])
    }

    async fn add_to_store_nar(
        &self,
        request: AddToStoreNar,
        call: &mut Call<'_>,
    ) -> Result<(), RemoteError> {
        match request.info.path.name() {
            "known" => Ok(()),
            "refused" => {
                call.upload().read_exact(&mut [0; 100]).await.unwrap();
                Err(RemoteError::new("refused midway"))
            }
            _ => expect_nar(call).await,
        }
    }
}

type Connection = Client<DuplexStream, DuplexStream>;

async fn connect(client: u8, server: u8, handler: impl Handler + Send + 'static) -> Connection {
    let ((near_in, far_out), (far_in, near_out)) = (tokio::io::duplex(999), tokio::io::duplex(999));
    let mut options = ServerOptions::default();
    options.version = version(server);
    tokio::spawn(async move { serve(far_in, far_out, &handler, &options).await });
    Client::connect(near_in, near_out, version(client)).await.unwrap()
}

#[tokio::test]
async fn any_two_versions_agree_on_the_lower_and_exchange_path_info() {
    let info = sample(LEN).0;
    for (ours, theirs) in
        (10..=38).flat_map(|minor| [(minor, 38), (38, minor), (minor, 48 - minor)])
    {
        let mut client = connect(ours, theirs, OnePath).await;
        assert_eq!(client.version(), version(ours.min(theirs)));
        assert_eq!(client.path_info(&path("absent")).await.unwrap(), None);
        assert_eq!(client.path_info(&info.path).await.unwrap().as_ref(), Some(&info));
    }
}

#[tokio::test]
async fn an_upload_leaves_the_connection_in_step_whether_taken_ignored_or_refused() {
    let (info, nar) = sample(LEN);
    for minor in 10..=38 {
        let mut client = connect(minor, 38, OnePath).await;
        assert_eq!(client.upload(&ImportPaths {}, &nar[..]).await.unwrap(), [path("imported")]);
        for name in ["new", "known", "refused", "new"] {
            let info = PathInfo { path: path(name), ..info.clone() };
            let request = AddToStoreNar { info, repair: false, dont_check_sigs: false };
            match client.upload(&request, &nar[..]).await {
                Ok(()) => assert!(minor >= 18 && name != "refused"),
                Err(Error::Remote(error)) => assert_eq!(error.to_string(), "refused midway"),
                Err(Error::Unsupported { .. }) => assert!(minor < 18),
                Err(error) => panic!("1.{minor} {name}: {error}"),
            }
            assert!(client.call(&IsValidPath { path: path("a") }).await.unwrap());
        }
    }
}

#[tokio::test]
async fn a_download_arrives_whole_or_fails() {
    for minor in 18..=38 {
        let mut client = connect(minor, 38, OnePath).await;
        let (mut exported, mut nar) = (Vec::new(), Vec::new());
        client
            .download(&ExportPath { path: path("a"), unused: Unused }, &mut exported)
            .await
            .unwrap();
        let absent = client.download(&NarFromPath { path: path("absent") }, &mut nar).await;
        assert!(matches!(absent, Err(Error::Remote(_))));
        client.download(&NarFromPath { path: path("a") }, &mut nar).await.unwrap();
        assert!(exported == sample(LEN).1 && nar == exported);

        nar.clear();
        assert!(client.download(&NarFromPath { path: path("failing") }, &mut nar).await.is_err());
        assert!(client.is_spoiled() && exported.starts_with(&nar), "only NAR bytes may follow");
    }
}

/// The server reads the whole request and its payload, and so can refuse it by name and go on.
async fn is_understood<O: Operation>(client: &mut Connection, request: O) {
    let version = client.version();
    let result = match O::payload(version) {
        Payload::None => client.call(&request).await,
        Payload::Written | Payload::NarFollows => client.download(&request, Vec::new()).await,
        _ => client.upload(&request, &sample(2000).1[..]).await,
    };
    match result.map(drop).unwrap_err() {
        Error::Remote(error) => assert!(error.to_string().ends_with(O::NAME), "{version}: {error}"),
        Error::Unsupported { .. } => assert!(!O::exists_at(version), "{version} {}", O::NAME),
        error => panic!("{version} {}: {error}", O::NAME),
    }
}

#[tokio::test]
async fn every_operation_is_understood_at_every_version_that_has_it() {
    struct Refuser;
    impl Handler for Refuser {}

    let (a, paths) = (|| path("a"), || Paths::from([path("a"), path("b")]));
    let derived = || vec![parse(&format!("{}!*", path("a.drv")))];
    let id = || parse::<DrvOutput>(&format!("sha256:{:064}!out", 0));
    let (repair, mode) = (true, BuildMode::Check);
    for minor in 10..=38 {
        let client = &mut connect(minor, 38, Refuser).await;
        macro_rules! each {
            ($($request:expr),* $(,)?) => { $(Box::pin(is_understood(client, $request)).await;)* };
        }
        macro_rules! each_about_a_path {
            ($($name:ident),*) => { each!($($name { path: a() }),*) };
        }
        each_about_a_path!(
            IsValidPath,
            HasSubstitutes,
            QueryPathHash,
            QueryReferences,
            QueryReferrers,
            EnsurePath,
            AddTempRoot,
            QueryDeriver,
            QuerySubstitutablePathInfo,
            QueryDerivationOutputs,
            QueryPathInfo,
            QueryDerivationOutputNames,
            QueryValidDerivers,
            NarFromPath,
            QueryDerivationOutputMap
        );
        let (name, method) = (|| "a".to_owned(), FileIngestionMethod::Flat);
        let realisation = parse(&format!(r#"{{"id":"{}","outPath":"{}"}}"#, id(), a().base_name()));
        let action = GCAction::DeleteDead;
        let unused = Default::default();
        each!(
            AddToStore { name: name(), method: parse("text:sha256"), references: paths(), repair },
            OldAddToStore { name: name(), fixed: true, method, algo: HashAlgo::Md5 },
            AddTextToStore { name: name(), text: "text".into(), references: paths() },
            BuildPaths { paths: derived(), mode },
            AddIndirectRoot { link: "/link".into() },
            SyncWithGC {},
            FindRoots {},
            ExportPath { path: a(), unused: Unused },
            SetOptions { overrides: [("a".into(), "b".into())].into(), ..Default::default() },
            CollectGarbage { action, paths: paths(), ignore_liveness: true, max_freed: 1, unused },
            QueryAllValidPaths {},
            ImportPaths {},
            QueryPathFromHashPart { hash: a().hash() },
            QuerySubstitutablePathInfos { paths: [(a(), None)].into() },
            OldQuerySubstitutablePathInfos { paths: paths() },
            QueryValidPaths { paths: paths(), substitute: true },
            QuerySubstitutablePaths { paths: paths() },
            OptimiseStore {},
            VerifyStore { check_contents: true, repair },
            BuildDerivation { path: a(), derivation: Default::default(), mode },
            AddSignatures { path: a(), signatures: [parse("a:b")].into() },
            AddToStoreNar { info: sample(1).0, repair, dont_check_sigs: true },
            QueryMissing { paths: derived() },
            RegisterDrvOutput { realisation },
            OldRegisterDrvOutput { id: id(), path: BaseStorePath(a()) },
            QueryRealisation { id: id() },
            OldQueryRealisation { id: id() },
            AddMultipleToStore { repair, dont_check_sigs: true },
            AddBuildLog { derivation: BaseStorePath(a()) },
            BuildPathsWithResults { paths: derived(), mode },
            AddPermRoot { path: a(), link: "/link".into() },
        );
    }
}
