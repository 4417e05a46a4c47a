//! Building named, nested things from their descriptions.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use crate::{ConfigError, parse_store_url, redact};

const ENTRY_POINTS: [&str; 2] = ["root", "default"];
const MAX_NESTING: usize = 64;

/// Descriptions by name, from any self-describing serde format.
///
/// Each is a table with a `type`, a URL, or another's name. The entry point is `root`, or `default`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Composition(pub(crate) BTreeMap<String, Value>);

impl Composition {
    /// Whether it describes nothing.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The description of one kind of `T`, which knows how to build it in an environment `E`.
pub trait Recipe<T: ?Sized, E = ()>: 'static {
    /// Builds the described value. Its parts come from [`Builder::resolve`].
    fn build(self, builder: &mut Builder<'_, T, E>) -> Result<Arc<T>, ConfigError>;
}

type Constructor<Input, T, E> = fn(Input, &mut Builder<'_, T, E>) -> Result<Arc<T>, ConfigError>;

/// Maps each `type` tag, and each URL scheme, to a [`Recipe`].
pub struct Registry<T: ?Sized, E = ()> {
    types: BTreeMap<&'static str, Constructor<Value, T, E>>,
    schemes: BTreeMap<&'static str, Constructor<Url, T, E>>,
}

impl<T: ?Sized, E> Default for Registry<T, E> {
    fn default() -> Self {
        Self { types: BTreeMap::new(), schemes: BTreeMap::new() }
    }
}

impl<T: ?Sized, E> Registry<T, E> {
    /// Makes tables with `type = tag` mean `R`, which gets their other keys.
    pub fn register<R: Recipe<T, E> + DeserializeOwned>(&mut self, tag: &'static str) -> &mut Self {
        self.types.insert(tag, |table, builder| {
            let recipe: R = serde_path_to_error::deserialize(table).map_err(|error| {
                let key = Some(error.path().to_string()).filter(|key| key != ".");
                builder.at(key.as_deref(), ConfigError::new(redact(&error.inner().to_string())))
            })?;
            recipe.build(builder)
        });
        self
    }

    /// Makes URLs of `scheme` mean `R`.
    pub fn register_scheme<R>(&mut self, scheme: &'static str) -> &mut Self
    where
        R: Recipe<T, E> + TryFrom<Url, Error: Display>,
    {
        self.schemes.insert(scheme, |url, builder| {
            let shown = redact(url.as_str());
            let invalid =
                |error| ConfigError::new(format_args!("invalid store URL {shown:?}: {error}"));
            R::try_from(url).map_err(invalid)?.build(builder)
        });
        self
    }

    /// Builds the entry point. Every other name is built too, so that a mistake in an unused one is
    /// reported.
    pub fn build(&self, composition: &Composition, environment: &E) -> Result<Arc<T>, ConfigError> {
        let mut builder = self.builder(composition, environment);
        let root = match ENTRY_POINTS.map(|name| composition.0.contains_key(name).then_some(name)) {
            [Some(name), None] | [None, Some(name)] => builder.resolve(name),
            [Some(_), Some(_)] => {
                Err(ConfigError::new("both `root` and `default` are defined; keep one"))
            }
            [None, None] => Err(ConfigError::new(format_args!(
                "there is no entry point; name one `root` or `default`, beside {}",
                choices(composition.0.keys())
            ))),
        };
        let root = root.map_err(|error| error.or_within("stores"))?;
        composition.0.keys().try_for_each(|name| builder.resolve(name).map(drop))?;
        Ok(root)
    }

    /// A builder that can resolve URLs, and the names of `composition`.
    pub fn builder<'a>(
        &'a self,
        composition: &'a Composition,
        environment: &'a E,
    ) -> Builder<'a, T, E> {
        Builder {
            registry: self,
            composition,
            environment,
            built: HashMap::new(),
            building: Vec::new(),
        }
    }
}

/// The state of building one composition.
pub struct Builder<'a, T: ?Sized, E = ()> {
    registry: &'a Registry<T, E>,
    composition: &'a Composition,
    environment: &'a E,
    built: HashMap<&'a str, Arc<T>>,
    building: Vec<&'a str>,
}

impl<'a, T: ?Sized, E> Builder<'a, T, E> {
    /// The environment that all recipes share.
    pub fn environment(&self) -> &'a E {
        self.environment
    }

    /// Whether a description of the composition is being built, and not a URL from elsewhere.
    pub(crate) fn is_in_composition(&self) -> bool {
        !self.building.is_empty()
    }

    /// Resolves a name or a URL. A name is built once and shared, and a URL is built anew each
    /// time.
    pub fn resolve(&mut self, reference: &str) -> Result<Arc<T>, ConfigError> {
        let Some((name, description)) = self.composition.0.get_key_value(reference) else {
            return self.build_url(reference);
        };
        if let Some(built) = self.built.get(reference) {
            return Ok(built.clone());
        } else if let Some(start) = self.building.iter().position(|open| open == name) {
            return Err(ConfigError::new(format_args!(
                "a cycle: {} -> {name}",
                self.building[start..].join(" -> ")
            )));
        } else if self.building.len() == MAX_NESTING {
            return Err(ConfigError::new("stores are nested more than 64 deep"));
        }
        self.building.push(name);
        let built =
            self.build_description(description.clone()).map_err(|error| self.at(None, error));
        self.building.pop();
        built.inspect(|built| drop(self.built.insert(name, built.clone())))
    }

    /// Resolves the name or URL that is the value of `key`, and names `key` in any error.
    pub fn resolve_key(&mut self, key: &str, reference: &str) -> Result<Arc<T>, ConfigError> {
        self.resolve(reference).map_err(|error| self.at(Some(key), error))
    }

    fn at(&self, key: Option<&str>, error: ConfigError) -> ConfigError {
        let path: Vec<_> =
            self.building.last().into_iter().flat_map(|name| ["stores", name]).chain(key).collect();
        if path.is_empty() { error } else { error.or_within(path.join(".")) }
    }

    fn build_description(&mut self, description: Value) -> Result<Arc<T>, ConfigError> {
        let mut table = match description {
            Value::String(reference) => return self.resolve(&reference),
            Value::Object(table) => table,
            _ => return Err(ConfigError::new("expected a table with a `type`, a URL or a name")),
        };
        let tag = table.remove("type");
        match tag.as_ref().and_then(Value::as_str).and_then(|tag| self.registry.types.get(tag)) {
            Some(make) => make(table.into(), self),
            None => {
                let fault = tag.map_or("it is missing".into(), |tag| format!("unknown type {tag}"));
                let message =
                    format!("{fault}; expected one of {}", choices(self.registry.types.keys()));
                Err(self.at(Some("type"), ConfigError::new(message)))
            }
        }
    }

    fn build_url(&mut self, text: &str) -> Result<Arc<T>, ConfigError> {
        let url = parse_store_url(text).map_err(|error| {
            if text.contains([':', '/']) || self.composition.is_empty() {
                return error;
            }
            let names = choices(self.composition.0.keys());
            ConfigError::new(format_args!(
                "unknown name {text:?}; expected a URL or one of {names}"
            ))
        })?;
        let make = self.registry.schemes.get(url.scheme()).ok_or_else(|| {
            let (shown, schemes) = (redact(text), choices(self.registry.schemes.keys()));
            if let Some(host) = shown.strip_prefix("ssh://") {
                return ConfigError::new(format_args!(
                    "{shown} needs the protocol of `nix-store --serve`, which narfs does not speak; use ssh-ng://{host}"
                ));
            }
            ConfigError::new(format_args!("unknown scheme in {shown:?}; expected one of {schemes}"))
        })?;
        make(url, self)
    }
}

fn choices(names: impl Iterator<Item = impl Display>) -> String {
    names.map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}
