//! What all locations with one set of options share: threads, connections and trusted CAs.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use object_store::{Certificate, ClientOptions};
use parking_lot::Mutex;

use super::options::StorageOptions;
use super::transport::Transport;
use crate::error::{Error, Result, invalid};
use crate::resources::{Cache, Charged};
use crate::store::backend::interface::Object;

pub(in crate::store::backend) struct Pool {
    pub(super) options: StorageOptions,
    pub(super) runtime: tokio::runtime::Runtime,
    /// The latest objects that could only be had whole, by their URL.
    pub(super) whole_objects: Cache<String, Charged<Option<Object>>>,
    /// By the CA bundle that they trust.
    connections: Mutex<HashMap<Option<String>, HttpClient>>,
    uploads: Arc<AtomicU32>,
}

impl Pool {
    pub fn new(options: &StorageOptions) -> Result<Self> {
        // This fails only if the program has chosen a provider already, which serves as well.
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds quickly")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let workers =
            std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(8));
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(workers)
            .enable_all()
            .build();
        Ok(Self {
            options: options.clone(),
            runtime: runtime.map_err(|error| Error::storage("start", "network threads", error))?,
            whole_objects: Cache::new(4),
            connections: Mutex::default(),
            uploads: Arc::default(),
        })
    }

    /// How long a passing fault is retried.
    pub(super) fn patience(&self) -> Duration {
        Duration::from_secs_f64(self.options.retry_seconds())
    }

    pub(super) fn silence(&self) -> Duration {
        self.patience().max(Duration::from_secs(1))
    }

    /// Trusts the CAs in a bundle alone, as the AWS tools do, or else those of the system.
    pub(super) fn settings(&self, ca_bundle: Option<&str>) -> Result<ClientOptions> {
        let settings = ClientOptions::new().with_allow_http(true).with_timeout_disabled();
        let settings = settings.with_connect_timeout(self.silence());
        let Some(path) = ca_bundle else { return Ok(settings) };
        let unusable = |cause: &dyn std::fmt::Display| {
            invalid!(
                "cannot use the CA bundle {path} ({cause}); \
                 AWS_CA_BUNDLE and ca_bundle must name a PEM file of certificates"
            )
        };
        let pem = std::fs::read(path).map_err(|error| unusable(&error))?;
        let roots = Certificate::from_pem_bundle(&pem).ok().filter(|roots| !roots.is_empty());
        let roots = roots.ok_or_else(|| unusable(&"it holds none"))?;
        let settings = settings.with_no_system_certificates(true);
        Ok(roots.into_iter().fold(settings, ClientOptions::with_root_certificate))
    }

    pub(super) fn transport(&self, ca_bundle: Option<&str>) -> Result<Transport> {
        let (mut connections, name) = (self.connections.lock(), ca_bundle.map(str::to_owned));
        if !connections.contains_key(&name) {
            let settings = self.settings(ca_bundle)?;
            let connect = |settings| ReqwestConnector::default().connect(&settings);
            // On a system without CAs plain HTTP works, and HTTPS fails at the certificate.
            let http = connect(settings.clone())
                .or_else(|_| connect(settings.with_no_system_certificates(true)))
                .map_err(|fault| invalid!("cannot set up TLS ({fault}); check the CA bundle"))?;
            connections.insert(name.clone(), http);
        }
        let (http, uploads) = (connections[&name].clone(), self.uploads.clone());
        Ok(Transport { http, silence: self.silence(), uploads, login: None })
    }
}
