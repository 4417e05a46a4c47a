//! A source that sends what the model says it holds, and injects faults at the model's rate.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use narfs_store_client::{FileAccess, Meter, NarStream, Offer, Source, StoreError};
use narfs_types::{NarInfo, StorePathHash};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::catalog::{Build, Catalog};
use crate::model::Model;

/// A real source gives up by itself after the cache's timeout.
pub const TIMEOUT: Duration = Duration::from_secs(30);
const CHUNK_LEN: usize = 32 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// The whole source fails, for now or for good.
    Outage,
    Refusal,
    /// It accepts the request and never answers.
    Silence,
    /// It answers after seconds.
    Delay,
    /// This one file is missing or malformed.
    BadFile,
    /// The answer is that for another build or path, an unsigned info or a false listing.
    Lie,
    FlippedBit,
    Cut,
    /// The answer stops half-way, and the connection stays open.
    Stall,
    Trickle,
    /// The answer has more bytes than it should.
    Surplus,
    IgnoredRange,
}

impl Fault {
    const OF_ANY_REQUEST: [Self; 6] =
        [Self::Outage, Self::Refusal, Self::Silence, Self::Delay, Self::BadFile, Self::Lie];
    const OF_A_BODY: [Self; 5] =
        [Self::FlippedBit, Self::Cut, Self::Stall, Self::Trickle, Self::Surplus];

    pub fn shows_the_source_down(self) -> bool {
        matches!(self, Self::Outage | Self::Refusal | Self::Silence)
    }
}

pub struct ScriptedSource {
    pub number: usize,
    pub name: String,
    /// Whether it has frames and signed indexes, or else listings.
    pub is_published: bool,
    pub round_trip: Duration,
    pub catalog: Arc<Catalog>,
    pub model: Arc<Mutex<Model>>,
}

/// What a request has come to once the source begins to answer.
struct Answer<'a> {
    /// The build that the source holds, and the other one.
    builds: Option<(&'a Build, &'a Build)>,
    package: usize,
    fault: Option<Fault>,
}

impl ScriptedSource {
    /// A file's name starts with its path's hash.
    async fn ask(&self, kind: &str, file: &str, more: &[Fault]) -> Result<Answer<'_>, StoreError> {
        let packages = &self.catalog.packages;
        let Some(package) =
            packages.iter().position(|it| file.starts_with(it.path.hash().as_str()))
        else {
            return Ok(Answer { builds: None, package: 0, fault: None });
        };
        let faults = [&Fault::OF_ANY_REQUEST, more].concat();
        let (fault, jitter) = self.model.lock().note_request(self.number, package, kind, &faults);
        sleep(self.round_trip.mul_f64(1.0 + jitter)).await;
        match fault {
            Some(Fault::Outage) => return Err(StoreError::transient("connection refused")),
            Some(Fault::Refusal) => return Err(StoreError::permanent("403 Forbidden")),
            Some(Fault::BadFile) => return Err(StoreError::permanent("a bad file").of_one_file()),
            Some(Fault::Silence) => return Err(time_out().await),
            Some(Fault::Delay) => sleep(TIMEOUT.mul_f64(jitter / 2.0)).await,
            _ => {}
        }
        let (held, builds) =
            (self.model.lock().held(self.number, package), &packages[package].builds);
        Ok(Answer { builds: held.map(|it| (&builds[it], &builds[1 - it])), package, fault })
    }

    fn body(&self, content: Bytes, fault: Option<Fault>, meter: Meter) -> NarStream {
        let mut content = damaged(content, fault, &mut self.model.lock().rng);
        let mut chunks = Vec::new();
        while !content.is_empty() {
            chunks.push(content.split_to(CHUNK_LEN.min(content.len())));
        }
        let pause =
            if fault == Some(Fault::Trickle) { TIMEOUT * 2 / 3 } else { self.round_trip / 8 };
        let chunks = stream::iter(chunks).then(move |chunk| {
            meter.add(chunk.len());
            async move {
                sleep(pause).await;
                Ok(chunk)
            }
        });
        let stall = stream::iter(fault.filter(|it| *it == Fault::Stall));
        chunks.chain(stall.then(async |_| Err(time_out().await))).boxed()
    }
}

async fn time_out() -> StoreError {
    sleep(TIMEOUT).await;
    StoreError::transient("it timed out")
}

fn damaged(content: Bytes, fault: Option<Fault>, rng: &mut fastrand::Rng) -> Bytes {
    match fault {
        Some(Fault::Cut | Fault::Stall) => content.slice(..rng.usize(..content.len())),
        Some(Fault::Surplus) => [&content[..], b"surplus"].concat().into(),
        Some(Fault::FlippedBit) => {
            let mut content = content.to_vec();
            let place = rng.usize(..content.len());
            content[place] ^= 1 << rng.u8(..8);
            content.into()
        }
        _ => content,
    }
}

fn file_name(build: &Build, suffix: &str) -> String {
    format!("{}-{}.{suffix}", build.info.path.hash(), build.info.nar_hash)
}

fn not_found() -> StoreError {
    StoreError::permanent("404 Not Found").of_one_file()
}

#[async_trait]
impl Source for ScriptedSource {
    fn name(&self) -> &str {
        &self.name
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        let Answer { builds, package, fault } = self.ask("info", hash.as_str(), &[]).await?;
        let Some((build, other)) = builds else { return Ok(None) };
        let mut info = build.info.clone();
        if fault == Some(Fault::Lie) {
            let packages = &self.catalog.packages;
            match self.model.lock().rng.u8(..3) {
                0 => info.signatures.clear(),
                1 => info.nar_hash = other.info.nar_hash,
                _ => info = packages[(package + 1) % packages.len()].builds[0].info.clone(),
            }
        }
        let mut narinfo = NarInfo::new(info, file_name(build, "nar"), "none".into());
        if self.is_published {
            narinfo.extra.insert("NarfsIndex".into(), file_name(build, "index"));
        }
        Ok(Some(Offer::NarInfo(narinfo)))
    }

    async fn nar(&self, offer: &Offer, meter: Meter) -> Result<NarStream, StoreError> {
        let hash = offer.info().path.hash();
        let Answer { builds, fault, .. } =
            self.ask("NAR", hash.as_str(), &Fault::OF_A_BODY).await?;
        let builds = builds.filter(|(it, _)| it.info.nar_hash == offer.info().nar_hash);
        let (build, other) = builds.ok_or_else(not_found)?;
        let sent = if fault == Some(Fault::Lie) { other } else { build };
        Ok(self.body(sent.nar.clone(), fault, meter))
    }

    fn lookahead(&self) -> usize {
        16
    }

    fn file_access(&self) -> Option<&dyn FileAccess> {
        Some(self)
    }
}

#[async_trait]
impl FileAccess for ScriptedSource {
    async fn side_file(
        &self,
        name: &str,
        _: usize,
        meter: &Meter,
    ) -> Result<Option<Bytes>, StoreError> {
        let is_listing = name.ends_with(".ls");
        let (kind, faults) = match is_listing {
            true => ("listing", &[Fault::Cut][..]),
            false => ("index", &[Fault::Cut, Fault::FlippedBit, Fault::Surplus][..]),
        };
        let Answer { builds, package, fault } = self.ask(kind, name, faults).await?;
        let Some((build, other)) = builds else { return Ok(None) };
        let mut model = self.model.lock();
        let file = match (is_listing, fault) {
            (true, Some(Fault::Lie)) if model.allows_a_false_listing(package) => {
                &build.false_listing
            }
            (true, _) => &build.listing,
            (false, _) if name != file_name(build, "index") => return Ok(None),
            (false, Some(Fault::Lie)) => &other.index,
            (false, _) => &build.index,
        };
        meter.add(file.len());
        Ok(Some(damaged(file.clone(), fault, &mut model.rng)))
    }

    async fn range(&self, name: &str, range: Range<u64>) -> Result<Option<NarStream>, StoreError> {
        let faults = [&Fault::OF_A_BODY[..], &[Fault::IgnoredRange]].concat();
        let Answer { builds, fault, .. } = self.ask("frames", name, &faults).await?;
        let (build, other) =
            builds.filter(|(it, _)| name == file_name(it, "nar")).ok_or_else(not_found)?;
        let file = if fault == Some(Fault::Lie) { &other.frames } else { &build.frames };
        let part = file.slice(range.start as usize..file.len().min(range.end as usize));
        Ok((fault != Some(Fault::IgnoredRange)).then(|| self.body(part, fault, Meter::default())))
    }

    fn has_secure_link(&self) -> bool {
        true
    }
}
