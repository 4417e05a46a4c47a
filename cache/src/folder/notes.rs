//! Writing uses and holds to the folder on a thread of its own, so that no caller waits for a disk.

use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use narfs_types::StorePathHash;
use tokio::sync::oneshot;

use crate::disk::{Folder, HoldsFile};

/// Holds are written together after this long, so that a short job writes none.
const HOLDS_DELAY: Duration = Duration::from_millis(100);

pub enum Note {
    Used(StorePathHash),
    Held(StorePathHash, bool),
    /// The folder may lack the holds, since it or the worker has been replaced.
    HoldsAreDue,
    /// The process is about to end.
    Closing(oneshot::Sender<()>),
}

pub struct Notes {
    folder: Arc<Folder>,
    /// The thread starts with the first note, since many commands make none.
    sender: OnceLock<mpsc::Sender<Note>>,
}

impl Notes {
    pub fn new(folder: Arc<Folder>) -> Self {
        Self { folder, sender: OnceLock::new() }
    }

    /// A note that is lost only changes the order of eviction.
    pub fn send(&self, note: Note) {
        let start = || {
            let (folder, (sender, notes)) = (self.folder.clone(), mpsc::channel());
            let thread = std::thread::Builder::new().name("narfs-notes".into());
            let _ = thread.spawn(move || write(&folder, &notes));
            sender
        };
        if self.folder.is_writable && !crate::runtime::is_simulated() {
            let _ = self.sender.get_or_init(start).send(note);
        }
    }

    /// Waits until all notes are written, and withdraws the holds.
    pub async fn close(&self) {
        if let Some(sender) = self.sender.get() {
            let (done, written) = oneshot::channel();
            let _ = sender.send(Note::Closing(done));
            let _ = written.await;
        }
    }
}

fn write(folder: &Folder, notes: &mpsc::Receiver<Note>) {
    let mut holds = HoldsFile::default();
    while let Ok(first) = notes.recv() {
        let (mut changes, mut is_due) = (Vec::new(), false);
        let due_at = Instant::now() + HOLDS_DELAY;
        let next = || notes.recv_timeout(due_at.checked_duration_since(Instant::now())?).ok();
        for note in [first].into_iter().chain(std::iter::from_fn(next)) {
            match note {
                Note::Used(hash) => folder.touch(hash),
                Note::Held(hash, is_held) => changes.push((hash, is_held)),
                Note::HoldsAreDue => {
                    is_due = true;
                    break;
                }
                Note::Closing(done) => {
                    (holds, changes) = Default::default();
                    let _ = done.send(());
                }
            }
        }
        if (is_due || !changes.is_empty())
            && let Err(error) = holds.update(folder, &changes)
        {
            tracing::debug!("cannot tell other processes which paths are held: {error}");
        }
    }
}
