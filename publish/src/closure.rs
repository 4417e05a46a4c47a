use std::collections::HashMap;

use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use narfs_cache::Cache;
use narfs_store_client::{BinaryCache, Source};
use narfs_types::{PathInfo, SecretKey};
use tokio::sync::{Semaphore, watch};

use crate::PublishError;
use crate::compressor::Compressor;
use crate::path::Publisher;

/// There are this many more workers than processors, so that some can wait for the disk or the
/// network.
const EXTRA_WORKERS: usize = 4;
const PARALLEL_NARINFOS: usize = 16;

/// Publishes a [closure](Cache::closure) in parallel, and says how many paths were not there yet.
///
/// A path's narinfo is written last, and only after those of its references. For that, `closure`
/// must list each path after its references, as [`Cache::closure`] does.
pub async fn publish(
    cache: &Cache,
    target: &BinaryCache,
    key: &SecretKey,
    closure: &[PathInfo],
    on_path_done: impl Fn(),
) -> Result<usize, PublishError> {
    target.writer().ok_or_else(|| PublishError::ReadOnly(target.name().into()))?.expect_writes();
    let processors = std::thread::available_parallelism().map_or(2, |count| count.get());
    let publisher = Publisher { cache, target, key, compressor: Compressor::new(processors) };
    let (workers, narinfos) =
        (Semaphore::new(processors + EXTRA_WORKERS), Semaphore::new(PARALLEL_NARINFOS));
    let visible: HashMap<_, _> = closure
        .iter()
        .enumerate()
        .map(|(position, info)| (&info.path, (position, watch::Sender::new(false))))
        .collect();
    let publish_one = async |(position, info): (usize, &PathInfo)| {
        let narinfo = {
            let _permit = workers.acquire().await;
            publisher.put_files(info).await?
        };
        if let Some(narinfo) = &narinfo {
            // A path waits only for earlier paths, so a cycle of references cannot deadlock.
            let references = info.references.iter().filter_map(|path| visible.get(path));
            for (_, is_visible) in references.filter(|(earlier, _)| *earlier < position) {
                let _ = is_visible.subscribe().wait_for(|is_visible| *is_visible).await;
            }
            let _permit = narinfos.acquire().await;
            target
                .put_narinfo(narinfo)
                .await
                .map_err(|error| PublishError::Write(info.path.clone(), error))?;
        }
        visible[&info.path].1.send_replace(true);
        on_path_done();
        Ok::<_, PublishError>(usize::from(narinfo.is_some()))
    };
    Ok(try_join_all(closure.iter().enumerate().map(publish_one)).await?.into_iter().sum())
}

/// Those of `infos` that the target has in no form, in the same order.
pub async fn lacking(
    target: &BinaryCache,
    infos: Vec<PathInfo>,
) -> Result<Vec<PathInfo>, PublishError> {
    target.writer().into_iter().for_each(|writer| writer.expect_writes());
    let ask = |info: PathInfo| async move {
        match target.intact_narinfo(info.path.hash()).await {
            Ok(found) => Ok(found.is_none().then_some(info)),
            Err(error) => Err(PublishError::Write(info.path, error)),
        }
    };
    let answers: Vec<_> =
        stream::iter(infos).map(ask).buffered(PARALLEL_NARINFOS).try_collect().await?;
    Ok(answers.into_iter().flatten().collect())
}
