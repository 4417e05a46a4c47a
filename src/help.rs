//! The list of commands, and each command's example.

use std::fmt::Write;

use clap::Command;

/// Every command that is not hidden, by what its user is doing.
const GROUPS: [(&str, &[&str]); 6] = [
    ("Use packages", &["shell", "run", "x", "env", "search", "lock"]),
    ("Mount a store", &["mount", "unmount", "status"]),
    ("Fetch before a job", &["prefetch", "bundle", "unpack", "cache"]),
    ("Serve a team", &["serve", "publish", "key"]),
    ("Move store paths", &["add", "import", "export", "nar"]),
    ("Get help", &["doctor", "config", "help"]),
];

/// Each command's example, which starts with the command.
const EXAMPLES: [&str; 22] = [
    "shell python3@3.11 ripgrep",
    "run --env narfs.lock -- make test",
    "x jq -n '6 * 7'",
    "env --shell fish jq | source",
    "search ripgrep",
    "lock python3 jq",
    "mount mnt --daemon --store https://cache.nixos.org",
    "unmount mnt",
    "status mnt",
    "prefetch --env narfs.lock --closure",
    "bundle --profile job.profile --output job.bundle",
    "unpack --to rootfs --env narfs.lock",
    "cache info",
    "serve --http 0.0.0.0:8080 --secret-key team.sec",
    "publish --to s3://team-cache --secret-key team.sec --env narfs.lock",
    "key generate team-1 --secret team.sec --public team.pub",
    "add ./tool --scan-references --store file:///srv/cache --store https://cache.nixos.org",
    "import --store file:///srv/cache --secret-key team.sec <paths.export",
    "export /nix/store/HASH-NAME >paths.export",
    "nar ls tree.nar",
    "doctor",
    "config show",
];

/// The end of a command's help. `words` follow `narfs` in its example.
pub fn example(words: &str) -> String {
    format!("Example: narfs {words}")
}

/// Adds the groups and the examples.
pub fn with_help(narfs: Command) -> Command {
    let (mut short, mut long) = (String::new(), String::new());
    for (title, names) in GROUPS {
        let _ = writeln!(short, "  {:18}{}", format!("{title}:"), names.join(", "));
        let _ = writeln!(long, "{title}:");
        for name in names {
            let about =
                narfs.find_subcommand(name).and_then(Command::get_about).map(ToString::to_string);
            let about = about.unwrap_or_else(|| "Print the help of a command".into());
            let _ = writeln!(long, "  {name:10}{about}");
        }
        long.push('\n');
    }
    let narfs = narfs
        .help_template(
            "{about}\n\n{usage-heading} {usage}\n\n{before-help}Options:\n{options}{after-help}",
        )
        .before_help(format!("Commands:\n{}", short.trim_end()))
        .before_long_help(long.trim_end().to_owned())
        .after_help(example(EXAMPLES[0]));
    narfs.mut_subcommands(|command| {
        let words = EXAMPLES.iter().find(|it| it.split(' ').next() == Some(command.get_name()));
        command.after_help(words.map(|words| example(words)).unwrap_or_default())
    })
}
