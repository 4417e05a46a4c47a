//! Disk space that a guess or a bundle takes, and gives back when demanded work needs it.

use std::fs::File;
use std::io;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::LocalStore;
use crate::queue::Urgency;

#[derive(Default)]
pub struct Loans(Mutex<Vec<Weak<Loan>>>);

/// A file that is emptied if the disk is full, unless its work has been demanded by then.
pub struct Loan {
    /// `None` once it has been recalled or ended.
    file: Mutex<Option<File>>,
    /// What it is going to add to the folder's entries.
    bytes: u64,
    urgency: Urgency,
}

impl Loan {
    pub fn is_recalled(&self) -> bool {
        self.file.lock().is_none()
    }

    /// Says whether the file is still whole. If so, it stays whole.
    pub fn end(&self) -> bool {
        self.file.lock().take().is_some()
    }

    /// Says whether that freed any space.
    pub fn recall(&self) -> bool {
        let mut file = self.file.lock();
        let Some(file) = file.take_if(|_| !self.urgency.is_demanded()) else { return false };
        file.metadata().is_ok_and(|it| it.len() > 0) && file.set_len(0).is_ok()
    }
}

impl Loans {
    fn all(&self) -> Vec<Arc<Loan>> {
        let mut loans = self.0.lock();
        loans.retain(|loan| loan.strong_count() > 0);
        loans.iter().filter_map(Weak::upgrade).collect()
    }

    /// Says whether that freed any space.
    pub fn recall_all(&self) -> bool {
        self.all().iter().filter(|loan| loan.recall()).count() > 0
    }
}

impl LocalStore {
    pub fn lend(&self, file: &File, bytes: u64, urgency: &Urgency) -> io::Result<Arc<Loan>> {
        let file = Mutex::new(Some(file.try_clone()?));
        let loan = Arc::new(Loan { file, bytes, urgency: urgency.clone() });
        self.loans.0.lock().push(Arc::downgrade(&loan));
        Ok(loan)
    }

    /// Whether a guess may add `bytes` to the entries without an eviction.
    pub fn has_spare_room(&self, bytes: u64) -> bool {
        let lent = self.loans.all().into_iter().filter(|loan| !loan.is_recalled());
        let bytes = lent.fold(bytes, |sum, loan| sum.saturating_add(loan.bytes));
        let fits = |usage: u64| usage.saturating_add(bytes) <= self.bound.limit_for_entries();
        self.has_spare_disk(bytes) && self.folder().usage().is_ok_and(fits)
    }

    /// Whether as much would be left of the disk as `bytes` take, since the job writes there too.
    pub fn has_spare_disk(&self, bytes: u64) -> bool {
        self.folder().free_bytes().is_ok_and(|free| free / 2 >= bytes)
    }
}
