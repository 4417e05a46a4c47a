use std::collections::BTreeMap;
use std::error::Error;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use futures_util::{StreamExt, stream};
use narfs_store_client::{Meter, NarStream, Offer, Source, StoreError};
use narfs_types::{NarHash, PathInfo, StorePath, StorePathHash};
use rusqlite::{Connection, OpenFlags, Row};
use tokio_util::io::{ReaderStream, SyncIoBridge};

use crate::PublishError;

const BUFFER_LEN: usize = 256 << 10;
const QUERY: &str = "SELECT path, hash, narSize, deriver, sigs, ca,
    (SELECT group_concat(other.path, ' ') FROM Refs JOIN ValidPaths other ON other.id = reference
     WHERE referrer = own.id)
    FROM ValidPaths own";

/// The paths that Nix has built or added in a folder of `narfs run --overlay`.
///
/// They are the user's own, so they are trusted as a local daemon's are.
pub struct OverlayStore {
    name: String,
    files: PathBuf,
    infos: BTreeMap<StorePathHash, PathInfo>,
}

impl OverlayStore {
    /// Reads Nix's database there. This blocks.
    pub fn open(dir: &Path) -> Result<Self, PublishError> {
        let files = dir.join("upper");
        let mut infos = read_database(&dir.join("state/db/db.sqlite"))
            .map_err(|error| PublishError::Overlay(dir.to_owned(), error.to_string()))?;
        // The database has the inputs from the lower store too.
        infos.retain(|info| files.join(info.path.base_name()).symlink_metadata().is_ok());
        let infos = infos.into_iter().map(|info| (info.path.hash(), info)).collect();
        Ok(Self { name: format!("the overlay {}", dir.display()), files, infos })
    }

    /// The paths that builds have made.
    pub fn outputs(&self) -> Vec<StorePath> {
        let built = self.infos.values().filter(|info| info.deriver.is_some());
        built.map(|info| info.path.clone()).collect()
    }
}

fn read_database(file: &Path) -> Result<Vec<PathInfo>, Box<dyn Error>> {
    let database = Connection::open_with_flags(file, OpenFlags::SQLITE_OPEN_READ_ONLY)?;
    let mut query = database.prepare(QUERY)?;
    query.query_and_then([], read_row)?.collect()
}

fn read_row(row: &Row<'_>) -> Result<PathInfo, Box<dyn Error>> {
    let text = |column| row.get::<_, Option<String>>(column).map(Option::unwrap_or_default);
    let (nar_hash, nar_size): (NarHash, i64) = (text(1)?.parse()?, row.get(2)?);
    let mut info = PathInfo::new(text(0)?.parse()?, nar_hash, nar_size.try_into()?);
    info.deriver = text(3)?.split_whitespace().next().map(str::parse).transpose()?;
    info.signatures = text(4)?.split_whitespace().map(|it| it.to_owned().into()).collect();
    info.ca = text(5)?.split_whitespace().next().map(str::parse).transpose()?;
    info.references = text(6)?.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    Ok(info)
}

#[async_trait]
impl Source for OverlayStore {
    fn name(&self) -> &str {
        &self.name
    }

    async fn offer(&self, hash: StorePathHash) -> Result<Option<Offer>, StoreError> {
        Ok(self.infos.get(&hash).cloned().map(Offer::Info))
    }

    async fn nar(&self, offer: &Offer, _: Meter) -> Result<NarStream, StoreError> {
        let file = self.files.join(offer.info().path.base_name());
        let (input, output) = tokio::io::duplex(BUFFER_LEN);
        let packed = tokio::task::spawn_blocking(move || {
            let output = BufWriter::with_capacity(BUFFER_LEN, SyncIoBridge::new(output));
            narfs_nar::pack(&file, output)?.flush()
        });
        let failure = stream::once(packed).filter_map(async |packed| match packed {
            Ok(packed) => packed.err().map(|error| Err(error.into())),
            Err(error) => Some(Err(error.into())),
        });
        let chunks = ReaderStream::with_capacity(input, BUFFER_LEN).map(|chunk| Ok(chunk?));
        Ok(chunks.chain(failure).boxed())
    }

    fn is_trusted(&self) -> bool {
        true
    }

    async fn priority(&self) -> i64 {
        i64::MIN
    }
}
