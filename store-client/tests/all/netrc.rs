//! netrc files are read as curl reads them.

use narfs_store_client::Netrc;

#[track_caller]
fn check(text: &str, host: &str, expected: Option<(&str, &str)>) {
    assert_eq!(text.parse::<Netrc>().unwrap().credentials(host), expected);
}

#[test]
fn a_host_gets_its_first_entry_and_others_get_the_default() {
    let named = "machine a.test login one password 1\nmachine a.test login two password 2";
    check(named, "A.test", Some(("one", "1")));
    check(named, "sub.a.test", None);
    let with_default = format!("default login any password 0\n{named}");
    check(&with_default, "a.test", Some(("one", "1")));
    check(&with_default, "b.test", Some(("any", "0")));
}

#[test]
fn an_ipv6_address_matches_without_its_brackets() {
    check("machine ::1 login u password p", "[::1]", Some(("u", "p")));
}

#[test]
fn a_password_may_be_quoted_or_start_with_a_hash() {
    check(r#"machine h login u password "a \"b\"\t\\""#, "h", Some(("u", "a \"b\"\t\\")));
    check("machine h login u password #p", "h", Some(("u", "#p")));
}

#[test]
fn comments_macros_and_accounts_are_skipped() {
    let text = "# machine h login comment\nmacdef init\nmachine h login macro\n\n\
                machine h account login login u password p";
    check(text, "h", Some(("u", "p")));
}

#[test]
fn neither_an_error_nor_debug_output_shows_a_password() {
    let error = "machine h\nlogin u password \"hunter2".parse::<Netrc>().unwrap_err().to_string();
    assert!(error.contains("line 2") && !error.contains("hunter2"), "{error}");
    let netrc: Netrc = "machine h password hunter2".parse().unwrap();
    assert!(!format!("{netrc:?}").contains("hunter2"));
}
