use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use narfs_cache::{Cache, FetchError};
use narfs_nar::NodeKind;
use narfs_protocol::operations::*;
use narfs_protocol::streams::{ExportTrailer, PathsReader};
use narfs_protocol::values::*;
use narfs_protocol::wire::{self, Constant, Tagged};
use narfs_protocol::{Call, Handler};
use narfs_types::{CAMethod, CAMethodWithAlgo, HashAlgo, NarHash, PathInfo, StorePath};

use crate::Uploader;

const PARALLEL_QUERIES: usize = 32;
/// Only this much of a `.drv` file is read, since the outputs come first in it.
const MAX_OUTPUTS_LEN: u64 = 1 << 20;
const CANNOT_BUILD: &str =
    "narfs cannot build; build in a local-overlay store over it, as `narfs run --overlay` sets up";

type Answer<T> = Result<T, RemoteError>;

/// One client's view of the server.
pub struct Session<'a> {
    pub cache: &'a Cache,
    pub uploader: Option<&'a Uploader>,
    pub is_trusted: bool,
    pub is_under_builds: bool,
}

/// Converts an error for the client, avoiding the words "is not valid", which clients read as "no
/// such path".
fn failure(error: impl Display) -> RemoteError {
    RemoteError::new(error.to_string().replace("is not valid", "is invalid"))
}

fn absent_or_failure(error: FetchError) -> RemoteError {
    match error {
        FetchError::NotFound(path) => RemoteError::new(format_args!("path '{path}' is not valid")),
        FetchError::Failed { .. } => failure(error),
    }
}

fn optional<T>(result: Result<T, FetchError>) -> Answer<Option<T>> {
    match result {
        Err(FetchError::NotFound(_)) => Ok(None),
        result => result.map(Some).map_err(failure),
    }
}

impl Session<'_> {
    fn uploader(&self) -> Answer<&Uploader> {
        self.uploader.ok_or_else(|| {
            failure("this narfs is read-only; start it with --writable to take uploads")
        })
    }

    async fn info(&self, path: &StorePath) -> Answer<PathInfo> {
        self.find(path).await.map_err(absent_or_failure)
    }

    async fn find(&self, path: &StorePath) -> Result<PathInfo, FetchError> {
        if self.is_under_builds && self.cache.is_absent_for_a_build(path).await {
            return Err(FetchError::NotFound(path.to_string()));
        }
        self.cache.info(path).await
    }

    /// Whether a path is valid. A writable server ignores copies that are only cached, since a
    /// client skips the upload of a valid path and the copy may be evicted.
    async fn is_valid(&self, path: &StorePath) -> Answer<bool> {
        let info = if self.uploader.is_some() {
            self.cache.stored_info(path).await
        } else {
            self.find(path).await
        };
        Ok(optional(info)?.is_some())
    }

    /// The reason that `wanted` is unavailable, or `None` if it is available.
    async fn reason_missing(&self, wanted: &DerivedPath) -> Answer<Option<String>> {
        Ok(match wanted {
            DerivedPath::Opaque(path) => optional(self.cache.info(path).await)?
                .is_none()
                .then(|| format!("no configured store has {path}")),
            DerivedPath::Built { .. } => Some(format!("{wanted}: {CANNOT_BUILD}")),
        })
    }

    async fn outputs(&self, path: &StorePath) -> Answer<BTreeMap<OutputName, Option<StorePath>>> {
        let no_derivation = || failure(format_args!("{path} is no derivation"));
        if !path.is_derivation() {
            return Err(no_derivation());
        }
        let entry = self.cache.get(path).await.map_err(absent_or_failure)?;
        let Some(NodeKind::File { offset, size, .. }) = entry.index().node(0).map(|root| root.kind)
        else {
            return Err(no_derivation());
        };
        let text = self
            .cache
            .read(&entry, offset..offset + size.min(MAX_OUTPUTS_LEN))
            .await
            .map_err(failure)?;
        crate::derivation::outputs(&String::from_utf8_lossy(&text)).ok_or_else(no_derivation)
    }

    fn may_repair(&self, repair: bool) -> Answer<bool> {
        if repair && !self.is_trusted {
            Err(failure("only a trusted user may repair"))
        } else {
            Ok(repair)
        }
    }
}

/// Defines handler methods, deriving each signature from the request type.
macro_rules! answers {
    ($($method:ident($this:ident, $request:ident $fields:tt, $call:pat) $body:block)*) => {$(
        async fn $method(&$this, $request $fields: $request, $call: &mut Call<'_>) -> Answer<<$request as Operation>::Response> $body
    )*};
}

impl Handler for Session<'_> {
    fn refuse(&self, operation: &'static str) -> RemoteError {
        failure(format_args!(
            "narfs does not support {operation}: it serves store paths, and neither builds nor collects garbage"
        ))
    }

    answers! {
        is_valid_path(self, IsValidPath { path }, _) {
            self.is_valid(&path).await
        }
        query_path_info(self, QueryPathInfo { path }, _) {
            Ok(FoundPathInfo(optional(self.find(&path).await)?.map(Into::into)))
        }
        query_path_from_hash_part(self, QueryPathFromHashPart { hash }, _) {
            Ok(optional(self.cache.info_by_hash(hash).await)?.map(|info| info.path))
        }
        query_valid_paths(self, QueryValidPaths { paths, .. }, _) {
            let ask = |path: StorePath| async move {
                // An upload begins with this query, and a store may have lost the path since it was
                // last asked.
                if self.uploader.is_some() {
                    self.cache.forget_answers(&path);
                }
                Answer::Ok(self.is_valid(&path).await?.then_some(path))
            };
            let answers: Vec<_> = stream::iter(paths).map(ask).buffer_unordered(PARALLEL_QUERIES).try_collect().await?;
            Ok(answers.into_iter().flatten().collect())
        }
        query_path_hash(self, QueryPathHash { path }, _) {
            self.info(&path).await.map(|info| -> NarHash { info.nar_hash })
        }
        query_references(self, QueryReferences { path }, _) { Ok(self.info(&path).await?.references) }
        query_deriver(self, QueryDeriver { path }, _) { Ok(self.info(&path).await?.deriver) }
        query_derivation_output_map(self, QueryDerivationOutputMap { path }, _) { self.outputs(&path).await }
        query_derivation_outputs(self, QueryDerivationOutputs { path }, _) {
            Ok(self.outputs(&path).await?.into_values().flatten().collect())
        }
        query_derivation_output_names(self, QueryDerivationOutputNames { path }, _) {
            Ok(self.outputs(&path).await?.into_keys().collect())
        }

        // A binary cache cannot be listed, so queries about the whole store are answered from the
        // known paths.
        query_all_valid_paths(self, QueryAllValidPaths {}, _) {
            Ok(self.cache.known_infos().await.into_iter().map(|info| info.path.clone()).collect())
        }
        query_referrers(self, QueryReferrers { path }, _) {
            let known = self.cache.known_infos().await.into_iter();
            Ok(known.filter(|info| info.references.contains(&path)).map(|info| info.path.clone()).collect())
        }
        query_valid_derivers(self, QueryValidDerivers { path }, _) {
            let Some(deriver) = self.cache.info(&path).await.ok().and_then(|info| info.deriver) else { return Ok(Paths::new()) };
            Ok(self.cache.info(&deriver).await.map(|info| info.path).into_iter().collect())
        }

        // Whatever a source has is valid here, so there is nothing left to substitute.
        has_substitutes(self, HasSubstitutes { .. }, _) { Ok(false) }
        query_substitutable_paths(self, QuerySubstitutablePaths { .. }, _) { Ok(Paths::new()) }
        query_substitutable_path_info(self, QuerySubstitutablePathInfo { .. }, _) { Ok(Tagged(None)) }
        query_substitutable_path_infos(self, QuerySubstitutablePathInfos { .. }, _) { Ok(BTreeMap::new()) }
        old_query_substitutable_path_infos(self, OldQuerySubstitutablePathInfos { .. }, _) { Ok(BTreeMap::new()) }
        query_realisation(self, QueryRealisation { .. }, _) { Ok(BTreeSet::new()) }
        old_query_realisation(self, OldQueryRealisation { .. }, _) { Ok(Paths::new()) }

        // Nothing is built or collected, so options and roots have nothing to act on.
        set_options(self, SetOptions { .. }, _) { Ok(()) }
        add_temp_root(self, AddTempRoot { .. }, _) { Ok(Constant) }
        add_indirect_root(self, AddIndirectRoot { .. }, _) { Ok(Constant) }
        sync_with_gc(self, SyncWithGC {}, _) { Ok(Constant) }
        find_roots(self, FindRoots {}, _) { Ok(Vec::new()) }

        // Nix "builds" a path before it copies it, which succeeds if the path is there.
        query_missing(self, QueryMissing { paths }, _) {
            let mut missing = Missing::default();
            for wanted in paths {
                let (DerivedPath::Opaque(path) | DerivedPath::Built { derivation: path, .. }) = &wanted;
                if self.reason_missing(&wanted).await?.is_some() {
                    missing.unknown.insert(path.clone());
                }
            }
            Ok(missing)
        }
        ensure_path(self, EnsurePath { path }, _) { self.info(&path).await.map(|_| Constant) }
        build_paths(self, BuildPaths { paths, .. }, _) {
            for wanted in &paths {
                if let Some(reason) = self.reason_missing(wanted).await? {
                    return Err(failure(reason));
                }
            }
            Ok(Constant)
        }
        build_paths_with_results(self, BuildPathsWithResults { paths, .. }, _) {
            let mut results = Vec::new();
            for path in paths {
                let result = match self.reason_missing(&path).await? {
                    None => BuildResult::new(BuildStatus::AlreadyValid, ""),
                    Some(reason) => BuildResult::new(BuildStatus::MiscFailure, reason),
                };
                results.push(KeyedBuildResult { path, result });
            }
            Ok(results)
        }

        nar_from_path(self, NarFromPath { path }, call) {
            call.set_download(self.cache.nar(self.cache.get(&path).await.map_err(absent_or_failure)?));
            Ok(())
        }
        export_path(self, ExportPath { path, .. }, call) {
            let entry = self.cache.get(&path).await.map_err(absent_or_failure)?;
            let trailer = wire::encode(&ExportTrailer::from(entry.info()), call.version()).map_err(failure)?;
            call.set_download(self.cache.nar(entry).chain(stream::iter([Ok(Bytes::from(trailer))])).boxed());
            Ok(Constant)
        }

        add_to_store_nar(self, AddToStoreNar { info, repair, dont_check_sigs }, call) {
            let (vouched, repair) = (self.is_trusted && dont_check_sigs, self.may_repair(repair)?);
            self.uploader()?.add_nar(info, call.upload(), vouched, repair).await.map_err(failure)
        }
        add_multiple_to_store(self, AddMultipleToStore { repair, dont_check_sigs }, call) {
            let (uploader, vouched, repair) = (self.uploader()?, self.is_trusted && dont_check_sigs, self.may_repair(repair)?);
            let mut paths = PathsReader::new(call.upload()).await.map_err(failure)?;
            while let Some((info, mut nar)) = paths.next_path().await.map_err(failure)? {
                uploader.add_nar(info, &mut nar, vouched, repair).await.map_err(failure)?;
            }
            Ok(())
        }
        add_to_store(self, AddToStore { name, method, references, repair }, call) {
            let repair = self.may_repair(repair)?;
            self.uploader()?.add_or_replace_content(&name, method, references, call.upload(), repair).await.map_err(failure)
        }
        old_add_to_store(self, OldAddToStore { name, fixed, method, algo }, call) {
            let kind = match method {
                _ if !fixed => CAMethodWithAlgo::new(CAMethod::Nar, HashAlgo::Sha256),
                FileIngestionMethod::Flat => CAMethodWithAlgo::new(CAMethod::Flat, algo),
                _ => CAMethodWithAlgo::new(CAMethod::Nar, algo),
            };
            let added = self.uploader()?.add_archived_content(&name, kind.map_err(failure)?, call.upload());
            added.await.map(|info| info.path).map_err(failure)
        }
        add_text_to_store(self, AddTextToStore { name, text, references }, _) {
            let kind = CAMethodWithAlgo::new(CAMethod::Text, HashAlgo::Sha256).map_err(failure)?;
            let added = self.uploader()?.add_content(&name, kind, references, &mut &text[..]).await;
            added.map(|info| info.path).map_err(failure)
        }
        import_paths(self, ImportPaths {}, call) {
            self.uploader()?.import(call.upload(), self.is_trusted).await.map_err(failure)
        }
        add_signatures(self, AddSignatures { path, signatures }, _) {
            self.uploader()?.add_signatures(&path, &signatures, self.is_trusted).await.map(|()| Constant).map_err(failure)
        }
    }
}
