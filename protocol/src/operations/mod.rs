//! Every operation that needs no feature: its number, versions, request and response.
//!
//! An operation whose layout changed whole has a second definition, named `Old…`.

#[macro_use]
mod define;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use narfs_types::{
    CAHash, CAMethodWithAlgo, HashAlgo, NarHash, Signature, StorePath, StorePathHash,
};

pub use define::{Operation, Payload};

use crate::values::*;
use crate::wire::{Bool64, Constant, Tagged, Unused};

/// The response of operations that have nothing to tell.
pub type Done = Constant<1>;

operations! {
    /// Whether the store has a path.
    1 IsValidPath is_valid_path (10..) { path: StorePath } -> bool;
    /// Whether a substituter has a path. Obsolete.
    3 HasSubstitutes has_substitutes (10..) { path: StorePath } -> bool;
    /// A path's NAR hash. Obsolete.
    4 QueryPathHash query_path_hash (10..) { path: StorePath } -> NarHash;
    /// A path's references. Obsolete.
    5 QueryReferences query_references (10..) { path: StorePath } -> Paths;
    /// The paths that refer to a path.
    6 QueryReferrers query_referrers (10..) { path: StorePath } -> Paths;
    /// Adds content under the path that follows from it: file bytes for flat and text, else a NAR.
    7 AddToStore add_to_store (25..) {
        name: String,
        method: CAMethodWithAlgo,
        references: Paths,
        repair: bool as Bool64,
    } -> ValidPathInfo, |_| Payload::Framed;
    /// AddToStore before 1.25. The upload is always a NAR; without `fixed`, it is hashed by SHA-256.
    7 OldAddToStore old_add_to_store (10..25) {
        name: String,
        fixed: bool as Bool64,
        method: FileIngestionMethod,
        algo: HashAlgo,
    } -> StorePath, |_| Payload::RawNar;
    /// Adds a text file. Obsolete.
    8 AddTextToStore add_text_to_store (10..) { name: String, text: Bytes, references: Paths } -> StorePath;
    /// Builds or substitutes paths.
    9 BuildPaths build_paths (10..) { paths: Vec<DerivedPath>, mode: BuildMode [since 15] } -> Done;
    /// Substitutes a path, unless it is valid.
    10 EnsurePath ensure_path (10..) { path: StorePath } -> Done;
    /// Keeps a path from collection until the connection closes.
    11 AddTempRoot add_temp_root (10..) { path: StorePath } -> Done;
    /// Makes a symlink outside the store a root.
    12 AddIndirectRoot add_indirect_root (10..) { link: Bytes } -> Done;
    /// Waits for the collector. Obsolete.
    13 SyncWithGC sync_with_gc (10..) {} -> Done;
    /// The collector's roots: each link and its path.
    14 FindRoots find_roots (10..) {} -> Vec<(Bytes, StorePath)>;
    /// Sends one export record. Obsolete.
    16 ExportPath export_path (10..) { path: StorePath, unused: Unused<0> } -> Done, |_| Payload::Written;
    /// A path's deriver. Obsolete.
    18 QueryDeriver query_deriver (10..) { path: StorePath } -> Option<StorePath>;
    /// Sets the client's options.
    #[derive(Default)]
    19 SetOptions set_options (10..) {
        keep_failed: bool,
        keep_going: bool,
        try_fallback: bool,
        verbosity: Verbosity,
        max_build_jobs: u32,
        max_silent_time: u32,
        use_build_hook: Unused<1>,
        build_verbosity: Verbosity,
        log_type: Unused<0>,
        print_build_trace: Unused<0>,
        build_cores: u32,
        use_substitutes: bool,
        overrides: BTreeMap<Bytes, Bytes> [since 12],
    } -> ();
    /// Collects garbage, or lists it.
    20 CollectGarbage collect_garbage (10..) {
        action: GCAction,
        paths: Paths,
        ignore_liveness: bool as Bool64,
        max_freed: u64,
        unused: (Unused<0>, (Unused<0>, Unused<0>)),
    } -> Collected;
    /// What a substituter says of a path.
    21 QuerySubstitutablePathInfo query_substitutable_path_info (10..) {
        path: StorePath,
    } -> Tagged<SubstitutablePathInfo>;
    /// The paths of a derivation's outputs. Obsolete.
    22 QueryDerivationOutputs query_derivation_outputs (10..) { path: StorePath } -> Paths;
    /// Every path of the store.
    23 QueryAllValidPaths query_all_valid_paths (10..) {} -> Paths;
    /// What the store knows about a path.
    26 QueryPathInfo query_path_info (10..) { path: StorePath } -> FoundPathInfo;
    /// Adds the paths of an export stream. Obsolete.
    27 ImportPaths import_paths (10..) {} -> Vec<StorePath>, |_| Payload::Pulled;
    /// The names of a derivation's outputs. Obsolete.
    28 QueryDerivationOutputNames query_derivation_output_names (10..) {
        path: StorePath,
    } -> BTreeSet<OutputName>;
    /// The path with a given hash part.
    29 QueryPathFromHashPart query_path_from_hash_part (11..) { hash: StorePathHash } -> Option<StorePath>;
    /// What substituters say of some paths.
    30 QuerySubstitutablePathInfos query_substitutable_path_infos (22..) {
        paths: BTreeMap<StorePath, Option<CAHash>>,
    } -> BTreeMap<StorePath, SubstitutablePathInfo>;
    /// QuerySubstitutablePathInfos before 1.22.
    30 OldQuerySubstitutablePathInfos old_query_substitutable_path_infos (12..22) {
        paths: Paths,
    } -> BTreeMap<StorePath, SubstitutablePathInfo>;
    /// Which of some paths the store has.
    31 QueryValidPaths query_valid_paths (12..) { paths: Paths, substitute: bool [since 27] } -> Paths;
    /// Which of some paths a substituter has.
    32 QuerySubstitutablePaths query_substitutable_paths (12..) { paths: Paths } -> Paths;
    /// The derivations in the store that have a path as an output.
    33 QueryValidDerivers query_valid_derivers (13..) { path: StorePath } -> Paths;
    /// Replaces equal files by hard links.
    34 OptimiseStore optimise_store (14..) {} -> Done;
    /// Checks the store, and says whether errors remain.
    35 VerifyStore verify_store (14..) { check_contents: bool as Bool64, repair: bool as Bool64 } -> bool;
    /// Builds a derivation that the store need not have.
    36 BuildDerivation build_derivation (14..) {
        path: StorePath,
        derivation: BasicDerivation,
        mode: BuildMode,
    } -> BuildResult;
    /// Adds signatures to a path's info.
    37 AddSignatures add_signatures (16..) { path: StorePath, signatures: BTreeSet<Signature> } -> Done;
    /// Sends a path's NAR.
    38 NarFromPath nar_from_path (18..) { path: StorePath } -> (), |_| Payload::NarFollows;
    /// Adds a path, given its info and its NAR.
    39 AddToStoreNar add_to_store_nar (18..) {
        info: ValidPathInfo,
        repair: bool as Bool64,
        dont_check_sigs: bool as Bool64,
    } -> (), |minor| match minor {
        ..21 => Payload::RawNar,
        21..23 => Payload::PulledNar,
        23.. => Payload::Framed,
    };
    /// What it would take to make some paths valid.
    40 QueryMissing query_missing (19..) { paths: Vec<DerivedPath> } -> Missing;
    /// A derivation's outputs, and their paths where known.
    41 QueryDerivationOutputMap query_derivation_output_map (22..) {
        path: StorePath,
    } -> BTreeMap<OutputName, Option<StorePath>>;
    /// Records a realisation.
    42 RegisterDrvOutput register_drv_output (31..) { realisation: Realisation } -> ();
    /// RegisterDrvOutput before 1.31.
    42 OldRegisterDrvOutput old_register_drv_output (27..31) { id: DrvOutput, path: BaseStorePath } -> ();
    /// The realisation of an output, if there is one.
    43 QueryRealisation query_realisation (31..) { id: DrvOutput } -> BTreeSet<Realisation>;
    /// QueryRealisation before 1.31.
    43 OldQueryRealisation old_query_realisation (27..31) { id: DrvOutput } -> Paths;
    /// Adds the paths of a [`PathsReader`](crate::streams::PathsReader) stream.
    44 AddMultipleToStore add_multiple_to_store (32..) {
        repair: bool as Bool64,
        dont_check_sigs: bool as Bool64,
    } -> (), |_| Payload::Framed;
    /// Adds the log of a derivation's build.
    45 AddBuildLog add_build_log (32..) { derivation: BaseStorePath } -> Done, |_| Payload::Framed;
    /// Builds or substitutes paths, and says how each went.
    46 BuildPathsWithResults build_paths_with_results (34..) {
        paths: Vec<DerivedPath>,
        mode: BuildMode,
    } -> Vec<KeyedBuildResult>;
    /// Makes a symlink to a path, and makes it a root.
    47 AddPermRoot add_perm_root (36..) { path: StorePath, link: Bytes } -> Bytes;
}
