//! Finds the endpoint and the credentials for a bucket.
//!
//! Left to itself, `object_store` asks the cloud's instance-metadata address whenever it finds no
//! credentials. So every client here gets explicit credentials, or an empty one and no signing,
//! unless the user set `instance_credentials`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as S3Key, resolve_bucket_region};
use object_store::azure::{AzureConfigKey, AzureCredential, MicrosoftAzureBuilder};
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::multipart::MultipartStore;
use object_store::{ObjectStore, RetryConfig, StaticCredentialProvider};

use super::options::{StorageOptions, truth};
use super::pool::Pool;
use crate::error::{Result, invalid, require};

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn in_home(path: &str) -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(path))
}

/// A store, and the same again if it takes uploads in parts.
pub(super) type Built =
    object_store::Result<(Arc<dyn ObjectStore>, Option<Arc<dyn MultipartStore>>)>;

fn built(store: object_store::Result<impl ObjectStore + MultipartStore>) -> Built {
    let store = Arc::new(store?);
    Ok((store.clone(), Some(store)))
}

/// Builds one client, and remembers what errors must not show.
pub(super) struct Connector<'a> {
    pub options: &'a StorageOptions,
    pub pool: &'a Pool,
    pub retry: RetryConfig,
    pub secrets: RefCell<Vec<String>>,
    pub endpoint: RefCell<String>,
}

impl Connector<'_> {
    fn setting(&self, key: &str, variables: &[&str]) -> Option<String> {
        self.options
            .0
            .get(key)
            .cloned()
            .or_else(|| variables.iter().find_map(|name| variable(name)))
    }

    fn flag(&self, key: &str, variables: &[&str]) -> bool {
        self.setting(key, variables).and_then(|value| truth(&value)) == Some(true)
    }

    fn secret(&self, value: String) -> String {
        self.secrets.borrow_mut().push(value.clone());
        value
    }

    fn use_endpoint(&self, endpoint: &str) -> Result<String> {
        let plain = |url: url::Url| {
            url.scheme().starts_with("http") && url.password().is_none() && url.query().is_none()
        };
        require!(
            url::Url::parse(endpoint).is_ok_and(plain),
            "the endpoint must be a URL such as https://host:port, without a password or a query"
        );
        self.endpoint.replace(endpoint.trim_end_matches('/').to_owned());
        Ok(self.endpoint.borrow().clone())
    }

    pub fn s3(&self, bucket: &str) -> Result<Built> {
        let profile = aws_profile(
            self.setting("profile", &["AWS_PROFILE", "AWS_DEFAULT_PROFILE"]).as_deref(),
        )?;
        // A profile named for this store outranks the environment, which may serve another.
        let own_profile = self.options.0.contains_key("profile");
        let setting = |key, variables, name: &str| {
            let from_profile = || profile.get(name).cloned();
            let own = self.setting(key, &[]).or_else(|| from_profile().filter(|_| own_profile));
            own.or_else(|| self.setting(key, variables)).or_else(from_profile)
        };
        let mut s3 = AmazonS3Builder::new().with_bucket_name(bucket);
        s3 = s3.with_retry(self.retry.clone());
        // Bulk deletion is missing from several S3 look-alikes.
        s3 = s3.with_config(S3Key::DisableBulkDelete, "true");
        let endpoint = setting(
            "endpoint",
            &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"],
            "endpoint_url",
        );
        let is_plain = endpoint.as_ref().is_some_and(|url| url.starts_with("http://"));
        let ca_bundle = setting("ca_bundle", &["AWS_CA_BUNDLE"], "ca_bundle").filter(|_| !is_plain);
        s3 = s3.with_http_connector(self.pool.transport(ca_bundle.as_deref())?);
        // AWS tells anyone a bucket's region, so a public bucket needs no set-up.
        let ask = || {
            let settings = self.pool.settings(ca_bundle.as_deref()).ok()?;
            let settings = settings.with_timeout(self.pool.silence());
            self.pool.runtime.block_on(resolve_bucket_region(bucket, &settings)).ok()
        };
        let region = setting("region", &["AWS_REGION", "AWS_DEFAULT_REGION"], "region");
        if let Some(region) = region.or_else(|| endpoint.is_none().then(ask).flatten()) {
            s3 = s3.with_region(region);
        }
        if let Some(url) = endpoint {
            s3 = s3.with_endpoint(self.use_endpoint(&url)?);
        }
        if let Some(payer) = variable("AWS_REQUEST_PAYER") {
            s3 = s3.with_config(S3Key::RequestPayer, payer);
        }

        // The three parts of a key come from one place, never mixed.
        let parts = ["access_key_id", "secret_access_key", "session_token"];
        let keys = [
            parts.map(|part| self.setting(part, &[])),
            parts.map(|part| {
                variable(&format!("AWS_{}", part.to_uppercase())).filter(|_| !own_profile)
            }),
            parts.map(|part| profile.get(&format!("aws_{part}")).cloned()),
        ];
        let key = keys.into_iter().find(|[id, secret, _]| id.is_some() || secret.is_some());
        let web_identity = variable("AWS_WEB_IDENTITY_TOKEN_FILE").zip(variable("AWS_ROLE_ARN"));
        let unsigned = |s3: AmazonS3Builder| {
            s3.with_access_key_id("").with_secret_access_key("").with_skip_signature(true)
        };
        s3 = if self.flag("anonymous", &["AWS_NO_SIGN_REQUEST", "AWS_SKIP_SIGNATURE"]) {
            unsigned(s3)
        } else if self.flag("instance_credentials", &[]) {
            let container = [
                (S3Key::ContainerCredentialsRelativeUri, "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"),
                (S3Key::ContainerCredentialsFullUri, "AWS_CONTAINER_CREDENTIALS_FULL_URI"),
                (S3Key::ContainerAuthorizationTokenFile, "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
            ];
            let set = container.into_iter().filter_map(|(key, name)| Some((key, variable(name)?)));
            set.fold(s3, |s3, (key, value)| s3.with_config(key, value))
        } else if let Some(key) = key {
            let [Some(id), Some(secret), token] =
                key.map(|part| part.map(|part| self.secret(part)))
            else {
                return Err(invalid!(
                    "an S3 key needs both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY; \
                     set both or neither"
                ));
            };
            token.into_iter().fold(
                s3.with_access_key_id(id).with_secret_access_key(secret),
                AmazonS3Builder::with_token,
            )
        } else if let Some((file, role)) = web_identity {
            s3.with_config(S3Key::WebIdentityTokenFile, file).with_config(S3Key::RoleArn, role)
        } else {
            require!(
                !["role_arn", "sso_session", "sso_start_url", "credential_process"]
                    .iter()
                    .any(|&key| profile.contains_key(key)),
                "the AWS profile gets its keys from a role, SSO or a program, \
                 which Cubulus cannot do; run \
                 `eval \"$(aws configure export-credentials --format env)\"` first, \
                 or set the storage option anonymous=true"
            );
            unsigned(s3)
        };
        Ok(built(s3.build()))
    }

    pub fn google(&self, bucket: &str) -> Result<Built> {
        let mut google = GoogleCloudStorageBuilder::new().with_bucket_name(bucket);
        let transport = self.pool.transport(self.options.ca_bundle())?;
        google = google.with_http_connector(transport).with_retry(self.retry.clone());
        let emulator = variable("STORAGE_EMULATOR_HOST")
            .map(|host| if host.contains("://") { host } else { format!("http://{host}") });
        if let Some(url) = self.setting("endpoint", &["GOOGLE_BASE_URL"]).or(emulator) {
            google = google.with_base_url(&self.use_endpoint(&url)?);
        }
        let login = in_home(".config/gcloud/application_default_credentials.json")
            .filter(|path| path.exists());
        let login = variable("GOOGLE_APPLICATION_CREDENTIALS")
            .or(login.map(|path| path.display().to_string()));
        let unsigned = |google: GoogleCloudStorageBuilder| {
            google.with_bearer_token("").with_skip_signature(true)
        };
        google = if self.flag("anonymous", &["GOOGLE_SKIP_SIGNATURE"]) {
            unsigned(google)
        } else if self.flag("instance_credentials", &[]) {
            google
        } else if let Some(path) = self
            .setting("service_account", &["GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_PATH"])
        {
            google.with_service_account_path(path)
        } else if let Some(key) = variable("GOOGLE_SERVICE_ACCOUNT_KEY") {
            google.with_service_account_key(self.secret(key))
        } else if let Some(path) = login {
            google.with_application_credentials(path)
        } else {
            unsigned(google)
        };
        Ok(built(google.build()))
    }

    pub fn azure(&self, container: &str) -> Result<Built> {
        let connection = self
            .setting("connection_string", &["AZURE_STORAGE_CONNECTION_STRING"])
            .unwrap_or_default();
        let own_connection = self.options.0.contains_key("connection_string");
        let setting = |key, variables: &[&str], name: &str| {
            let listed = connection
                .split(';')
                .find_map(|pair| pair.trim().strip_prefix(name)?.strip_prefix('='));
            self.setting(key, if own_connection { &[] } else { variables })
                .or(listed.map(str::to_owned))
        };
        let account = setting(
            "account_name",
            &["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT"],
            "AccountName",
        );
        let account = account.ok_or_else(|| {
            invalid!(
                "az:// needs an account: set AZURE_STORAGE_ACCOUNT_NAME \
                 or the storage option account_name"
            )
        })?;
        self.endpoint.replace(account.clone());
        let national = setting("endpoint", &[], "EndpointSuffix")
            .map(|suffix| format!("https://{account}.blob.{suffix}"));
        let mut azure =
            MicrosoftAzureBuilder::new().with_account(account).with_container_name(container);
        let transport = self.pool.transport(self.options.ca_bundle())?;
        azure = azure.with_http_connector(transport).with_retry(self.retry.clone());
        if let Some(url) =
            setting("endpoint", &["AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"], "BlobEndpoint")
                .or(national)
        {
            azure = azure.with_endpoint(self.use_endpoint(&url)?);
        }
        let key = setting(
            "account_key",
            &["AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_ACCESS_KEY", "AZURE_STORAGE_KEY"],
            "AccountKey",
        );
        let token = setting(
            "sas_token",
            &["AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY"],
            "SharedAccessSignature",
        );
        let unsigned = |azure: MicrosoftAzureBuilder| {
            let nothing = StaticCredentialProvider::new(AzureCredential::SASToken(Vec::new()));
            azure.with_credentials(Arc::new(nothing)).with_skip_signature(true)
        };
        // Naming the type of credential rules out the fall-back to instance metadata.
        azure = if self.flag("anonymous", &["AZURE_SKIP_SIGNATURE"]) {
            unsigned(azure)
        } else if self.flag("instance_credentials", &[]) {
            azure.with_credential_type("managed_identity")
        } else if let Some(key) = key.filter(|_| !self.options.0.contains_key("sas_token")) {
            azure.with_credential_type("access_key").with_access_key(self.secret(key))
        } else if let Some(token) = token {
            azure
                .with_credential_type("sas_token")
                .with_config(AzureConfigKey::SasKey, self.secret(token))
        } else if let [Some(id), Some(secret), Some(tenant)] =
            ["AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET", "AZURE_TENANT_ID"].map(variable)
        {
            azure.with_credential_type("client_secret").with_client_secret_authorization(
                id,
                self.secret(secret),
                tenant,
            )
        } else {
            unsigned(azure)
        };
        Ok(built(azure.build()))
    }
}

/// One profile's settings from the AWS config and credentials files.
fn aws_profile(named: Option<&str>) -> Result<BTreeMap<String, String>> {
    let mut sections = BTreeMap::<String, BTreeMap<String, String>>::new();
    for (file, usual) in
        [("AWS_CONFIG_FILE", ".aws/config"), ("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials")]
    {
        let path = variable(file).map(PathBuf::from).or_else(|| in_home(usual));
        let bytes = path.and_then(|path| std::fs::read(path).ok()).unwrap_or_default();
        let (mut section, mut service) = (String::new(), None);
        for line in String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').lines() {
            if let Some((name, _)) =
                line.trim().strip_prefix('[').and_then(|rest| rest.split_once(']'))
            {
                (section, service) =
                    (name.trim().trim_start_matches("profile ").trim().to_owned(), None);
                sections.entry(section.clone()).or_default();
            } else if let Some((key, value)) =
                line.split_once('=').map(|(key, value)| (key.trim().to_lowercase(), value.trim()))
            {
                // A key without a value names the service that the indented lines after it are for.
                if value.is_empty() || !line.starts_with([' ', '\t']) {
                    service = value.is_empty().then(|| key.clone());
                }
                if !value.is_empty() && service.as_ref().is_none_or(|service| service == "s3") {
                    sections.entry(section.clone()).or_default().insert(key, value.to_owned());
                }
            }
        }
    }
    let name = named.unwrap_or("default");
    require!(
        name == "default" || sections.contains_key(name),
        "the AWS profile `{name}` is in neither ~/.aws/config nor ~/.aws/credentials"
    );
    let mut profile = sections.remove(name).unwrap_or_default();
    let services =
        profile.get("services").and_then(|name| sections.remove(&format!("services {name}")));
    profile.extend(services.into_iter().flatten());
    Ok(profile)
}
