//! Using a bundle, and cutting one from the entries.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use narfs_store_client::Meter;
use narfs_types::{PathInfo, StorePath};

use crate::blocking::blocking;
use crate::bundle::{Arrival, Bundle, BundleWriter};
use crate::failure::Cause;
use crate::{BundleError, BundleLocation, BundleSize, Cache, FetchError, Profile, View, Wanted};

#[derive(Default)]
pub struct BundleSlot {
    memory_limit: u64,
    opening: OnceLock<Shared<BoxFuture<'static, Option<Arc<Bundle>>>>>,
    /// Counts the bytes of its download.
    pub meter: Meter,
}

impl BundleSlot {
    pub fn new(memory_limit: u64) -> Self {
        Self { memory_limit, ..Self::default() }
    }

    /// The bundle, once its head has been judged. `None` if there is none, or it is of no use.
    pub async fn get(&self) -> Option<Arc<Bundle>> {
        self.opening.get()?.clone().await
    }

    /// Whether a bundle was named, even one that is of no use.
    pub fn is_in_use(&self) -> bool {
        self.opening.get().is_some()
    }

    pub fn peek(&self) -> Option<&Arc<Bundle>> {
        self.opening.get()?.peek()?.as_ref()
    }
}

impl Cache {
    /// From now on, [`look_up`](Self::look_up) takes from this bundle what the folder lacks.
    ///
    /// It opens in the background. One that is of no use gets a warning. Only the first call counts.
    pub fn use_bundle(&self, location: BundleLocation) {
        let cache = self.clone();
        let opening = async move {
            let opened = cache.open_bundle(location.clone()).await;
            opened.inspect_err(|error| tracing::warn!("going on without {location}: {error}")).ok()
        };
        tokio::spawn(self.bundle.opening.get_or_init(|| opening.boxed().shared()).clone());
        self.follow_bundle();
    }

    async fn open_bundle(self, location: BundleLocation) -> Result<Arc<Bundle>, BundleError> {
        let (name, policy) = (location.to_string(), self.options.policy.clone());
        let memory = self.bundle.memory_limit;
        let needs_signature = matches!(location, BundleLocation::Remote(_));
        let arrival = blocking(move || match location {
            BundleLocation::File(file) => Arrival::of_file(File::open(file)?),
            BundleLocation::Remote(remote) => {
                let (timeout, meter) = (self.options.timeout, self.bundle.meter.clone());
                Ok(Arrival::of_download(remote, self.scratch_file()?, timeout, meter))
            }
        });
        let bundle = Bundle::open(name, arrival.await?, (policy, needs_signature), memory).await?;
        if !needs_signature {
            // A local file costs no download, so it is unpacked while the job is still starting.
            bundle.unpack_ahead();
        }
        Ok(bundle)
    }

    /// The bundle's view of a path, unless the folder has an entry, which outranks it.
    pub(super) async fn look_in_bundle(&self, wanted: &Wanted) -> Option<View> {
        let hash = wanted.path.hash();
        self.bundle.opening.get()?;
        if self.local.run(move |local| local.trusted_summary(hash).is_ok()).await {
            return None;
        }
        let bundle = self.bundle.get().await?;
        let path = bundle.path(hash).await.filter(|path| wanted.is_described_by(&path.info))?;
        Some(View::Bundled(path))
    }

    /// Offline, a bundle says nothing of a path unless its job found that path absent.
    pub(super) async fn doubt_absence(&self, path: &StorePath, error: FetchError) -> FetchError {
        let is_in_doubt = matches!(error, FetchError::NotFound(_))
            && self.resolver.is_offline()
            && self.bundle.is_in_use()
            && !self.bundle.get().await.is_some_and(|bundle| bundle.has_as_absent(path));
        if is_in_doubt { self.stats.report(path, Cause::NotInBundle.into()) } else { error }
    }

    /// Bytes of a build's NAR from the bundle, if it has them in memory. Never waits.
    pub fn read_bundled_now(&self, info: &PathInfo, range: Range<u64>) -> Option<Bytes> {
        self.bundle.peek()?.read_now(info, range)
    }

    /// The same, once they have arrived. They are for a program to read, and never part of a NAR.
    pub async fn read_bundled(&self, info: &PathInfo, range: Range<u64>) -> Option<Bytes> {
        let (bundle, _waiting) = (self.bundle.get().await?, self.stats.begin_wait());
        bundle.read(info, range).await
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
        let mut builds = Vec::new();
        let mut entries =
            stream::iter(&paths).map(|path| fetch(path)).buffered(self.useful_parallelism());
        while let Some(entry) = entries.try_next().await? {
            writer.add_tree(entry.info(), entry.summary().grounds, entry.index())?;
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
        let parts = stream::iter(BundleWriter::plan_parts(reads));
        let mut parts = parts.map(pack).buffered(self.useful_parallelism().min(8));
        while let Some((ranges, stored)) = parts.try_next().await? {
            writer.add_part(ranges, &stored)?;
        }
        writer.finish(self.options.secret_key.as_ref(), output)
    }
}
