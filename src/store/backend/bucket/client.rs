//! Sets up the connection to a bucket or a web server.

use std::collections::VecDeque;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use object_store::path::Path as Key;
use object_store::{
    ClientOptions, Error as Fault, HeaderMap, HeaderValue, ObjectStore, RetryConfig,
};
use parking_lot::Mutex;

use super::credentials::Connector;
use super::faults::redact;
use super::options::StorageOptions;
use crate::error::{Error, Result, invalid};
use crate::store::backend::interface::Object;

/// A connection to one bucket or server.
pub(in crate::store::backend) struct Client {
    pub(super) store: Box<dyn ObjectStore>,
    pub(super) runtime: tokio::runtime::Runtime,
    pub(super) scheme: &'static str,
    pub(super) endpoint: String,
    pub(super) secrets: Vec<String>,
    pub(super) patience: Duration,
    pub(super) ignores_ranges: AtomicBool,
    pub(super) whole_objects: Mutex<VecDeque<(Key, Object)>>,
}

impl Client {
    pub(super) fn connect(
        scheme: &'static str,
        host: &str,
        login: &str,
        query: &str,
        options: &StorageOptions,
    ) -> Result<Self> {
        // This fails only if the program has chosen a provider already, which serves as well.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let patience = Duration::from_secs_f64(options.retry_seconds());
        let silence = patience.max(Duration::from_secs(1));
        let client = ClientOptions::new().with_allow_http(true).with_timeout_disabled();
        let workers =
            std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(8));
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(workers)
            .enable_all()
            .build();
        let runtime = runtime.map_err(|error| Error::storage("connect to", host, error))?;
        let connector = Connector {
            options,
            client: client.with_connect_timeout(silence).with_read_timeout(silence),
            // `Remote::request` retries instead, which also covers bodies that break off.
            retry: RetryConfig { max_retries: 0, ..RetryConfig::default() },
            secrets: vec![query.to_owned(), login.to_owned()].into(),
            endpoint: String::new().into(),
        };
        let built = match scheme {
            "s3" => connector.s3(host, &runtime)?,
            "gs" => connector.google(host)?,
            "az" => connector.azure(host)?,
            _ => web(&connector, &format!("{scheme}://{host}/"), login, query),
        };
        let secrets = connector.secrets.take();
        let store = built.map_err(|fault| invalid!("{}", redact(&fault, &secrets)))?;
        let endpoint = connector.endpoint.take();
        Ok(Self {
            store,
            runtime,
            scheme,
            endpoint,
            secrets,
            patience,
            ignores_ranges: false.into(),
            whole_objects: Mutex::default(),
        })
    }

    pub(super) fn silence(&self) -> Duration {
        self.patience.max(Duration::from_secs(1))
    }
}

fn web(
    connector: &Connector,
    root: &str,
    login: &str,
    query: &str,
) -> Result<Box<dyn ObjectStore>, Fault> {
    let mut headers = HeaderMap::new();
    let basic =
        BASE64_STANDARD.encode(percent_encoding::percent_decode_str(login).collect::<Vec<u8>>());
    if let (false, Ok(value)) = (login.is_empty(), HeaderValue::from_str(&format!("Basic {basic}")))
    {
        headers.insert("authorization", value);
    }
    // A server may quote a single value of the query in its complaint.
    let values = query.split('&').filter_map(|pair| pair.split_once('=')).map(|(_, value)| value);
    let decoded =
        |value| percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned();
    let values = values.flat_map(|value| [value.to_owned(), decoded(value)]);
    connector.secrets.borrow_mut().extend(values.chain([basic]));
    let url = if query.is_empty() { root.to_owned() } else { format!("{root}?{query}") };
    let builder =
        object_store::http::HttpBuilder::new().with_url(url).with_retry(connector.retry.clone());
    Ok(Box::new(
        builder
            .with_client_options(connector.client.clone().with_default_headers(headers))
            .build()?,
    ))
}
