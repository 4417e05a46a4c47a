//! Checking uploads as Nix does, and putting them in the first writable store.

mod content;
mod spool;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::io;
use std::sync::Arc;

use narfs_cache::{Cache, FetchError, NarCheck, Spool};
use narfs_protocol::wire::Input;
use narfs_store_client::{Shortage, Source, StoreError, Writer};
use narfs_types::{ParseError, PathInfo, Signature, StorePath, TrustPolicy};

use spool::spool;

/// Why an upload was not taken. Nothing of it is left.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum UploadError {
    /// There is nowhere to put uploads.
    #[error(
        "no configured store can be written to; add a file://, s3://, memory:// or daemon store"
    )]
    NoWritableStore,
    /// It failed a check.
    #[error("cannot add {what}: {reason}")]
    Refused {
        /// Its path or name.
        what: String,
        /// The check, and the remedy where there is one.
        reason: String,
    },
    /// The store did not take it.
    #[error("cannot write to {0}: {1}")]
    Store(String, StoreError),
    /// Its name or content address is impossible.
    #[error(transparent)]
    Invalid(#[from] ParseError),
    /// The stream that it came in is malformed.
    #[error(transparent)]
    Stream(#[from] narfs_protocol::Error),
    /// It could not be read or spooled.
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn refused(what: impl Display, reason: impl Display) -> UploadError {
    UploadError::Refused { what: what.to_string(), reason: reason.to_string() }
}

/// Takes uploads. A call succeeds only once the store holds the path.
pub struct Uploader {
    cache: Cache,
    target: Arc<dyn Source>,
    /// Adding a signature rewrites a narinfo, and two at once would lose one.
    signing: tokio::sync::Mutex<()>,
}

impl Uploader {
    /// An uploader to the first writable source of the cache's store.
    pub fn new(cache: Cache) -> Result<Self, UploadError> {
        let target = cache.sources().into_iter().find(|source| source.writer().is_some());
        let uploader = Self {
            cache,
            target: target.ok_or(UploadError::NoWritableStore)?,
            signing: Default::default(),
        };
        uploader.writer()?.expect_writes();
        Ok(uploader)
    }

    /// Adds a path, given its info. Unless someone vouches for it, it needs a trusted signature or
    /// a content address.
    ///
    /// A path that the store has is left alone, unless `replace` is set.
    pub async fn add_nar(
        &self,
        mut info: PathInfo,
        nar: &mut Input<'_>,
        is_vouched_for: bool,
        replace: bool,
    ) -> Result<(), UploadError> {
        info.ultimate = false;
        if !self.admit(&mut info, is_vouched_for, replace).await? {
            return Ok(tokio::io::copy_buf(nar, &mut tokio::io::sink()).await.map(drop)?);
        }
        let mismatch = |mismatch| refused(&info.path, mismatch);
        let mut check = NarCheck::new(&info, info.ca);
        let spooled = spool(&self.cache, nar, |chunk| check.push(chunk).map_err(mismatch)).await?;
        check.finish().map_err(mismatch)?;
        self.store(&info, spooled, replace).await
    }

    /// Adds signatures to a path. Unless someone vouches for them, each must be a trusted key's.
    pub async fn add_signatures(
        &self,
        path: &StorePath,
        signatures: &BTreeSet<Signature>,
        is_vouched_for: bool,
    ) -> Result<(), UploadError> {
        let (_turn, what) = (self.signing.lock().await, format!("signatures to {path}"));
        let offer =
            self.target.offer(path.hash()).await.map_err(|error| self.store_error(error))?;
        let offer = offer.ok_or_else(|| {
            refused(&what, format_args!("{} does not have it", self.target.name()))
        })?;
        if offer.info().signatures.is_superset(signatures) {
            return Ok(());
        }
        let fingerprint = offer.info().fingerprint();
        let is_good = |it: &Signature| {
            it.is_well_formed()
                && (is_vouched_for || self.policy().verifies(fingerprint.as_bytes(), it))
        };
        if !signatures.iter().all(is_good) {
            return Err(refused(
                what,
                "one is malformed, or is no trusted key's while you are no trusted user",
            ));
        }
        self.writer()?
            .add_signatures(path, signatures)
            .await
            .map_err(|error| self.store_error(error))?;
        self.cache.discard(path).await;
        Ok(())
    }

    /// Makes the checks that need no content, and signs. False if the store has the path already.
    async fn admit(
        &self,
        info: &mut PathInfo,
        is_vouched_for: bool,
        replace: bool,
    ) -> Result<bool, UploadError> {
        let path = info.path.clone();
        let present = match self.target.offer(path.hash()).await {
            // The upload repairs it.
            Err(error) if error.is_damage() => None,
            offer => offer.map_err(|error| self.store_error(error))?,
        };
        let is_usable = |info: &PathInfo| {
            info.path == path && self.policy().judge(info, self.target.is_trusted()).is_ok()
        };
        if !replace && present.is_some_and(|offer| is_usable(offer.info())) {
            self.cache.forget_answers(&path);
            return Ok(false);
        }
        if info.ca.is_some() && info.plausible_ca().is_none() {
            return Err(refused(path, "the path does not follow from its content address"));
        }
        // This holds even with checks off, since narfs may sign the path or write it to a trusted store.
        if let (false, Err(untrusted)) =
            (is_vouched_for, TrustPolicy::new(self.policy().keys.clone()).judge(info, false))
        {
            let reason = format!(
                "it lacks a signature by a trusted key ({untrusted}); a trusted user can pass --no-check-sigs to Nix"
            );
            return Err(refused(path, reason));
        }
        self.secret_key().iter().for_each(|key| info.sign(key));
        if !is_usable(info) {
            let store = self.target.name();
            let reason = format!(
                "narfs would not trust it when reading it back from {store}; \
                 start narfs with --secret-key, or add `trusted=true` to that store's URL"
            );
            return Err(refused(path, reason));
        }
        for reference in info.other_references() {
            match self.cache.stored_info(reference).await {
                Ok(_) => {}
                Err(FetchError::NotFound(_)) => {
                    return Err(refused(
                        path,
                        format_args!("its reference {reference} is missing; add that first"),
                    ));
                }
                Err(error) => return Err(refused(path, error)),
            }
        }
        Ok(true)
    }

    fn secret_key(&self) -> Option<&narfs_types::SecretKey> {
        self.cache.options().secret_key.as_ref().or_else(|| self.target.writer()?.secret_key())
    }

    async fn store(&self, info: &PathInfo, nar: Spool, replace: bool) -> Result<(), UploadError> {
        let (writer, nar) = (self.writer()?, Arc::new(nar));
        loop {
            let nar = nar.clone();
            let written = match self.secret_key() {
                _ if replace => writer.replace(info, nar),
                Some(key) => writer.add_indexed(info, nar, key),
                None => writer.add(info, nar),
            };
            match written.await {
                Ok(()) => break,
                // The store may share its disk with the cache.
                Err(error)
                    if error.shortage() == Some(Shortage::Space)
                        && self.cache.make_room_for(info.nar_size).await => {}
                Err(error) => return Err(self.store_error(error)),
            }
        }
        if replace {
            self.cache.discard(&info.path).await;
        }
        self.cache.forget_answers(&info.path);
        Ok(())
    }

    fn writer(&self) -> Result<&dyn Writer, UploadError> {
        self.target.writer().ok_or(UploadError::NoWritableStore)
    }

    fn policy(&self) -> &TrustPolicy {
        &self.cache.options().policy
    }

    fn store_error(&self, error: StoreError) -> UploadError {
        UploadError::Store(self.target.name().to_owned(), error)
    }
}
