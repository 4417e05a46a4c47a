//! Uploads that come without path info, which is worked out from what arrives.

use std::io;
use std::sync::Arc;

use narfs_cache::Spool;
use narfs_nar::IndexBuilder;
use narfs_protocol::streams::ExportReader;
use narfs_protocol::values::Paths;
use narfs_protocol::wire::Input;
use narfs_store_client::nar_stream;
use narfs_types::{
    CAHash, CAMethod, CAMethodWithAlgo, Hasher, MAX_UNSIGNED_NAR_SIZE, NarHash, NarHasher,
    PathInfo, StorePath, StorePathName,
};
use tokio::io::AsyncReadExt;
use tokio_util::io::StreamReader;

use super::spool::spool;
use super::{UploadError, Uploader, refused};

impl Uploader {
    /// Adds content under the path that follows from it: a file's bytes for flat and text, else a NAR.
    pub async fn add_content(
        &self,
        name: &str,
        kind: CAMethodWithAlgo,
        references: Paths,
        content: &mut Input<'_>,
    ) -> Result<PathInfo, UploadError> {
        self.add_or_replace_content(name, kind, references, content, false).await
    }

    /// The same. A path that the store has is left alone, unless `replace` is set.
    pub(crate) async fn add_or_replace_content(
        &self,
        name: &str,
        kind: CAMethodWithAlgo,
        references: Paths,
        content: &mut Input<'_>,
        replace: bool,
    ) -> Result<PathInfo, UploadError> {
        if kind.method() == CAMethod::Nar {
            return self.add_archive(name, kind, references, content, replace).await;
        }
        let mut len = 0;
        let file = spool(&self.cache, content, |chunk| count(&mut len, chunk)).await?;
        let [before, after] = narfs_nar::around_file(len);
        let mut nar = before
            .as_slice()
            .chain(StreamReader::new(nar_stream(Arc::new(file))))
            .chain(after.as_slice());
        self.add_archive(name, kind, references, &mut nar, replace).await
    }

    /// Adds content under the path that follows from it. The content comes as a NAR, whatever its
    /// method.
    pub async fn add_archived_content(
        &self,
        name: &str,
        kind: CAMethodWithAlgo,
        nar: &mut Input<'_>,
    ) -> Result<PathInfo, UploadError> {
        self.add_archive(name, kind, Paths::new(), nar, false).await
    }

    /// Adds the paths of an export stream. The stream has no signatures, so a trusted user must
    /// vouch for it.
    pub async fn import(
        &self,
        stream: &mut Input<'_>,
        is_vouched_for: bool,
    ) -> Result<Vec<StorePath>, UploadError> {
        let (mut records, mut imported) = (ExportReader::new(stream), Vec::new());
        // The stream is read to its end even after a refusal, since it cannot be skipped.
        let unvouched = "it lacks a signature by a trusted key, as every export does; only a trusted user may import";
        let mut refusal = (!is_vouched_for).then(|| refused("the export", unvouched));
        while let Some(mut nar) = records.next_nar().await? {
            if refusal.is_some() {
                tokio::io::copy_buf(&mut nar, &mut tokio::io::sink()).await?;
                records.trailer().await?;
                continue;
            }
            let (spooled, nar_hash, _) = self.receive(&mut nar, None, None).await?;
            let trailer = records.trailer().await?;
            let mut info = PathInfo::new(trailer.path, nar_hash, spooled.size());
            (info.references, info.deriver) = (trailer.references, trailer.deriver);
            imported.push(info.path.clone());
            refusal = self.admit_and_store(&mut info, spooled, true, false).await.err();
        }
        refusal.map_or(Ok(imported), Err)
    }

    async fn add_archive(
        &self,
        name: &str,
        kind: CAMethodWithAlgo,
        references: Paths,
        nar: &mut Input<'_>,
        replace: bool,
    ) -> Result<PathInfo, UploadError> {
        name.parse::<StorePathName>()?;

        let is_nar = match kind.method() {
            CAMethod::Nar => true,
            CAMethod::Flat | CAMethod::Text => false,
            _ => return Err(refused(name, format_args!("the method {kind} is not supported"))),
        };
        let mut content = Hasher::new(kind.algo());
        let (of_nar, of_file) =
            if is_nar { (Some(&mut content), None) } else { (None, Some(&mut content)) };
        let (spooled, nar_hash, is_plain_file) = self.receive(nar, of_nar, of_file).await?;
        if !is_nar && !is_plain_file {
            return Err(refused(name, "flat content must be one file that is not executable"));
        }
        let ca = CAHash::new(kind.method(), content.finish())?;
        let mut info =
            PathInfo::new(ca.store_path(name, &references, false)?, nar_hash, spooled.size());
        (info.references, info.ca) = (references, Some(ca));
        self.admit_and_store(&mut info, spooled, false, replace).await.map(|()| info)
    }

    async fn admit_and_store(
        &self,
        info: &mut PathInfo,
        spooled: Spool,
        is_vouched_for: bool,
        replace: bool,
    ) -> Result<(), UploadError> {
        if self.admit(info, is_vouched_for, replace).await? {
            self.store(info, spooled, replace).await?;
        }
        Ok(())
    }

    /// Spools a well-formed NAR, and returns its file, its hash, and whether it is one plain file.
    async fn receive(
        &self,
        nar: &mut Input<'_>,
        mut of_nar: Option<&mut Hasher>,
        mut of_file: Option<&mut Hasher>,
    ) -> Result<(Spool, NarHash, bool), UploadError> {
        let (mut index, mut hasher, mut len) = (IndexBuilder::default(), NarHasher::default(), 0);
        let spooled = spool(&self.cache, nar, |chunk| {
            count(&mut len, chunk)?;
            hasher.update(chunk);
            if let Some(hasher) = &mut of_nar {
                hasher.update(chunk);
            }
            let on_contents = |bytes: &[u8]| {
                if let Some(hasher) = &mut of_file {
                    hasher.update(bytes);
                }
            };
            Ok(index.push_with(chunk, on_contents).map_err(io::Error::from)?)
        });
        let spooled = spooled.await?;
        let index = index.finish().map_err(io::Error::from)?;
        Ok((spooled, hasher.finish(), index.is_plain_file()))
    }
}

fn count(len: &mut u64, chunk: &[u8]) -> Result<(), UploadError> {
    *len += chunk.len() as u64;
    if *len > MAX_UNSIGNED_NAR_SIZE {
        return Err(refused(
            "the upload",
            "it comes without a size, and is larger than the limit of 32 GiB",
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_upload_without_a_size_is_refused_at_the_first_byte_beyond_32_gib() {
        let mut len = (32 << 30) - 1;
        super::count(&mut len, b"x").unwrap();
        assert!(super::count(&mut len, b"x").unwrap_err().to_string().contains("32 GiB"));
    }
}
