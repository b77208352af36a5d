//! Finds the parts of a table that are lost or damaged.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;

use super::parquet;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::store::{ByteRange, Store};

/// So much is read whole in a run: a night stays short, and in time every part has its turn.
const READ_BYTES: u64 = 16 << 20;

/// Looks at the end of each part, and at all of some, which `inspect` is shown if they are sound.
pub(in crate::output) fn lost(
    store: &Store,
    mut keys: Vec<String>,
    inspect: impl Fn(&str, &Bytes) -> Result<()> + Sync,
    control: &Control,
) -> Result<BTreeSet<String>> {
    fastrand::shuffle(&mut keys);
    let room = AtomicU64::new(READ_BYTES.min(control.ledger.spare_after(0)? as u64 / 2));
    let is_sound = |key: &String| {
        let end = match store.read(key, ByteRange::Last(4)) {
            Err(Error::Damaged { .. }) => None,
            end => end?.filter(|end| end.bytes == b"PAR1"[..]),
        };
        let Some(end) = end else { return Ok(false) };
        let has_turn =
            room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(end.stamp.size)).is_ok();
        if !has_turn {
            return Ok(true);
        }
        let whole = store.get(key)?.filter(parquet::is_sound);
        whole.map_or(Ok(false), |bytes| inspect(key, &bytes).map(|()| true))
    };
    let sound = store.map(&keys, is_sound)?;
    Ok(keys
        .into_iter()
        .zip(sound)
        .filter_map(|(key, is_sound)| (!is_sound).then_some(key))
        .collect())
}
