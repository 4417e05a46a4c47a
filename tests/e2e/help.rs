//! The help is grouped and short, and has examples whose flags exist.

use crate::support::*;

const SCREEN_LINES: usize = 24;

/// Returns every command that has a man page, such as `cache gc`.
fn commands(lab: &Lab) -> Vec<String> {
    lab.run("narfs generate out").ok();
    let name =
        |page: String| Some(page.strip_prefix("narfs-")?.strip_suffix(".1")?.replace('-', " "));
    lab.list("out/man").into_iter().filter_map(name).collect()
}

#[test]
fn each_command_is_in_a_group_and_its_short_help_fits_a_screen_and_has_an_example() {
    let lab = Lab::new();
    let (commands, overview) = (commands(&lab), lab.run("narfs --help").ok());
    assert!(commands.len() > 30 && lab.run("narfs -h").ok().lines().count() <= SCREEN_LINES);
    assert_mentions(&overview, &["Use packages:\n  shell ", "--verbose", "--version"]);
    for command in commands {
        assert_mentions(&overview, &[&format!("\n  {} ", command.split(' ').next().unwrap())]);
        let help = lab.run(&format!("narfs {command} -h")).ok();
        assert!(help.lines().count() <= SCREEN_LINES, "{help}");
        let example = help.lines().find_map(|line| line.strip_prefix("Example: ")).expect(&help);
        assert!(example.starts_with(&format!("narfs {command}")), "{help}");
        assert_mentions(&lab.run(&format!("narfs {command} --help")).ok(), &[example]);
        let words = Vec::from_iter(example.split(' ').take_while(|word| *word != "--"));
        let depth = if ["cache", "config", "key", "nar"].contains(&words[1]) { 3 } else { 2 };
        let long = lab.run(&format!("{} --help", words[..depth].join(" "))).ok();
        words
            .iter()
            .filter(|word| word.starts_with("--"))
            .for_each(|flag| assert_mentions(&long, &[flag]));
    }
}

#[test]
fn each_store_flag_names_the_variable_that_sets_it() {
    let lab = Lab::new();
    let help = lab.run("narfs run --help").ok();
    let flags =
        Vec::from_iter(help.split_once("Store flags:").unwrap().1.split("\n      --").skip(1));
    assert!(flags.len() >= 14);
    for text in flags {
        let flag = text.split_whitespace().next().unwrap();
        assert_mentions(text, &[&format!("NARFS_{}", flag.replace('-', "_"))]);
    }
}

with_each_backend!(a_failed_start_names_its_cause_once);
fn a_failed_start_names_its_cause_once(lab: Lab) {
    let outcome =
        lab.run(&format!("narfs run --store file:///missing --path {} -- true", path_named("a")));
    outcome.fails(1, &["not started"]);
    assert_eq!(outcome.stderr.matches("does not exist").count(), 1, "{}", outcome.stderr);
}
