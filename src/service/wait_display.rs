//! Showing what the command of `narfs run` is waiting for.

use std::sync::Arc;
use std::time::{Duration, Instant};

use narfs_cache::{Cache, Status};
use narfs_config::format_size;
use narfs_fs::WaitObserver;
use narfs_types::StorePath;
use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::termios::{self, LocalModes};
use tokio::sync::Notify;

const TICK: Duration = Duration::from_millis(100);
/// Waits with less than this between them count as one.
const LONGEST_GAP: Duration = Duration::from_millis(300);
const SHOWN_AFTER: Duration = Duration::from_millis(500);
const LOGGED_AFTER: Duration = Duration::from_secs(5);
const ERASE_TO_END_OF_LINE: &str = "\x1b[K";

/// Where waits are shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WaitDisplay {
    /// On the terminal that is this process's stdout, in a line that goes when the wait does.
    Terminal,
    /// In one line of the log for each long wait.
    Log,
}

#[derive(Default)]
struct Waits {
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
        if std::mem::take(&mut state.is_on_screen) {
            write_to_terminal(ERASE_TO_END_OF_LINE);
        }
    }
}

impl WaitDisplay {
    pub(super) fn start(self, cache: Cache) -> Arc<dyn WaitObserver> {
        let waits = Arc::new(Waits::default());
        let followed = waits.clone();
        tokio::spawn(async move {
            loop {
                followed.begun.notified().await;
                self.follow(&followed, &cache).await;
            }
        });
        waits
    }

    /// Shows one run of waits, and returns when it is over.
    async fn follow(self, waits: &Waits, cache: &Cache) {
        let (start, mut is_logged, mut first_seen) = (Instant::now(), false, None);
        loop {
            tokio::time::sleep(TICK).await;
            let (status, mut state) = (cache.activity(), waits.state.lock());
            let Some(path) = state.paths.first() else {
                if state.last_ended.is_none_or(|at| at.elapsed() > LONGEST_GAP) {
                    return;
                }
                continue;
            };
            let text = describe(path.as_ref(), &status, start.elapsed(), &mut first_seen);
            if self == Self::Terminal && start.elapsed() >= SHOWN_AFTER {
                state.is_on_screen |= draw(&text);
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
fn draw(text: &str) -> bool {
    // An editor, or a shell at its prompt, has taken the screen over.
    let has_lines = termios::tcgetattr(std::io::stdout())
        .is_ok_and(|modes| modes.local_modes.contains(LocalModes::ICANON));
    let [save, restore, no_wrap, wrap] = ["\x1b7", "\x1b8", "\x1b[?7l", "\x1b[?7h"];
    has_lines
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
        && write_to_terminal(&format!(
            "{save}{no_wrap}narfs: {text}{ERASE_TO_END_OF_LINE}{wrap}{restore}"
        ))
}

/// Writes nothing to a terminal that is stopped, since no program may wait for that.
fn write_to_terminal(text: &str) -> bool {
    let terminal = std::io::stdout();
    let mut watched = [PollFd::new(&terminal, PollFlags::OUT)];
    rustix::event::poll(&mut watched, Some(&Timespec::default())) == Ok(1)
        && rustix::io::write(&terminal, text.as_bytes()).is_ok()
}
