//! A registry of something that is no store.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use narfs_config::{Builder, Composition, ConfigError, Recipe, Registry, Url};
use serde::Deserialize;

trait Counter: Send + Sync {
    fn next(&self) -> Vec<u32>;
}

impl Counter for AtomicU32 {
    fn next(&self) -> Vec<u32> {
        vec![self.fetch_add(1, Ordering::Relaxed)]
    }
}

impl Counter for Vec<Arc<dyn Counter>> {
    fn next(&self) -> Vec<u32> {
        self.iter().flat_map(|member| member.next()).collect()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Single {
    start: u32,
}

impl TryFrom<Url> for Single {
    type Error = std::num::ParseIntError;

    fn try_from(url: Url) -> Result<Self, Self::Error> {
        url.host_str().unwrap_or_default().parse().map(|start| Self { start })
    }
}

impl Recipe<dyn Counter> for Single {
    fn build(self, _: &mut Builder<'_, dyn Counter>) -> Result<Arc<dyn Counter>, ConfigError> {
        Ok(Arc::new(AtomicU32::new(self.start)))
    }
}

#[derive(Deserialize)]
struct Group {
    of: Vec<String>,
}

impl Recipe<dyn Counter> for Group {
    fn build(
        self,
        builder: &mut Builder<'_, dyn Counter>,
    ) -> Result<Arc<dyn Counter>, ConfigError> {
        let members = self.of.iter().map(|member| builder.resolve_key("of", member));
        Ok(Arc::new(members.collect::<Result<Vec<_>, _>>()?))
    }
}

fn count(composition: &Composition) -> Result<Vec<u32>, String> {
    let mut registry = Registry::<dyn Counter>::default();
    registry
        .register::<Single>("single")
        .register::<Group>("group")
        .register_scheme::<Single>("from");
    registry.build(composition, &()).map(|root| root.next()).map_err(|error| error.to_string())
}

fn from_toml(text: &str) -> Result<Vec<u32>, String> {
    count(&toml::from_str(text).unwrap())
}

#[test]
fn toml_and_json_build_the_same() {
    let toml =
        "root = { type = 'group', of = ['a', 'from://7'] }\na = { type = 'single', start = 3 }";
    let json = r#"{"default": {"type": "group", "of": ["a", "from://7"]},
                   "a": {"type": "single", "start": 3}}"#;
    assert_eq!(from_toml(toml), Ok(vec![3, 7]));
    assert_eq!(count(&serde_json::from_str(json).unwrap()), Ok(vec![3, 7]));
}

#[test]
fn a_name_is_built_once_and_a_url_anew_each_time() {
    let of =
        |members| format!("root = {{ type = 'group', of = {members} }}\na = 'from://0'\nb = 'a'");
    assert_eq!(from_toml(&of("['a', 'a', 'b']")), Ok(vec![0, 1, 2]));
    assert_eq!(from_toml(&of("['a', 'from://0', 'from://0']")), Ok(vec![0, 0, 0]));
}

#[test]
fn a_mistake_gives_its_key_and_the_valid_choices() {
    for (text, parts) in [
        ("root = 'a'\na = 'b'\nb = 'a'", &["a -> b -> a"][..]),
        ("root = { type = 'group', of = ['c'] }\nb = 'from://0'", &["root.of", "\"c\"", "`b`"]),
        ("root = { type = 'triple' }", &["root.type", "triple", "`group`, `single`"]),
        ("root = { type = 'single', strat = 1 }", &["root", "strat", "start"]),
        ("root = { type = 'single', start = 'x' }", &["root.start", "u32"]),
        ("root = 'to://0'", &["root", "to://0", "`from`"]),
        ("root = 'from://x'", &["root", "from://x", "digit"]),
        ("root = 'from://0'\nunused = 'nowhere'", &["unused", "nowhere"]),
        ("root = 'from://0'\ndefault = 'from://0'", &["root", "default"]),
    ] {
        let message = from_toml(text).unwrap_err();
        assert!(parts.iter().all(|part| message.contains(part)), "{text}: {message}");
    }
}

#[test]
fn a_very_long_chain_of_names_is_refused_and_overflows_no_stack() {
    let links: String =
        (0..20_000).map(|number| format!("n{number} = 'n{}'\n", number + 1)).collect();
    assert!(from_toml(&format!("root = 'n0'\n{links}")).unwrap_err().contains("deep"));
}
