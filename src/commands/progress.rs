use std::collections::HashMap;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use narfs_cache::Cache;
use tokio::task::JoinHandle;

const REDRAW: Duration = Duration::from_millis(100);

/// A bar for the whole job and one for each download, on stderr if that is a terminal.
pub struct Progress {
    overall: ProgressBar,
    follower: Option<JoinHandle<()>>,
}

fn bar(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    ProgressBar::new(0).with_style(style.progress_chars("=> "))
}

impl Progress {
    pub fn start(cache: &Cache) -> Self {
        let bars = MultiProgress::new();
        let overall = bars.add(bar("[{bar:30}] {pos}/{len} paths, {elapsed}"));
        let follower =
            (!bars.is_hidden()).then(|| tokio::spawn(follow_downloads(cache.clone(), bars)));
        Self { overall, follower }
    }

    pub fn add_path(&self) {
        self.overall.inc_length(1);
    }

    pub fn finish_path(&self) {
        self.overall.inc(1);
    }

    /// Takes the bars off the screen.
    pub async fn clear(self) {
        if let Some(follower) = self.follower {
            follower.abort();
            let _cancelled = follower.await;
        }
        self.overall.finish_and_clear();
    }
}

async fn follow_downloads(cache: Cache, bars: MultiProgress) {
    let mut shown = HashMap::new();
    loop {
        let downloads = cache.activity().downloads;
        // A bar that is dropped clears itself.
        shown.retain(|path, _| downloads.iter().any(|download| download.path == *path));
        for download in downloads {
            let name = download.path.name().to_owned();
            let new =
                || bars.add(bar("[{bar:30}] {bytes}/{total_bytes} {wide_msg}").with_message(name));
            let bar = shown.entry(download.path).or_insert_with(new);
            bar.set_length(download.total);
            bar.set_position(download.bytes);
        }
        tokio::time::sleep(REDRAW).await;
    }
}
