use parking_lot::Mutex;
use tokio::sync::Notify;

/// A value whose changes can be waited for. Unlike tokio's `watch`, it wakes in a fixed order.
#[derive(Default)]
pub struct Watched<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T> Watched<T> {
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    pub fn get(&self) -> T
    where
        T: Clone,
    {
        self.value.lock().clone()
    }

    pub fn change<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let result = change(&mut self.value.lock());
        self.changed.notify_waiters();
        result
    }

    /// Waits until `pick` finds what it looks for.
    pub async fn until<R>(&self, pick: impl Fn(&T) -> Option<R>) -> R {
        loop {
            let changed = self.changed.notified();
            if let Some(found) = pick(&self.value.lock()) {
                return found;
            }
            changed.await;
        }
    }
}
