//! The checksums of numcodecs that `zarrs` lacks or gets wrong.

use std::borrow::Cow;

use serde_json::Value;

#[derive(Debug)]
pub(super) struct Checksum {
    compute: fn(&[u8]) -> u32,
    is_at_start: bool,
}

impl Checksum {
    pub fn parse(name: &str, settings: &Value) -> Option<Self> {
        let (compute, usual): (fn(&[u8]) -> u32, _) = match name {
            "crc32" => (libdeflater::crc32, "start"),
            "numcodecs.crc32c" => (crc32c::crc32c, "end"),
            "fletcher32" => (hdf5_reader::checksum::fletcher32, "end"),
            _ => return None,
        };
        let is_at_start = settings["location"].as_str().unwrap_or(usual) == "start";
        Some(Self { compute, is_at_start })
    }

    /// The bytes without their checksum.
    pub fn verify<'a>(&self, bytes: Cow<'a, [u8]>) -> Result<Cow<'a, [u8]>, &'static str> {
        let len = bytes.len().checked_sub(4).ok_or("it is too short for its checksum")?;
        let (sum, body) =
            if self.is_at_start { (0..4, 4..len + 4) } else { (len..len + 4, 0..len) };
        if (self.compute)(&bytes[body.clone()]).to_le_bytes() != bytes[sum] {
            return Err("the checksum is invalid");
        }
        Ok(match bytes {
            Cow::Borrowed(bytes) => bytes[body].into(),
            Cow::Owned(bytes) => bytes[body].to_vec().into(),
        })
    }
}
