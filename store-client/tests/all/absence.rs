//! A source says "absent" only when it is sure, and fails otherwise.

use std::fs::{self, File};
use std::time::Duration;

use narfs_store_client::{
    BinaryCache, Daemon, DaemonAddress, Memory, Source, SourceOptions, Writer,
};
use rustix::fs::{CWD, Mode};

use crate::{folder, narinfo_name, path, read_nar, sample};

#[tokio::test]
async fn a_path_that_a_working_source_lacks_is_absent() {
    let (dir, (info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    for source in [&folder(dir.path()) as &dyn Source, &Memory::default()] {
        source.writer().unwrap().add(&info, nar.clone()).await.unwrap();
        assert!(source.offer(info.path.hash()).await.unwrap().is_some());
        assert!(source.offer(path(2).hash()).await.unwrap().is_none());
    }
}

#[tokio::test]
async fn a_missing_folder_fails_unless_writes_are_expected() {
    let dir = tempfile::tempdir().unwrap();
    let cache = folder(&dir.path().join("missing"));
    let error = cache.offer(path(1).hash()).await.unwrap_err();
    assert!(error.to_string().contains("does not exist"), "{error}");
    cache.expect_writes();
    assert!(cache.offer(path(1).hash()).await.unwrap().is_none());
}

#[tokio::test]
async fn a_damaged_narinfo_fails_and_is_named() {
    let (dir, (info, _)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    let cases = [("", "newline"), ("URL: x\n", "StorePath is missing"), ("<html>", "HTML page")];
    for (text, cause) in cases {
        fs::write(dir.path().join(narinfo_name(&info)), text).unwrap();
        let error = folder(dir.path()).offer(info.path.hash()).await.unwrap_err().to_string();
        assert!(error.contains(cause) && error.contains(&narinfo_name(&info)), "{error}");
    }
}

#[tokio::test]
async fn a_cache_for_another_store_folder_fails() {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("nix-cache-info"), "StoreDir: /gnu/store\n").unwrap();
    let error = folder(dir.path()).offer(path(1).hash()).await.unwrap_err();
    assert!(error.to_string().contains("/gnu/store") && !error.is_transient(), "{error}");
}

#[tokio::test]
async fn a_narinfo_whose_nar_is_gone_is_worth_a_retry() {
    let (dir, (info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    let cache = folder(dir.path());
    cache.add(&info, nar).await.unwrap();
    fs::remove_dir_all(dir.path().join("nar")).unwrap();
    assert!(read_nar(&cache, &info).await.unwrap_err().is_transient());
}

#[tokio::test]
async fn a_daemon_that_is_not_running_is_worth_a_retry() {
    let dir = tempfile::tempdir().unwrap();
    let address = DaemonAddress::Socket(dir.path().join("socket"));
    let daemon = Daemon::new(address, 1, SourceOptions::default());
    assert!(daemon.offer(path(1).hash()).await.unwrap_err().is_transient());
}

#[test]
fn a_narinfo_whose_read_times_out_is_not_written_over() {
    let (dir, (info, nar)) = (tempfile::tempdir().unwrap(), sample(b"hello"));
    // Opening a FIFO blocks until it has a writer, like a read from a stalled disk.
    let fifo = dir.path().join("fifo");
    rustix::fs::mkfifoat(CWD, &fifo, Mode::RWXU).unwrap();
    fs::hard_link(&fifo, dir.path().join(narinfo_name(&info))).unwrap();
    let mut options = SourceOptions::default();
    options.timeout = Duration::from_millis(50);
    let cache = BinaryCache::folder(dir.path().into(), options);

    let runtime = tokio::runtime::Runtime::new().unwrap();
    let added = runtime.block_on(cache.add(&info, nar));
    let _writer = File::options().read(true).write(true).open(fifo).unwrap();
    drop(runtime);

    assert!(added.unwrap_err().is_transient());
    assert!(!dir.path().join("nar").exists());
}
