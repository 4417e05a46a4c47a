//! Where a bucket is and how to log in to it, found anew whenever it refuses a request.

use std::sync::Arc;

use async_trait::async_trait;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService,
};
use object_store::{ClientOptions, RetryConfig};
use parking_lot::Mutex;
use reqwest::Url;

use super::S3Options;
use super::aws::{Profile, variable};
use super::http_client::direct_client;
use super::s3::{explain, is_name};
use crate::StoreError;

/// Each request to EC2's metadata service has one of these.
const METADATA_HEADERS: [&str; 2] =
    ["x-aws-ec2-metadata-token-ttl-seconds", "x-aws-ec2-metadata-token"];

/// Reads the AWS profile, and gives the bucket's endpoint and a builder that has credentials.
pub fn configure(s3: &S3Options) -> Result<(Url, AmazonS3Builder), StoreError> {
    let profile = Profile::load(s3.profile.as_deref())?;
    let region = s3.region.clone().or_else(|| {
        variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION")).or(profile.get("region"))
    });
    let region = region.unwrap_or_else(|| "us-east-1".into());
    if !is_name(&s3.bucket) || !is_name(&region) {
        return Err(StoreError::permanent(
            "a bucket or region may hold only letters, digits and . - _",
        ));
    }
    let endpoint = s3.endpoint.clone().or_else(|| {
        variable("AWS_ENDPOINT_URL_S3")
            .or(variable("AWS_ENDPOINT_URL"))
            .or(profile.get("endpoint_url"))
    });
    let virtual_hosted =
        s3.virtual_hosted.unwrap_or(endpoint.is_none() && !s3.bucket.contains('.'));
    let endpoint = endpoint.unwrap_or_else(|| format!("s3.{region}.amazonaws.com"));
    let (scheme, host) =
        endpoint.split_once("://").unwrap_or((s3.scheme.as_deref().unwrap_or("https"), &endpoint));
    let bucket_label = if virtual_hosted { format!("{}.", s3.bucket) } else { String::new() };
    let url = reqwest::Url::parse(&format!("{scheme}://{bucket_label}{host}")).ok();
    let url = url.filter(|url| {
        matches!(url.scheme(), "http" | "https")
            && url.username().is_empty()
            && url.password().is_none()
    });
    let url = url.ok_or_else(|| {
        StoreError::permanent("the endpoint must be an http or https URL without credentials")
    })?;
    let builder = AmazonS3Builder::new()
        .with_bucket_name(&s3.bucket)
        .with_region(region)
        .with_endpoint(url.as_str().trim_end_matches('/'))
        .with_virtual_hosted_style_request(virtual_hosted)
        .with_allow_http(true)
        .with_retry(RetryConfig { max_retries: 0, ..Default::default() });
    Ok((url, profile.log_in(builder, s3.instance_credentials)?))
}

/// A client for one region and one set of credentials.
pub struct Session {
    pub store: AmazonS3,
    stated_region: Arc<Mutex<Option<String>>>,
}

impl Session {
    /// Blocks.
    pub fn new(s3: &S3Options, client: reqwest::Client) -> Result<Self, StoreError> {
        let for_metadata = s3.instance_credentials.then(direct_client).transpose()?;
        let client = RegionWatcher { client, for_metadata, stated_region: Arc::default() };
        let stated_region = client.stated_region.clone();
        let store = configure(s3)?.1.with_http_connector(client).build().map_err(explain)?;
        Ok(Self { store, stated_region })
    }

    /// The bucket's region, if S3 has turned a request away and named it.
    pub fn stated_region(&self) -> Option<String> {
        self.stated_region.lock().clone()
    }
}

#[derive(Debug, Clone)]
struct RegionWatcher {
    client: reqwest::Client,
    /// A proxy would ask the metadata service of its own machine.
    for_metadata: Option<reqwest::Client>,
    stated_region: Arc<Mutex<Option<String>>>,
}

impl HttpConnector for RegionWatcher {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for RegionWatcher {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_for_metadata = METADATA_HEADERS.iter().any(|it| request.headers().contains_key(*it));
        let client = self.for_metadata.as_ref().filter(|_| is_for_metadata).unwrap_or(&self.client);
        let response = client.call(request).await?;
        let region = response.headers().get("x-amz-bucket-region").and_then(|it| it.to_str().ok());
        if let (301 | 307 | 400, Some(region)) =
            (response.status().as_u16(), region.filter(|it| is_name(it)))
        {
            *self.stated_region.lock() = Some(region.to_owned());
        }
        Ok(response)
    }
}
