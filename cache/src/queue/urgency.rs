use std::sync::Arc;

use super::Watched;

/// How much speaks for doing a piece of work now.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Priority {
    /// A guess that may well be wrong.
    Speculative,
    /// A guess that is nearly always right.
    Likely,
    /// It was asked for, but nobody waits for it.
    Needed,
    /// A caller waits for it.
    Waited,
}

/// The highest priority of all who have wanted a piece of work. Clones share it.
#[derive(Clone)]
pub struct Urgency(Arc<Watched<Priority>>);

impl Urgency {
    pub fn new(priority: Priority) -> Self {
        Self(Arc::new(Watched::new(priority)))
    }

    pub fn priority(&self) -> Priority {
        self.0.get()
    }

    /// Whether more than a guess has wanted the work.
    pub fn is_demanded(&self) -> bool {
        self.priority() >= Priority::Needed
    }

    pub fn raise_to(&self, priority: Priority) {
        if priority > self.priority() {
            self.0.change(|own| *own = priority.max(*own));
        }
    }

    pub async fn until_waited(&self) {
        self.0.until(|priority| (*priority == Priority::Waited).then_some(())).await;
    }

    /// Calls `follow` with the priority, now and whenever it rises.
    pub async fn follow<T>(&self, mut follow: impl FnMut(Priority)) -> T {
        let mut priority = self.priority();
        loop {
            follow(priority);
            priority = self.0.until(|now| (*now > priority).then_some(*now)).await;
        }
    }
}
