//! Under the name `mount.narfs`, narfs is the helper that mount(8) runs for the type `narfs`.

use std::ffi::OsString;
use std::path::Path;

/// The options from mount(8) that narfs applies anyway or has no use for, each also after `no`.
/// A remount also passes what the mount table shows.
const IGNORED: &str = "defaults ro rw auto fail _netdev dev suid atime diratime relatime strictatime \
    lazytime iversion mand user users owner group sync async dirsync silent loud comment helper uhelper \
    context fscontext defcontext rootcontext seclabel default_permissions user_id group_id subtype \
    private rprivate shared rshared slave rslave unbindable runbindable";

/// Turns `mount.narfs SOURCE DIR -o a,b=c` into `narfs mount DIR --daemon --store SOURCE --a --b=c`.
///
/// Any other command line stays as it is.
pub fn translate(words: Vec<OsString>) -> Vec<OsString> {
    let name = words.first().and_then(|program| Path::new(program).file_name());
    if !name.is_some_and(|name| name == "mount.narfs" || name == "mount.fuse.narfs") {
        return words;
    }
    let mut translated: Vec<OsString> = vec!["narfs".into(), "mount".into(), "--daemon".into()];
    let (mut words, mut has_source) = (words.into_iter().skip(1), false);
    while let Some(word) = words.next() {
        match word.to_str().unwrap_or_default() {
            "-o" => translated.extend(flags(&words.next().unwrap_or_default().to_string_lossy())),
            "-f" => translated.push("--fake".into()),
            "-t" => drop(words.next()),
            "-n" | "-s" | "-r" | "-w" => {}
            other if other.starts_with('-') || std::mem::replace(&mut has_source, true) => {
                translated.push(word)
            }
            "none" | "narfs" => translated.extend(["--fsname".into(), word]),
            _ => translated.extend(["--fsname".into(), word.clone(), "--store".into(), word]),
        }
    }
    translated
}

fn flags(options: &str) -> Vec<OsString> {
    let mut is_quoted = false;
    let options = options.split(|c| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    });
    let mut flags: Vec<String> = Vec::new();
    for option in options {
        let (key, value) = option.split_at(option.find('=').unwrap_or(option.len()));
        let positive = key.strip_prefix("no").unwrap_or(key);
        if matches!(positive, "exec" | "symfollow") {
            // Of two opposites the later one counts.
            flags.retain(|flag| *flag != format!("--no{positive}"));
            flags.extend((key != positive).then(|| format!("--{key}")));
        } else if !(key.is_empty()
            || key.starts_with("x-")
            || key.starts_with("X-")
            || IGNORED.split(' ').any(|it| it == positive))
        {
            let flag = format!("--{}{}", key.replace('_', "-"), value.replace('"', ""));
            flags.extend((!flags.contains(&flag)).then_some(flag));
        }
    }
    flags.into_iter().map(Into::into).collect()
}

#[cfg(test)]
mod tests {
    use super::flags;

    #[test]
    fn generic_options_are_dropped_and_the_last_of_two_opposites_counts() {
        let generic = r#"user=me,nosuid,nodiratime,X-mount.mkdir,context="a:b:s0:c1,c2",,nofail"#;
        assert_eq!(flags(&format!("noexec,{generic},exec,no_check_sigs")), ["--no-check-sigs"]);
        assert_eq!(flags("exec,noexec,allow_other,allow_other"), ["--noexec", "--allow-other"]);
    }
}
