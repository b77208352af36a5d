//! What a user may say about how to reach a bucket.

use std::collections::BTreeMap;

use crate::error::{Result, invalid, require};

const KEYS: [&str; 17] = [
    "endpoint",
    "anonymous",
    "instance_credentials",
    "trust",
    "retry_seconds",
    "ca_bundle",
    "part_bytes",
    "region",
    "profile",
    "access_key_id",
    "secret_access_key",
    "session_token",
    "service_account",
    "account_name",
    "account_key",
    "sas_token",
    "connection_string",
];

/// How to reach a bucket, where that differs from what the environment says.
///
/// ```
/// let archive = cubulus::StorageOptions::default()
///     .with("endpoint", "https://s3.example.org")?
///     .with("anonymous", "true")?;
/// # Ok::<(), cubulus::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct StorageOptions(pub(super) BTreeMap<&'static str, String>);

/// Shows no values, since they may be secret.
impl std::fmt::Debug for StorageOptions {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.debug_set().entries(self.0.keys()).finish()
    }
}

impl StorageOptions {
    /// Sets one option. `docs/cloud.md` lists them.
    ///
    /// # Errors
    /// If the key is unknown, or the value does not suit it.
    pub fn with(mut self, key: &str, value: &str) -> Result<Self> {
        let (key, value) = (key.trim().to_lowercase().replace('-', "_"), value.trim());
        let known = KEYS.into_iter().find(|&known| known == key);
        // The key is not repeated: a secret pasted in the wrong place would end up in a log.
        let key = known
            .ok_or_else(|| invalid!("unknown storage option; the keys are {}", KEYS.join(", ")))?;
        match key {
            "anonymous" | "instance_credentials" => {
                require!(truth(value).is_some(), "the storage option {key} must be true or false");
            }
            "retry_seconds" => {
                let valid =
                    value.parse().is_ok_and(|seconds: f64| (0.0..=86_400.0).contains(&seconds));
                require!(valid, "the storage option {key} must be a number from 0 to 86400");
            }
            "trust" => {
                let is_site =
                    |site: &str| site.split_once("://").is_some_and(|parts| !parts.1.is_empty());
                require!(
                    value.split(',').all(is_site),
                    "the storage option {key} must list buckets, such as s3://one,gs://two"
                );
                let all = self.0.remove(key).into_iter().chain([value.to_owned()]);
                self.0.insert(key, all.collect::<Vec<_>>().join(","));
                return Ok(self);
            }
            "part_bytes" => {
                let valid = value.parse().is_ok_and(|len: u64| (1..=4_000_000_000).contains(&len));
                require!(valid, "the storage option {key} must be a number from 1 to 4000000000");
            }
            _ => {}
        }
        self.0.insert(key, value.to_owned());
        Ok(self)
    }

    /// Where references may lead with credentials, besides their own bucket or host.
    pub(in crate::store::backend) fn trusted(&self) -> Vec<&str> {
        self.0.get("trust").into_iter().flat_map(|sites| sites.split(',')).collect()
    }

    pub(in crate::store::backend) fn without_credentials(&self) -> Self {
        let mut options = self.clone();
        options.0.insert("anonymous", "true".to_owned());
        options
    }

    pub(super) fn ca_bundle(&self) -> Option<&str> {
        self.0.get("ca_bundle").map(String::as_str)
    }

    pub(super) fn part_bytes(&self) -> usize {
        self.0.get("part_bytes").and_then(|value| value.parse().ok()).unwrap_or(256 << 20)
    }

    pub(super) fn retry_seconds(&self) -> f64 {
        self.0.get("retry_seconds").and_then(|value| value.parse().ok()).unwrap_or(20.0)
    }
}

pub(super) fn truth(text: &str) -> Option<bool> {
    match text.to_lowercase().as_str() {
        "true" | "yes" | "1" => Some(true),
        "false" | "no" | "0" => Some(false),
        _ => None,
    }
}
