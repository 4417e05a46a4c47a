//! These tests give narfs the settings that people give Nix and mount(8).

use crate::support::*;

#[test]
fn one_bad_key_or_substituter_takes_no_good_one_down() {
    let lab = Lab::new();
    let Upstream { cache, key, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let (off_curve, unpadded) =
        (format!("bad-1:Ag{}=", "A".repeat(41)), key.public.trim_end_matches('='));
    let config =
        format!("substituters = {cache} ssh://host\ntrusted-public-keys = {off_curve} {unpadded}");
    let mut prefetch = lab.command(&format!("narfs prefetch {}", paths[0]));
    lab.finish(prefetch.env("NIX_CONFIG", config)).fails(0, &["\"bad-1\"", "ssh-ng://host"]);
    for (text, cause) in
        [(format!("'{unpadded}'"), "quotes"), (unpadded.replace(':', ":\u{a0}"), "no-break")]
    {
        let mut check = lab.command("narfs config check --offline --trusted-public-key");
        lab.finish(check.arg(text)).fails(2, &[cause]);
    }
}

#[test]
fn a_stores_folder_is_trusted_as_a_store_and_not_as_a_substituter() {
    let lab = Lab::new();
    let Upstream { cache, store, paths, .. } = need!(Upstream::numbered(&lab, 1));
    let prefetch = format!("narfs prefetch {}", paths[0]);
    let (nix, root) = (&store.nix, &store.root);
    let as_substituter =
        format!("NIX_CONFIG='substituters = {root}\nbuild-users-group =' {prefetch}");
    nix.sh(&lab, &as_substituter).fails(1, &["upstream-1"]);
    nix.sh(&lab, &format!("{prefetch} --store {root}")).ok();
    nix.sh(&lab, &format!("{prefetch} --cache-dir own --store 'local?root={root}'")).ok();
    lab.run(&format!("{prefetch} --store {}", cache.dir))
        .fails(2, &[&format!("use file://{}", cache.dir)]);
}

#[test]
fn config_show_reports_an_invalid_store_table() {
    let lab = Lab::new();
    lab.write("settings", "[stores.root]\ntype = 'http'\nuri = 'http://127.0.0.1:1'\n");
    lab.run("narfs config show --config settings").fails(1, &["stores.root", "uri"]);
}

#[test]
fn generic_mount_options_are_honoured_or_harmless_and_remount_works() {
    let lab = need!(Lab::as_root());
    let listed = need!(Listed::tools(&lab, 1));
    let dir = lab.mkdir("mnt");
    let _guard = Detached(&lab, &dir);
    let options = format!("user,sync,nodiratime,lazytime,trusted_public_key={}", listed.key.public);
    lab.write("fstab", format!("{} {dir} narfs {options} 0 0\n", listed.server));
    let tool = format!("{dir}/{}/bin/tool0", listed.paths[0].base_name());
    let script = format!(
        "mkdir helpers; ln -s {NARFS} helpers/mount.narfs; ln -s {NARFS} helpers/mount.fuse.narfs
         mount -t overlay overlay -o lowerdir=helpers:/sbin/ /sbin/; trap 'umount -nq --lazy {dir} || :; umount --lazy /sbin/' EXIT
         mount -n --fake --fstab fstab {dir}; ls {dir}; mount -n --fstab fstab {dir}
         {tool} || echo refused; mount -n --fstab fstab -o remount,exec {dir}; {tool}
         mount -n -o remount,noexec {dir}; {tool} || echo refused; umount -n {dir}"
    );
    assert_eq!(
        lab.finish(lab.command("unshare --mount sh -ec").arg(script)).ok(),
        "refused\ntool0\nrefused\n"
    );
}

#[test]
fn doctor_makes_a_real_mount_for_root_and_for_a_user() {
    let lab = need!(Lab::as_root());
    let doctor = "narfs doctor --offline";
    for outcome in [User::of(&lab).sh(doctor), lab.sh(doctor)] {
        assert_mentions(&outcome.ok(), &["ok    a trial mount: one was made", "id-mapped"]);
    }
}

#[test]
fn the_mount_can_be_id_mapped_wherever_doctor_says_so() {
    let lab = need!(Lab::as_root());
    let mount = lab.mount("--offline --allow-other");
    // These are open_tree, and mount_setattr with MOUNT_ATTR_IDMAP.
    let script = format!(
        "import ctypes, os, struct, subprocess as s
c = ctypes.CDLL(None); p = s.Popen('unshare -Ur sh -c \"echo; cat\"', shell=True, stdin=-1, stdout=-1); p.stdout.readline()
inner = (open(f'/proc/{{p.pid}}/task/{{p.pid}}/children').read().split() + [p.pid])[0]
ns = lambda it: os.open(f'/proc/{{it}}/ns/user', 0)
attributes = lambda it: struct.pack('4Q', 0x100000, 0, 0, ns(it))
tree = c.syscall(428, -100, b'{}', 1)
print(any(c.syscall(442, tree, b'', 0x1000, attributes(it), 32) == 0 for it in (p.pid, inner)))",
        mount.dir
    );
    let is_allowed = lab.run("narfs doctor --offline").ok().contains("this kernel allows them");
    assert_eq!(lab.python(&script).ok(), if is_allowed { "True\n" } else { "False\n" });
}
