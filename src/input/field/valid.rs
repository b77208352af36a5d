//! Notices values outside the range that a variable calls valid.
//!
//! To CF they are missing, but xarray keeps them, and so does Cubulus.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::Value;

use super::threshold::Threshold;
use crate::control::{Control, WarningKind};
use crate::input::cf::Decoding;
use crate::label::{Compare, Criteria};
use crate::store::Header;

pub(crate) struct ValidRange {
    /// For each limit, the test for values beyond it, and what to say of them.
    limits: Vec<(Threshold, String)>,
    value_bytes: usize,
    has_warned: AtomicBool,
}

impl ValidRange {
    pub fn new(field: &Header, decoding: &Decoding) -> Self {
        let (attrs, dtype) = (&field.attrs, decoding.dtype);
        let limit = |(name, at, compare): (&str, usize, Compare)| {
            let stated = attrs.map.get(name)?;
            let mut threshold = *attrs.numbers_among(name).get(at).filter(|at| at.is_finite())?;
            // Limits are meant to be packed like the values, but floats beside integers are not.
            let is_unpacked = stated.get(at).unwrap_or(stated).is_f64() && !dtype.is_float();
            if dtype.code().starts_with('u') && threshold < 0.0 && attrs.text("_Unsigned").is_some()
            {
                threshold += 256f64.powi(dtype.size() as i32);
            }
            let decoding = if is_unpacked { decoding.clone() } else { decoding.as_stored() };
            let shown = stated.as_str().map_or_else(|| Value::to_string(stated), str::to_owned);
            let warning = format!(
                "`{}` has values outside its {name} of {shown}, which count like any others, as in \
                 xarray; if they are missing values, mask them or name them in missing_value",
                field.name
            );
            Some((
                Threshold::new(&decoding, &Criteria { compare, ..Criteria::new(threshold) }),
                warning,
            ))
        };
        let limits = [
            ("valid_range", 0, Compare::Lt),
            ("valid_range", 1, Compare::Gt),
            ("valid_min", 0, Compare::Lt),
            ("valid_max", 0, Compare::Gt),
        ];
        let limits = limits.into_iter().filter_map(limit).collect();
        Self { limits, value_bytes: dtype.size(), has_warned: false.into() }
    }

    pub fn watch(&self, stored: &[u8], control: &Control) {
        if self.limits.is_empty() || self.has_warned.load(Relaxed) {
            return;
        }
        // Both limits are tried while a piece is in the nearest cache.
        let passed_by = |piece: &[u8]| {
            self.limits.iter().find(|(beyond, _)| {
                let mut bits = [0; 64];
                beyond.apply(piece, &mut bits[..(piece.len() / self.value_bytes).div_ceil(64)]);
                bits != [0; 64]
            })
        };
        if let Some((_, warning)) = stored.chunks(64 * 64 * self.value_bytes).find_map(passed_by) {
            self.has_warned.store(true, Relaxed);
            control.warn(WarningKind::Input, warning);
        }
    }
}
