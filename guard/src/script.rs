//! The stand-ins are shell scripts, since the narfs program may be out of a job's sight. If it has
//! gone, a script still fails by itself, where a missing interpreter would let the search go on.
//!
//! A stand-in reads the file of its own name in the guard's [`ANSWERS_DIR`]. That has two lines: the
//! folder with the program, and the reason why none is known. Both are empty if no package has it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::Found;

/// The name of a guard's folder of answers.
pub const ANSWERS_DIR: &str = ".answers";

/// Runs the program that the guard `$narfs_guard` names. Goes on only if no package has one.
macro_rules! ask {
    () => {
        r#"narfs_folder= narfs_cause='the mount has gone, or does not answer'
{ { read -r narfs_folder && read -r narfs_cause; } <"$narfs_guard/.answers/${0##*/}"; } 2>/dev/null
[ -z "$narfs_folder" ] || exec "$narfs_folder/${0##*/}" "$@"
[ -z "$narfs_cause" ] || narfs_fail "$narfs_cause"
"#
    };
}

macro_rules! start {
    () => {
        r#"
narfs_fail() { printf 'narfs: cannot run %s: %s\n' "$narfs_name" "$1" >&2; exit "${2:-126}"; }
narfs_name=${0##*/}
"#
    };
}

/// The stand-in in a guard. A shell may remember it for what turns out to be a command of the host,
/// so then it goes on with the search.
pub const GUARD_SCRIPT: &str = concat!(
    "#!/bin/sh",
    start!(),
    "narfs_guard=${0%/*}\n",
    ask!(),
    r#"case :$PATH: in *:"$narfs_guard":*) IFS=:; set -f
  for narfs_folder in ${PATH##*"$narfs_guard"}; do
    [ -n "$narfs_folder" ] && [ -f "$narfs_folder/$narfs_name" ] && [ -x "$narfs_folder/$narfs_name" ] &&
      exec "$narfs_folder/$narfs_name" "$@"
  done
esac
narfs_fail 'not found' 127
"#
);

/// The stand-in in a plain folder. Outside a run that has one of `guards`, it runs `start`, followed
/// by its own name and arguments.
pub(crate) fn plain_script(guards: &[&Path], start: &[&OsStr]) -> Vec<u8> {
    let words =
        |words: &mut dyn Iterator<Item = &OsStr>| Vec::from_iter(words.map(quoted)).join(&b' ');
    let inside = concat!(
        r#"; do
case :$PATH: in *:"$narfs_guard":*) [ -d "$narfs_guard" ] || continue ;; *) continue ;; esac
"#,
        ask!(),
        r#"narfs_fail "one of the job's packages was known to have it, and now none does; if a listing is false, --listings off helps"
done
exec "#
    );
    [
        // Dash drops variables with names such as `a.b`. With `-p`, bash reads no file and no function.
        if Path::new("/bin/bash").exists() { &b"#!/bin/bash -p"[..] } else { b"#!/bin/sh" },
        concat!(start!(), "for narfs_guard in ").as_bytes(),
        &words(&mut guards.iter().map(|guard| guard.as_os_str())),
        inside.as_bytes(),
        &words(&mut start.iter().copied()),
        b" \"$narfs_name\" \"$@\"\n",
    ]
    .concat()
}

/// One word of the POSIX shell that stands for exactly `text`.
pub fn quoted(text: &OsStr) -> Vec<u8> {
    let parts = Vec::from_iter(text.as_bytes().split(|&byte| byte == b'\''));
    [b"'", &parts.join(&br"'\''"[..])[..], b"'"].concat()
}

impl Found {
    /// What a search has found if a signal has ended it.
    pub fn interrupted() -> Self {
        Self::Unknown("the search for it was interrupted".into())
    }

    /// What a stand-in reads.
    pub(crate) fn to_answer(&self) -> String {
        match self {
            Self::In(folder) => format!("{folder}\n\n"),
            Self::Nowhere => "\n\n".into(),
            Self::Unknown(cause) => format!("\n{cause}\n"),
        }
    }

    /// Asks a guard, as a stand-in does.
    pub fn ask(guard: &Path, name: &OsStr) -> Self {
        let answer = std::fs::read_to_string(guard.join(ANSWERS_DIR).join(name));
        match answer
            .as_deref()
            .map(|text| text.trim_end().split_once('\n').unwrap_or((text.trim_end(), "")))
        {
            Ok(("", "")) => Self::Nowhere,
            Ok(("", cause)) => Self::Unknown(cause.into()),
            Ok((folder, _)) => Self::In(folder.into()),
            Err(error) => Self::Unknown(format!("the mount does not answer: {error}")),
        }
    }
}
