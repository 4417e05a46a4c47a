//! Keeping SIGCHLD from failing a shell's calls.
//!
//! A signal with a handler interrupts a call that is stopped and has not been taken up yet. The
//! kernel then starts the call again, but only if the handler has `SA_RESTART`. Dash and zsh leave
//! that flag out for SIGCHLD, and never expect EINTR from `stat` or `chdir`. They wait for children
//! in ways that the flag does not change, so it is set for them. Other programs may rely on its
//! absence, and are left alone.

use narfs_sys::seccomp::StoppedCall;

const SHELLS: [&str; 7] = ["ash", "busybox", "dash", "ksh", "mksh", "sh", "zsh"];
/// In the kernel's `sigaction`, the flags follow the handler.
const FLAGS_OFFSET: u64 = 8;

/// Takes a call that sets the action for SIGCHLD. The C library has put that on its own stack.
pub fn restart_calls(call: &StoppedCall) -> Option<()> {
    let (address, mut flags) = (call.arguments[1].checked_add(FLAGS_OFFSET)?, [0; 8]);
    call.read_memory(address, &mut flags).ok()?;
    let restarting = (u64::from_ne_bytes(flags) | libc::SA_RESTART as u64).to_ne_bytes();
    let is_shell = || {
        let program = std::fs::read_link(format!("/proc/{}/exe", call.thread));
        program.is_ok_and(|program| SHELLS.iter().any(|shell| program.ends_with(shell)))
    };
    (restarting != flags && is_shell()).then(|| call.write_memory(address, &restarting))
}
