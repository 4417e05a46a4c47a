use std::sync::Arc;

use narfs_store_client::StoreError;

use crate::disk::{Claim, EntryWriter, IndexProof};
use crate::fetch::DownloadError;
use crate::sources::Candidate;
use crate::{Cache, Entry, Summary};

impl Cache {
    /// Makes an entry from a candidate's index alone. `None` if its whole NAR is the way to go.
    pub(crate) async fn open_by_index(
        &self,
        claim: &Arc<Claim>,
        candidate: &Arc<Candidate>,
    ) -> Result<Option<Entry>, DownloadError> {
        let Some((_, narinfo)) = candidate.published() else { return Ok(None) };
        let affordable = self.worth_of_a_round_trip(candidate.route.source.name());
        if self.0.appetite.is_for_whole_paths()
            && narinfo.file_size.unwrap_or(narinfo.info.nar_size) <= affordable
            && !candidate.has_index_ready()
        {
            return Ok(None);
        }
        let Some(index) = self.0.sources.index_of(candidate).await else { return Ok(None) };
        let (claim, found, nar_url) = (claim.clone(), candidate.clone(), narinfo.url.clone());
        let opened = self.blocking(move |cache| {
            let (index, info) = (index?, found.info());
            cache
                .judge_index(info, index.signature(), index.body_hash())
                .map_err(StoreError::permanent)?;
            let (table, tree) = index.decode(info.nar_size)?;
            let mut summary =
                Summary::new(info.clone(), found.grounds, found.route.source.name(), &tree);
            summary.index = Some(IndexProof::new(&index, &table, nar_url));
            claim.reset()?;
            Ok(EntryWriter::new(&claim.file, info, &|| cache.make_room()).finish(
                summary,
                tree,
                Some(table),
            )?)
        });
        match opened.await {
            Err(DownloadError::Source(error)) => {
                let (path, source) = (&candidate.info().path, candidate.route.source.name());
                tracing::warn!(
                    "fetching all of {path}, since its index in {source} is of no use: {error}"
                );
                Ok(None)
            }
            opened => opened.map(Some),
        }
    }
}
