//! Starting a job on a mount's cache.

use std::io::ErrorKind;

use anyhow::Result;
use narfs_cache::{BundleLocation, Cache, Profile};
use narfs_prefetch::{Job, JobOptions};

use super::requests::Context;
use crate::flags::ProfileFlags;

/// Names the predictors that a benchmark wants left out.
const WITHOUT_VARIABLE: &str = "NARFS_INTERNAL_WITHOUT";

pub fn start(
    cache: &Cache,
    profile: Option<Profile>,
    names_roots: bool,
    bundle: Option<BundleLocation>,
    context: &Context,
) -> Job {
    let without = std::env::var(WITHOUT_VARIABLE).unwrap_or_default();
    let without = without.split(',').map(Into::into).collect();
    Job::new(
        cache,
        JobOptions {
            has_mount: true,
            profile,
            names_roots,
            bundle,
            without,
            overlaid_by: context.host_store.clone(),
        },
    )
}

pub fn read_profile(flags: &ProfileFlags) -> Result<Option<Profile>> {
    let is_replacement = super::restarts() > 0;
    match flags.profile.as_deref().map(Profile::read).transpose() {
        // The first run of a job that keeps its own profile up to date.
        Err(error) if error.kind() == ErrorKind::NotFound && flags.profile == flags.record => {
            Ok(Some(Profile::default()))
        }
        // The mount matters more than a file that has gone since it began.
        Err(_) if is_replacement => Ok(Some(Profile::default())),
        profile => Ok(profile?),
    }
}
