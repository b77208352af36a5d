//! Reads the numbers in a section.

use chrono::NaiveDate;

/// A section, whose octets count from 1 as in WMO's tables.
#[derive(Clone, Copy)]
pub(super) struct Octets<'a>(pub &'a [u8]);

impl Octets<'_> {
    pub fn unsigned(self, first: usize, len: usize) -> Result<u64, String> {
        let octets = self.0.get(first - 1..first - 1 + len).ok_or_else(|| {
            format!("section {} is too short for its template", self.0.get(4).unwrap_or(&0))
        })?;
        Ok(octets.iter().fold(0, |all, &octet| all << 8 | u64::from(octet)))
    }

    pub fn code(self, at: usize) -> Result<u8, String> {
        self.unsigned(at, 1).map(|code| code as u8)
    }

    /// As sign and magnitude.
    pub fn signed(self, first: usize, len: usize) -> Result<i64, String> {
        let (bits, sign): (_, i64) = (self.unsigned(first, len)? as i64, 1 << (8 * len - 1));
        Ok(if bits & sign == 0 { bits } else { -(bits ^ sign) })
    }

    /// A scale factor and the value after it, unless that is missing.
    pub fn scaled(self, first: usize) -> Result<Option<f64>, String> {
        let factor: i64 = if self.code(first)? == u8::MAX { 0 } else { self.signed(first, 1)? };
        let value = self.signed(first + 1, 4)? as f64;
        let power = 10f64.powi(factor.abs() as i32);
        let is_missing = self.unsigned(first + 1, 4)? == u64::from(u32::MAX);
        Ok((!is_missing).then_some(if factor < 0 { value * power } else { value / power } + 0.0))
    }

    /// In seconds since 1970.
    pub fn date(self, first: usize) -> Result<i64, String> {
        let field = |number: usize| self.code(first + 1 + number).map(u32::from);
        let day = NaiveDate::from_ymd_opt(self.unsigned(first, 2)? as i32, field(1)?, field(2)?);
        let (hour, minute, second) = (field(3)?, field(4)?, field(5)?);
        let date = day.and_then(|day| day.and_hms_opt(hour, minute, second));
        date.map(|date| date.and_utc().timestamp()).ok_or_else(|| "a date is invalid".to_owned())
    }
}
