//! Showing what the command of `narfs run` is waiting for.

use std::io::IsTerminal;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_cache::{Cache, Status};
use narfs_config::format_size;
use narfs_fs::WaitObserver;
use narfs_types::StorePath;
use parking_lot::Mutex;
use rustix::termios::{self, LocalModes};
use tokio::sync::Notify;

use super::log::write_if_ready;

const TICK: Duration = Duration::from_millis(100);
/// Waits with less than this between them count as one.
const LONGEST_GAP: Duration = Duration::from_millis(300);
const SHOWN_AFTER: Duration = Duration::from_millis(500);
const LOGGED_AFTER: Duration = Duration::from_secs(5);
const ERASE_TO_END_OF_LINE: &str = "\x1b[K";

/// Where waits are shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WaitDisplay {
    /// On a terminal, in a line that goes when the wait does.
    Terminal,
    /// In one line of the log for each long wait.
    Log,
}

#[derive(Default)]
struct Waits {
    terminal: Option<OwnedFd>,
    state: Mutex<State>,
    begun: Notify,
}

#[derive(Default)]
struct State {
    /// In order of arrival.
    paths: Vec<Option<StorePath>>,
    last_ended: Option<Instant>,
    is_on_screen: bool,
}

impl WaitObserver for Waits {
    fn begin(&self, path: Option<&StorePath>) {
        self.state.lock().paths.push(path.cloned());
        self.begun.notify_one();
    }

    fn end(&self, path: Option<&StorePath>) {
        let mut state = self.state.lock();
        if let Some(place) = state.paths.iter().position(|waited| waited.as_ref() == path) {
            state.paths.remove(place);
        }
        state.last_ended = Some(Instant::now());
        // The program may print as soon as it goes on, so the line has to go first.
        if let Some(terminal) =
            self.terminal.as_ref().filter(|_| std::mem::take(&mut state.is_on_screen))
        {
            write_if_ready(terminal, ERASE_TO_END_OF_LINE.as_bytes());
        }
    }
}

impl WaitDisplay {
    /// The one that suits this process's stream.
    pub fn on(stream: impl IsTerminal) -> Self {
        let is_dumb = std::env::var_os("TERM").is_some_and(|name| name == "dumb");
        if stream.is_terminal() && !is_dumb { Self::Terminal } else { Self::Log }
    }
}

/// What is to be told of waits, and the endless work of showing them: on `terminal`, or else in the log.
pub(super) fn new(
    terminal: Option<OwnedFd>,
    cache: Cache,
) -> (Arc<dyn WaitObserver>, impl Future<Output = ()>) {
    let waits = Arc::new(Waits { terminal, ..Waits::default() });
    (waits.clone(), async move {
        loop {
            waits.begun.notified().await;
            waits.follow(&cache).await;
        }
    })
}

impl Waits {
    /// Shows one run of waits, and returns when it is over.
    async fn follow(&self, cache: &Cache) {
        let (start, mut is_logged, mut first_seen) = (Instant::now(), false, None);
        loop {
            tokio::time::sleep(TICK).await;
            let (status, mut state) = (cache.activity(), self.state.lock());
            let Some(path) = state.paths.first() else {
                if state.last_ended.is_none_or(|at| at.elapsed() > LONGEST_GAP) {
                    return;
                }
                continue;
            };
            let text = describe(path.as_ref(), &status, start.elapsed(), &mut first_seen);
            if let Some(terminal) = &self.terminal
                && start.elapsed() >= SHOWN_AFTER
            {
                state.is_on_screen |= draw(terminal, &text);
            } else if start.elapsed() >= LOGGED_AFTER && !std::mem::replace(&mut is_logged, true) {
                drop(state);
                tracing::info!("{text}");
            }
        }
    }
}

/// When a download was first seen, which it is, and how far it had come.
type Sample = (Instant, (StorePath, u64), u64);

fn describe(
    path: Option<&StorePath>,
    status: &Status,
    waited: Duration,
    first_seen: &mut Option<Sample>,
) -> String {
    let Some(download) = status.downloads.iter().find(|download| Some(&download.path) == path)
    else {
        let name = path.map_or("the requested paths", StorePath::name);
        return format!("waiting for {name}, {} s so far", waited.as_secs());
    };
    let which = (download.path.clone(), download.total);
    first_seen.take_if(|(_, seen, _)| *seen != which);
    let (since, _, before) = first_seen.get_or_insert((Instant::now(), which, download.bytes));
    let rate = download.bytes.saturating_sub(*before) as f64 / since.elapsed().as_secs_f64();
    let (done, total) = (format_size(download.bytes), format_size(download.total));
    let mut text = format!("fetching {}: {done} of {total}", download.path.name());
    if rate >= 1.0 {
        let left = download.total.saturating_sub(download.bytes) as f64 / rate;
        text += &format!(", {}/s, {:.0} s left", format_size(rate as u64), left.ceil());
    }
    text
}

/// Draws to the right of the cursor and leaves it in place, so that a line which the command has
/// begun stays as it is. Says whether it drew.
fn draw(terminal: &OwnedFd, text: &str) -> bool {
    // An editor, or a shell at its prompt, has taken the screen over.
    let has_lines = termios::tcgetattr(terminal)
        .is_ok_and(|modes| modes.local_modes.contains(LocalModes::ICANON));
    let [save, restore, no_wrap, wrap] = ["\x1b7", "\x1b8", "\x1b[?7l", "\x1b[?7h"];
    let line = format!("{save}{no_wrap}narfs: {text}{ERASE_TO_END_OF_LINE}{wrap}{restore}");
    has_lines && write_if_ready(terminal, line.as_bytes())
}
