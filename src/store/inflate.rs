//! Unpacks zlib streams with libdeflate, which is over twice as fast as a streaming decoder.

use libdeflater::{DecompressionError, Decompressor};

/// No stream unpacks to more times its size.
const HIGHEST_RATIO: usize = 1040;

/// Unpacks a stream without zlib's header, which claims to hold `len` bytes.
pub(super) fn inflate_bare(packed: &[u8], len: usize) -> Result<Vec<u8>, String> {
    let len = len.min(packed.len().saturating_mul(HIGHEST_RATIO));
    super::room::check(len)?;
    let mut bytes = vec![0; len];
    let unpacked = Decompressor::new().deflate_decompress(packed, &mut bytes);
    bytes.truncate(unpacked.map_err(|_| "deflate: corrupt stream")?);
    Ok(bytes)
}

/// Makes room for `likely` bytes first, and for `most` at most.
pub(super) fn inflate(packed: &[u8], likely: usize, most: usize) -> Result<Vec<u8>, String> {
    let most = most.min(packed.len().saturating_mul(HIGHEST_RATIO));
    let mut room = likely.max(packed.len()).min(most);
    loop {
        let mut bytes = vec![0; room];
        match Decompressor::new().zlib_decompress(packed, &mut bytes) {
            Ok(len) => {
                bytes.truncate(len);
                return Ok(bytes);
            }
            Err(DecompressionError::InsufficientSpace) if room < most => room = most.min(2 * room),
            Err(DecompressionError::InsufficientSpace) => {
                return Err(format!("it unpacks to more than {most} bytes"));
            }
            Err(DecompressionError::BadData) => return Err("zlib: corrupt stream".to_owned()),
        }
    }
}
