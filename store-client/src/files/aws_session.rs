//! AWS credentials that expire: those of a container's agent, and those that a program prints.

use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use object_store::CredentialProvider;
use object_store::aws::AwsCredential;
use reqwest::Url;
use serde::Deserialize;
use tokio::sync::Mutex;

use super::aws::{is_header_text, variable};
use super::http_client::direct_client;
use super::{bare_host, is_loopback, network_error};
use crate::StoreError;

/// The agents of ECS and EKS. Only they and loopback are sent a token over plain HTTP.
const AGENTS: [&str; 3] = ["169.254.170.2", "169.254.170.23", "fd00:ec2::23"];
const RENEWAL_MARGIN: Duration = Duration::from_secs(60);
const MAX_ANSWER_LEN: usize = 64 << 10;

pub enum Issuer {
    Container(Url),
    Program(String),
}

/// Keeps an issuer's credentials until shortly before they expire.
pub struct Sessions {
    issuer: Issuer,
    current: Mutex<Option<(Arc<AwsCredential>, Option<SystemTime>)>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Issued {
    access_key_id: String,
    secret_access_key: String,
    #[serde(alias = "SessionToken")]
    token: Option<String>,
    expiration: Option<String>,
}

impl Issuer {
    /// The agent that the variables of ECS or EKS name, if any.
    pub fn of_container() -> Result<Option<Self>, StoreError> {
        let relative = variable("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI");
        let relative = relative.map(|path| format!("http://{}{path}", AGENTS[0]));
        let Some(url) = relative.or_else(|| variable("AWS_CONTAINER_CREDENTIALS_FULL_URI")) else {
            return Ok(None);
        };
        let url = Url::parse(&url).ok().filter(is_agent).ok_or_else(|| {
            StoreError::permanent("AWS_CONTAINER_CREDENTIALS_FULL_URI must be an http URL of loopback, or of the agent of ECS or EKS")
        });
        url.map(|url| Some(Self::Container(url)))
    }

    pub fn into_sessions(self) -> Arc<Sessions> {
        Arc::new(Sessions { issuer: self, current: Mutex::default() })
    }

    async fn issue(&self) -> Result<Issued, StoreError> {
        let answer = match self {
            Self::Container(url) => {
                ask_agent(url).await.map_err(|it| it.context("the container's credentials"))?
            }
            Self::Program(line) => {
                run(line).await.map_err(|it| it.context("credential_process"))?
            }
        };
        // The parser's own message could quote a secret.
        let issued = serde_json::from_slice(&answer).ok().filter(|it: &Issued| {
            is_header_text(&it.access_key_id) && it.token.as_deref().is_none_or(is_header_text)
        });
        issued.ok_or_else(|| StoreError::permanent("what was issued are no AWS credentials"))
    }
}

fn is_agent(url: &Url) -> bool {
    url.scheme() == "http" && (is_loopback(url) || AGENTS.contains(&bare_host(url)))
}

async fn ask_agent(url: &Url) -> Result<Vec<u8>, StoreError> {
    let token = match variable("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE") {
        Some(file) => {
            let read = move || narfs_types::text::read_bytes(std::fs::File::open(file)?, 1);
            Some(tokio::task::spawn_blocking(read).await??.trim_ascii().to_vec())
        }
        None => variable("AWS_CONTAINER_AUTHORIZATION_TOKEN").map(String::into_bytes),
    };
    let request = direct_client()?.get(url.clone());
    let request = token.into_iter().fold(request, |it, token| it.header("authorization", token));
    let mut response =
        request.send().await.and_then(|it| it.error_for_status()).map_err(network_error)?;
    let mut answer = Vec::new();
    while answer.len() < MAX_ANSWER_LEN
        && let Some(chunk) = response.chunk().await.map_err(network_error)?
    {
        answer.extend(chunk);
    }
    Ok(answer)
}

async fn run(line: &str) -> Result<Vec<u8>, StoreError> {
    let mut command = tokio::process::Command::new("sh");
    let output =
        command.args(["-c", line]).stdin(Stdio::null()).kill_on_drop(true).output().await?;
    let words = narfs_types::text::plain_line(&output.stderr);
    let failure = StoreError::permanent(format_args!("{}: {words}", output.status));
    output.status.success().then_some(output.stdout).ok_or(failure)
}

#[async_trait]
impl CredentialProvider for Sessions {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        let mut current = self.current.lock().await;
        let is_good =
            |end: &Option<_>| end.is_none_or(|end| SystemTime::now() + RENEWAL_MARGIN < end);
        if let Some((credential, _)) = current.as_ref().filter(|(_, end)| is_good(end)) {
            return Ok(credential.clone());
        }
        let issued = self.issuer.issue().await;
        let Issued { access_key_id: key_id, secret_access_key: secret_key, token, expiration } =
            issued.map_err(|error| object_store::Error::Generic {
                store: "S3",
                source: error.into(),
            })?;
        // With an end that cannot be read, the credentials last until they are refused.
        let end = expiration
            .and_then(|it| humantime::parse_rfc3339_weak(&it.replace("+00:00", "Z")).ok());
        Ok(current.insert((Arc::new(AwsCredential { key_id, secret_key, token }), end)).0.clone())
    }
}

impl std::fmt::Debug for Sessions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Sessions")
    }
}
