use std::time::Duration;

use narfs_cache::{Cache, Profile};
use narfs_prefetch::{Job, JobOptions};
use narfs_types::StorePath;
use tokio::time::sleep;

use crate::support::*;

const DOWNLOAD_TIME: Duration = Duration::from_secs(2);

/// Starts a job whose profile names `paths`, and which so guesses that it will need them.
fn job_that_expects(cache: &Cache, paths: &[&StorePath]) -> Job {
    let lines: String = paths.iter().map(|path| format!("{path} 0\n")).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, format!("narfs-profile 1\n{lines}")).unwrap();
    let profile = Some(Profile::read(file.path()).unwrap());
    Job::new(cache, JobOptions { profile, ..JobOptions::default() })
}

#[tokio::test(start_paused = true)]
async fn each_job_has_its_own_costs_and_the_cache_has_their_sum() {
    let setup = Setup::new();
    let nars = [nar_of_noise(1, 10_000), nar_of_noise(2, 20_000)];
    let [demanded, guessed] = [0, 1].map(|it| setup.source.add(&format!("item-{it}"), &nars[it]));
    let cache = setup.open();
    let jobs = [job_that_expects(&cache, &[]), job_that_expects(&cache, &[&guessed])];
    jobs[0].cache().get(&demanded).await.unwrap();
    sleep(DOWNLOAD_TIME).await;
    jobs[1].cache().get(&demanded).await.unwrap();

    let costs = |cache: &Cache| {
        let status = cache.activity();
        let paths = Vec::from_iter(status.costliest_fetches.into_iter().map(|it| it.path));
        (status.paths_fetched, status.bytes_downloaded, status.bytes_guessed, paths)
    };
    let [small, large] = nars.map(|nar| nar.len() as u64);
    assert_eq!(costs(jobs[0].cache()), (1, small, 0, vec![demanded.clone()]));
    assert_eq!(costs(jobs[1].cache()), (1, large, large, vec![guessed.clone()]));
    assert_eq!(costs(&cache), (2, small + large, large, vec![guessed, demanded]));
}

#[tokio::test(start_paused = true)]
async fn dropping_a_job_cancels_the_guesses_that_no_other_job_shares() {
    let setup = Setup::new();
    let [own, shared, others] =
        ["own", "shared", "others"].map(|name| setup.source.add(name, &nar_of_noise(1, 10_000)));
    setup.source.delays.lock().insert("nar", DOWNLOAD_TIME);
    let cache = setup.open();
    let dropped = job_that_expects(&cache, &[&own, &shared]);
    sleep(DOWNLOAD_TIME / 4).await;
    let _kept = job_that_expects(&cache, &[&shared, &others]);
    sleep(DOWNLOAD_TIME / 4).await;
    assert_eq!(setup.source.count("nar"), 3);
    drop(dropped);
    sleep(10 * DOWNLOAD_TIME).await;
    assert_eq!([&own, &shared, &others].map(|path| cache.contains(path)), [false, true, true]);
    assert_eq!(setup.source.count("nar"), 3);
}
