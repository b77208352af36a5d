//! One bucket or web server: setting it up, and making requests of it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use object_store::multipart::MultipartStore;
use object_store::{Error as Fault, HeaderValue, ObjectStore, RetryConfig};

use super::credentials::{Built, Connector};
use super::faults::{is_passing, redact};
use super::pool::Pool;
use crate::control::Control;
use crate::error::{Result, invalid};

/// The inner error is the server's last word.
pub(super) type Answer<T> = Result<Result<T, Fault>>;

/// One bucket or server with its credentials. It holds no thread or connection of its own.
pub(in crate::store::backend) struct Client {
    pub(super) store: Arc<dyn ObjectStore>,
    pub(super) parts: Option<Arc<dyn MultipartStore>>,
    pub(super) pool: Arc<Pool>,
    pub(super) scheme: &'static str,
    pub(super) endpoint: String,
    pub(super) secrets: Vec<String>,
    pub(super) wants_bare_tags: AtomicBool,
}

impl Client {
    pub(super) fn connect(
        scheme: &'static str,
        host: &str,
        login: &str,
        query: &str,
        pool: &Arc<Pool>,
    ) -> Result<Self> {
        let connector = Connector {
            options: &pool.options,
            pool,
            // `Self::request` retries instead, which also covers bodies that break off.
            retry: RetryConfig { max_retries: 0, ..RetryConfig::default() },
            secrets: vec![query.to_owned(), login.to_owned()].into(),
            endpoint: String::new().into(),
        };
        let built = match scheme {
            "s3" => connector.s3(host)?,
            "gs" => connector.google(host)?,
            "az" => connector.azure(host)?,
            _ => web(&connector, &format!("{scheme}://{host}/"), login, query)?,
        };
        let (secrets, endpoint) = (connector.secrets.take(), connector.endpoint.take());
        let (store, parts) = built.map_err(|fault| invalid!("{}", redact(&fault, &secrets)))?;
        let pool = pool.clone();
        Ok(Self { store, parts, pool, scheme, endpoint, secrets, wants_bare_tags: false.into() })
    }

    /// Makes a request, again after passing faults.
    pub(super) fn request<T, F>(&self, control: &Control, send: impl Fn() -> F) -> Answer<T>
    where
        F: Future<Output = Result<T, Fault>>,
    {
        let attempts = async {
            let (mut first_fault, mut pause) = (None, Duration::from_millis(50));
            loop {
                let answer = send().await;
                if !answer.as_ref().is_err_and(is_passing)
                    || first_fault.get_or_insert_with(Instant::now).elapsed() + pause
                        > self.pool.patience()
                {
                    return answer;
                }
                tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
                pause = (pause * 2).min(Duration::from_secs(4));
            }
        };
        self.pool.runtime.block_on(async {
            let mut attempts = std::pin::pin!(attempts);
            loop {
                control.check()?;
                if let Ok(answer) =
                    tokio::time::timeout(Duration::from_millis(100), &mut attempts).await
                {
                    return Ok(answer);
                }
            }
        })
    }
}

fn web(connector: &Connector, root: &str, login: &str, query: &str) -> Result<Built> {
    let mut transport = connector.pool.transport(connector.options.ca_bundle())?;
    let basic =
        BASE64_STANDARD.encode(percent_encoding::percent_decode_str(login).collect::<Vec<u8>>());
    if let (false, Ok(value)) = (login.is_empty(), HeaderValue::from_str(&format!("Basic {basic}")))
    {
        transport.login = Some(value);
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
    Ok(builder.with_http_connector(transport).build().map(|store| (Arc::new(store) as _, None)))
}
