//! Buckets and web servers, through `object_store`, with retries and without secrets in errors.

mod client;
mod credentials;
mod faults;
mod options;
mod pool;
mod remote;
mod transport;
mod upload;

pub(super) use client::Client;
pub use options::StorageOptions;
pub(super) use pool::Pool;
pub(super) use remote::{Remote, usual_scheme};
