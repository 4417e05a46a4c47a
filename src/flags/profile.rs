use std::path::PathBuf;

#[derive(Debug, Clone, clap::Args)]
pub struct ProfileFlags {
    /// Write what is touched to this profile
    #[arg(long, value_name = "FILE")]
    pub record: Option<PathBuf>,
    /// Fetch what this profile lists, in the background
    #[arg(long, value_name = "FILE")]
    pub profile: Option<PathBuf>,
}

impl ProfileFlags {
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.record.iter().chain(&self.profile)
    }
}
