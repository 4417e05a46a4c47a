//! Using a bundle, and cutting one from the entries.

use std::collections::HashMap;
use std::io::Write;

use futures_util::{StreamExt, TryStreamExt, stream};
use narfs_types::StorePath;

use crate::runtime::blocking;
use crate::supply::bundle::{BundleUse, BundleWriter};
use crate::{BundleError, BundleLocation, BundleSize, Cache, Profile, Wanted};

impl Cache {
    /// From now on, [`look_up`](Self::look_up) takes from this bundle what the folder lacks.
    ///
    /// It opens in the background. One that is of no use gets a warning. Only the first call counts.
    pub fn use_bundle(&self, location: BundleLocation) {
        self.bundle.get_or_init(|| self.add_bundle(location));
    }

    /// The same, for as long as the result lives. There can be several.
    #[doc(hidden)]
    pub fn add_bundle(&self, location: BundleLocation) -> BundleUse {
        self.paths.bundles.add(location, &self.stats)
    }

    /// Writes the bundle of a profile, from verified bytes, and signs it if there is a secret key.
    ///
    /// Writing to `output` blocks the calling thread.
    pub async fn write_bundle(
        &self,
        profile: &Profile,
        output: impl Write,
    ) -> Result<BundleSize, BundleError> {
        let paths = Vec::from_iter(profile.paths().chain(profile.probed()));
        let fetch = async |path: &StorePath| {
            self.fetch(Wanted { in_part: true, ..path.clone().into() }).await
        };
        let cache = self.clone();
        let absent = profile.absent().cloned().collect();
        let mut writer = BundleWriter::new(blocking(move || cache.scratch_file()).await?, absent);
        let (mut builds, mut rest) = (Vec::new(), Vec::new());
        let read_paths = profile.paths().count();
        let mut entries =
            stream::iter(&paths).map(|path| fetch(path)).buffered(self.useful_parallelism());
        while let Some(entry) = entries.try_next().await? {
            writer.add_tree(entry.info(), entry.summary().grounds, entry.index())?;
            if builds.len() < read_paths {
                let pages =
                    BundleWriter::rest_of_pages(entry.index(), profile.reads_of(builds.len()).1);
                rest.extend(pages.into_iter().map(|bytes| (builds.len(), bytes)));
            }
            builds.push(entry.info().clone());
        }
        let numbers: HashMap<_, _> = paths.iter().copied().zip(0..).collect();
        let reads = profile.reads().map(|(path, bytes)| {
            (numbers[path], bytes.start..bytes.end.min(builds[numbers[path]].nar_size))
        });
        let pack = async |ranges: Vec<(usize, u64, u64)>| {
            let mut contents = Vec::new();
            for &(path, offset, len) in &ranges {
                let entry =
                    self.fetch(Wanted { in_part: true, ..Wanted::build_of(&builds[path]) }).await?;
                contents.extend(self.read(&entry, offset..offset + len).await?);
            }
            Ok::<_, BundleError>((ranges, blocking(move || BundleWriter::pack(&contents)).await?))
        };
        // The rest comes last, where it delays no job that has the recorded one's page size.
        let parts = stream::iter(BundleWriter::plan_parts(reads.chain(rest)));
        let mut parts = parts.map(pack).buffered(self.useful_parallelism().min(8));
        while let Some((ranges, stored)) = parts.try_next().await? {
            writer.add_part(ranges, &stored)?;
        }
        writer.finish(self.options.secret_key.as_ref(), output)
    }
}
