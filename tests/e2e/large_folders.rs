//! A scan of a large cache folder takes long, so no job waits for one and no writer cuts one short.

use crate::support::*;

#[test]
fn a_download_beside_a_read_only_folder_looks_at_none_of_its_other_entries() {
    let (lab, strace) = (need!(Lab::as_root()), need!(program("strace")));
    let listed = need!(Listed::tools(&lab, 2));
    let [cached, new] = [0, 1].map(|number| &listed.paths[number]);
    lab.run(&format!("narfs prefetch {listed} --cache-dir shared {cached}")).ok();
    let mark = "0".repeat(27);
    (0..5000).for_each(|number| drop(lab.write(&format!("shared/paths/{mark}{number:05}"), "")));
    lab.run("mount --bind -o ro shared shared").ok();
    let run = format!("narfs run {listed} --cache-dir shared --path {cached} --path {new}");
    let job = "sh -c 'tool0; tool1; sleep 1'";
    let output = lab.sh(&format!("{strace} -fo calls -e trace=%file {run} -- {job}")).ok();
    assert_eq!((output.as_str(), listed.nars_sent()), ("tool0\ntool1\n", 2));
    let calls = lab.read("calls");
    assert!(calls.contains(&format!("shared/paths/{}", cached.hash())));
    assert_eq!(calls.matches(&mark).count(), 0);
}

#[test]
fn the_bound_holds_though_a_scan_takes_over_a_second_while_another_process_writes() {
    let (lab, strace) = (Lab::new(), need!(program("strace")));
    let daemon = FakeDaemon::start(&lab);
    let add = |name: String, len| daemon.add(&name, &Tree::file(noise(1, len))).to_string();
    let old = Vec::from_iter((0..9).map(|number| add(format!("old-{number}"), MIB))).join(" ");
    let (prefetch, new) = (format!("narfs prefetch --store {daemon}"), add("new".into(), 4 * MIB));
    lab.run(&format!("{prefetch} {old}")).ok();
    // A scan reads the folder twice, and finds nothing more the second time.
    let delay = "-e trace=getdents64 -e inject=getdents64:delay_exit=800ms";
    let slowly = format!("{strace} -f {delay} -P {}/paths", lab.cache_dir());
    let mut scanner =
        lab.spawn(&mut lab.command(&format!("{slowly} {prefetch} --cache-size 10M {new}")));
    // This writer has no bound to keep, and adds next to nothing.
    let mut written = 0;
    wait_until("the scanner has ended", || {
        lab.run(&format!("{prefetch} {}", add(format!("tiny-{written}"), 0))).ok();
        written += 1;
        std::thread::sleep(std::time::Duration::from_millis(200));
        !scanner.is_running()
    });
    scanner.wait().ok();
    assert_mentions(&scanner.stderr(), &["DELAYED"]);
    assert!(lab.cache_blocks() <= 10 * MIB, "{} bytes stay", lab.cache_blocks());
}
