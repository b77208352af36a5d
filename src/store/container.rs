//! What a format must tell about its groups and arrays.

use super::array::{Array, Header};
use super::attributes::Attributes;
use crate::error::Result;

/// Paths lead through groups, as in `atmosphere/clc`; the root is empty.
pub(super) trait Container: Send + Sync {
    fn attrs(&self, group: &str) -> Result<Option<Attributes>>;
    /// The paths of all arrays in and below a group, unless they cannot be listed.
    fn paths(&self, group: &str) -> Result<Option<Vec<String>>>;
    fn header(&self, path: &str) -> Result<Option<Header>>;
    fn array(&self, path: &str) -> Result<Option<Array>>;

    /// Whether all headers are at hand without further requests.
    fn is_catalogued(&self) -> bool {
        true
    }

    /// A warning if an array has changed since the list of arrays was written.
    fn staleness(&self, _path: &str) -> Option<String> {
        None
    }
}

pub(super) fn join(group: &str, name: &str) -> String {
    format!("{group}/{name}").trim_matches('/').to_owned()
}
