//! Buckets and web servers, through `object_store`, with retries and without secrets in errors.

mod client;
mod credentials;
mod faults;
mod options;
mod remote;

pub(super) use client::Client;
pub use options::StorageOptions;
pub(super) use remote::Remote;
