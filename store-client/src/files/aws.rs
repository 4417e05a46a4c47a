//! AWS's variables and profile files.

use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::path::PathBuf;

use narfs_types::text;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

use super::aws_session::Issuer;
use crate::StoreError;

const MAX_FILE_MIB: u64 = 4;
/// The profile keys for login methods that need AWS's own tools.
const UNSUPPORTED_KEYS: [&str; 3] = ["sso_session", "sso_start_url", "source_profile"];

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

pub fn is_header_text(text: &str) -> bool {
    text.chars().all(|c| c.is_ascii_graphic())
}

/// The settings of one profile, from both files. It has no `Debug`, since it holds secrets.
pub struct Profile {
    name: String,
    /// Whether the store's settings name this profile, which then overrides the variables.
    is_chosen: bool,
    values: HashMap<String, String>,
}

impl Profile {
    pub fn load(chosen: Option<&str>) -> Result<Self, StoreError> {
        let named = chosen.map(str::to_owned).or_else(|| variable("AWS_PROFILE"));
        let name = named.clone().unwrap_or_else(|| "default".into());
        let mut values = None;
        for (name_of_variable, default) in
            [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")]
        {
            let in_home = || Some(std::env::home_dir()?.join(".aws").join(default));
            let file =
                variable(name_of_variable).map(PathBuf::from).or_else(in_home).unwrap_or_default();
            let opened = File::open(&file).inspect_err(|error| {
                if error.kind() != ErrorKind::NotFound {
                    tracing::warn!("ignoring {}: {error}", file.display());
                }
            });
            let Ok(opened) = opened else { continue };
            let text = text::read_bytes(opened, MAX_FILE_MIB)
                .and_then(|bytes| text::decode(&bytes).map_err(std::io::Error::other))
                .map_err(|error| StoreError::permanent(error).context(file.display()))?;
            if let Some(found) = section(&text, &name) {
                values.get_or_insert_with(HashMap::new).extend(found);
            }
        }
        if values.is_none() && named.is_some_and(|name| name != "default") {
            return Err(StoreError::permanent(format_args!(
                "the AWS profile {name:?} is in neither ~/.aws/config nor ~/.aws/credentials"
            )));
        }
        Ok(Self { name, is_chosen: chosen.is_some(), values: values.unwrap_or_default() })
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.values.get(key).cloned()
    }

    /// Configures the first credentials that are found. With none, requests are anonymous.
    pub fn log_in(
        &self,
        builder: AmazonS3Builder,
        may_ask_metadata: bool,
    ) -> Result<AmazonS3Builder, StoreError> {
        for in_variables in [!self.is_chosen, false] {
            let get = |key: &str| {
                if in_variables { variable(&key.to_uppercase()) } else { self.get(key) }
            };
            match (get("aws_access_key_id"), get("aws_secret_access_key")) {
                (None, None) => {}
                (Some(id), Some(secret)) => {
                    let token = get("aws_session_token");
                    if !is_header_text(&id) || !token.as_deref().is_none_or(is_header_text) {
                        return Err(StoreError::permanent(
                            "the AWS key id or session token holds a character that none can",
                        ));
                    }
                    let builder = builder.with_access_key_id(id).with_secret_access_key(secret);
                    return Ok(match token {
                        Some(token) => builder.with_token(token),
                        None => builder,
                    });
                }
                _ => {
                    return Err(StoreError::permanent(
                        "only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is given",
                    ));
                }
            }
        }
        if let Some(line) = self.get("credential_process") {
            return Ok(builder.with_credentials(Issuer::Program(line).into_sessions()));
        } else if let Some(key) =
            UNSUPPORTED_KEYS.into_iter().find(|key| self.values.contains_key(*key))
        {
            return Err(StoreError::permanent(format_args!(
                "the AWS profile {:?} uses {key}, which narfs does not support; `aws configure export-credentials --format env` gives keys that narfs can use",
                self.name
            )));
        }
        let with = |builder: AmazonS3Builder, settings: &[(&str, Key)]| {
            let given = settings.iter().filter_map(|(name, key)| Some((*key, variable(name)?)));
            given.fold(builder, |builder, (key, value)| builder.with_config(key, value))
        };
        Ok(if variable("AWS_WEB_IDENTITY_TOKEN_FILE").and(variable("AWS_ROLE_ARN")).is_some() {
            with(
                builder,
                &[
                    ("AWS_WEB_IDENTITY_TOKEN_FILE", Key::WebIdentityTokenFile),
                    ("AWS_ROLE_ARN", Key::RoleArn),
                    ("AWS_ROLE_SESSION_NAME", Key::RoleSessionName),
                    ("AWS_ENDPOINT_URL_STS", Key::StsEndpoint),
                ],
            )
        } else if let Some(agent) = Issuer::of_container()? {
            builder.with_credentials(agent.into_sessions())
        } else if may_ask_metadata {
            with(builder, &[("AWS_EC2_METADATA_SERVICE_ENDPOINT", Key::MetadataEndpoint)])
        } else {
            if self.values.contains_key("role_arn") {
                tracing::warn!(
                    "not logging in to S3, since narfs cannot assume the role_arn of the AWS profile {:?}",
                    self.name
                );
            }
            builder.with_skip_signature(true)
        })
    }
}

fn section(text: &str, name: &str) -> Option<Vec<(String, String)>> {
    let is_ours = |line: &str| {
        let title = line.strip_prefix('[').and_then(|rest| rest.split(']').next());
        title.is_some_and(|title| title.trim().trim_start_matches("profile ").trim() == name)
    };
    let mut lines = text.lines().map(str::trim).filter(|line| !line.starts_with(['#', ';']));
    lines.find(|line| is_ours(line))?;
    let pairs =
        lines.take_while(|line| !line.starts_with('[')).filter_map(|line| line.split_once('='));
    Some(pairs.map(|(key, value)| (key.trim().to_lowercase(), value.trim().to_owned())).collect())
}
