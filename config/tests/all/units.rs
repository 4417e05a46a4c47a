use std::time::Duration;

use narfs_config::{parse_duration, parse_size};

#[test]
fn g_and_gib_are_binary_and_gb_is_decimal_in_any_case() {
    for (texts, bytes) in [
        (&["10G", "10g", "10GiB", " 10 gib\n", "10240M", "10737418240"][..], 10 << 30),
        (&["10GB", "10 gb", "10000MB"], 10_000_000_000),
        (&["1.5K", "1536B"], 1536),
    ] {
        texts.iter().for_each(|text| assert_eq!(parse_size(text).unwrap(), bytes, "{text}"));
    }
    for text in ["", "G", "-1", "1.5", "1,5G", "10 gigs", "1e3", "99999999P", "10%"] {
        assert!(parse_size(text).is_err(), "{text}");
    }
}

#[test]
fn a_bare_duration_is_seconds() {
    for (text, milliseconds) in [("30", 30_000), ("0.5", 500), ("250ms", 250), ("2min", 120_000)] {
        assert_eq!(parse_duration(text).unwrap(), Duration::from_millis(milliseconds));
    }
    for text in ["", "0", "-1", "inf", "NaN", "soon", "1e30"] {
        assert!(parse_duration(text).is_err(), "{text}");
    }
}
