//! What a format must tell about its groups and arrays.

use std::sync::Arc;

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

    /// A warning if an array may not be what it seems: it has changed since the list of arrays was
    /// written, or some of its pieces cannot be told yet.
    fn doubt(&self, _path: &str) -> Option<String> {
        None
    }

    /// An array among coordinates of its own, where the arrays of a group do not share theirs.
    fn view_of(&self, _path: &str) -> Result<Option<Arc<dyn Container>>> {
        Ok(None)
    }

    /// Such a view with room for more members and levels.
    fn widened(&self, _members: &[f64], _levels: &[f64]) -> Option<Arc<dyn Container>> {
        None
    }

    /// The arrays that other programs call by this name.
    fn meant_by(&self, _name: &str) -> Vec<String> {
        Vec::new()
    }

    /// What `info` says of an array besides its header.
    fn details(&self, _path: &str) -> Vec<String> {
        Vec::new()
    }
}

pub(super) fn join(group: &str, name: &str) -> String {
    format!("{group}/{name}").trim_matches('/').to_owned()
}
