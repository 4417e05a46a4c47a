wire_enum! {
    /// How much is logged, or how important a line is.
    #[derive(Default)]
    pub enum Verbosity: u32 {
        #[default] Error = 0, Warn = 1, Notice = 2, Info = 3, Talkative = 4, Chatty = 5, Debug = 6, Vomit = 7,
        _ => Other,
    }

    /// What the old form of AddToStore hashes.
    pub enum FileIngestionMethod: u8 { Flat = 0, NixArchive = 1, }

    /// Why a derivation is built.
    #[derive(Default)]
    pub enum BuildMode: u8 { #[default] Normal = 0, Repair = 1, Check = 2, }

    /// What a garbage collection does.
    pub enum GCAction: u32 { ReturnLive = 0, ReturnDead = 1, DeleteDead = 2, DeleteSpecific = 3, }

    /// How a build ended.
    pub enum BuildStatus: u8 {
        Built = 0, Substituted = 1, AlreadyValid = 2, PermanentFailure = 3, InputRejected = 4,
        OutputRejected = 5, TransientFailure = 6, CachedFailure = 7, TimedOut = 8, MiscFailure = 9,
        DependencyFailed = 10, LogLimitExceeded = 11, NotDeterministic = 12,
        ResolvesToAlreadyValid = 13, NoSubstituters = 14,
    }

    /// The kind of a piece of work that is reported.
    pub enum ActivityType: u32 {
        Unknown = 0, CopyPath = 100, FileTransfer = 101, Realise = 102, CopyPaths = 103,
        Builds = 104, Build = 105, OptimiseStore = 106, VerifyPaths = 107, Substitute = 108,
        QueryPathInfo = 109, PostBuildHook = 110, BuildWaiting = 111, FetchTree = 112,
        FetchToStore = 113,
        _ => Other,
    }

    /// The kind of a report about an activity.
    pub enum ResultType: u32 {
        FileLinked = 100, BuildLogLine = 101, UntrustedPath = 102, CorruptedPath = 103,
        SetPhase = 104, Progress = 105, SetExpected = 106, PostBuildLogLine = 107,
        FetchStatus = 108, FetchToStore = 109,
        _ => Other,
    }

    /// The tag of a [`Field`](super::Field).
    pub enum FieldType: u32 { Int = 0, String = 1, }

    /// Whether a server trusts its client.
    #[derive(Default)]
    pub enum OptTrusted: u8 { #[default] Unknown = 0, Trusted = 1, NotTrusted = 2, }
}

impl BuildStatus {
    /// Whether the outputs are there now.
    pub fn is_success(self) -> bool {
        matches!(
            self,
            Self::Built | Self::Substituted | Self::AlreadyValid | Self::ResolvesToAlreadyValid
        )
    }
}
