use std::fmt;
use std::fs::File;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BinaryCache, resume, shown};
use crate::files::{Fetched, Files};
use crate::{NarStream, StoreError};

/// One file behind a URL, reached as the files of a binary cache are. It is displayed without secrets.
#[derive(Clone)]
pub struct RemoteFile {
    files: Arc<dyn Files>,
    name: String,
}

/// What tells one version of a file from the next.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Validators {
    /// Its `ETag`.
    pub etag: Option<String>,
    /// Its `Last-Modified`.
    pub last_modified: Option<String>,
}

impl BinaryCache {
    /// A file at this place, which need be no binary cache.
    pub fn remote_file(&self, name: &str) -> RemoteFile {
        RemoteFile { files: self.files.clone(), name: name.to_owned() }
    }
}

impl RemoteFile {
    /// An empty file with no name, to fill and [`put`](Self::put). This call blocks.
    ///
    /// It fails unless the place is a folder or a bucket.
    pub fn stage(&self) -> Result<File, StoreError> {
        if !self.files.is_writable() {
            return Err(StoreError::permanent("only a file:// or s3:// URL can be written to"));
        }
        Ok(self.files.staging_file()?)
    }

    /// Replaces the file with `contents`, durably and atomically.
    pub async fn put(&self, contents: File) -> Result<(), StoreError> {
        self.files.put(&self.name, contents).await
    }

    /// Its bytes, of which the stream has at most one more than `limit` if they came encoded.
    ///
    /// `None` if it still is what `known` describes. A download that is cut is resumed.
    pub async fn get_if_changed(
        &self,
        known: &Validators,
        limit: u64,
    ) -> Result<Option<(Validators, NarStream)>, StoreError> {
        match self.files.get_if_changed(&self.name, known).await? {
            None => Ok(None),
            Some((_, Fetched::Missing)) => {
                Err(StoreError::permanent("there is no such file (404)"))
            }
            Some((_, Fetched::Forbidden)) => Err(StoreError::permanent("403 Forbidden")),
            Some((found, Fetched::Found(body))) => {
                let expected = resume::Expected { limit, is_unsigned: true, ..Default::default() };
                Ok(Some((found, resume::resuming(self.files.clone(), &self.name, body, expected))))
            }
        }
    }
}

impl fmt::Display for RemoteFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.files.name(), shown(&self.name))
    }
}
