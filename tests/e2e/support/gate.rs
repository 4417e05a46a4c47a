use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

/// A gate makes a server's threads wait until the test opens or drops it.
#[derive(Default)]
pub struct Gate(GateWatcher);

/// A server's thread waits for a [`Gate`] through this.
#[derive(Clone, Default)]
pub struct GateWatcher(Arc<State>);

#[derive(Default)]
struct State {
    is_open: Mutex<bool>,
    opened: Condvar,
}

impl Gate {
    pub fn watcher(&self) -> GateWatcher {
        self.0.clone()
    }

    pub fn open(&self) {
        let GateWatcher(state) = &self.0;
        *state.is_open.lock().unwrap() = true;
        state.opened.notify_all();
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.open();
    }
}

impl GateWatcher {
    pub fn wait(&self) {
        let is_open = self.0.is_open.lock().unwrap();
        drop(self.0.opened.wait_while(is_open, |is_open| !*is_open).unwrap());
    }

    pub fn opens_within(&self, time: Duration) -> bool {
        let is_open = self.0.is_open.lock().unwrap();
        *self.0.opened.wait_timeout_while(is_open, time, |is_open| !*is_open).unwrap().0
    }
}
