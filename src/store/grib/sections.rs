//! Walks the sections of one message. Every length is checked before it is used.

use std::ops::Range;

use bytes::Bytes;

use super::heading::{Heading, Unsupported};
use super::octets::Octets;
use crate::error::Error;

/// No template that is read is longer.
const TEMPLATE_BYTES: u64 = 96;
/// Mostly the end of one message and all headers of the next.
const WINDOW_BYTES: u64 = 320;

/// Why a message could not be walked to its end.
#[derive(Debug)]
pub(super) enum Flaw {
    CutShort,
    Damaged(String),
    Unreadable(Error),
}

impl From<String> for Flaw {
    fn from(cause: String) -> Self {
        Self::Damaged(cause)
    }
}

type Fetch<'a> = &'a dyn Fn(Range<u64>) -> Result<Bytes, Error>;

/// The bytes of a file, of which a few are fetched at a time.
pub(super) struct Window<'a> {
    pub size: u64,
    fetch: Option<Fetch<'a>>,
    start: u64,
    bytes: Bytes,
}

impl<'a> Window<'a> {
    pub fn on(size: u64, fetch: Fetch<'a>) -> Self {
        Self { size, fetch: Some(fetch), start: 0, bytes: Bytes::new() }
    }

    pub fn of(bytes: Bytes) -> Self {
        Self { size: bytes.len() as u64, fetch: None, start: 0, bytes }
    }

    pub fn at(&mut self, offset: u64, len: u64) -> Result<Bytes, Flaw> {
        let end = offset.checked_add(len).filter(|&end| end <= self.size).ok_or(Flaw::CutShort)?;
        let is_held = |own: &Self| own.start <= offset && end <= own.start + own.bytes.len() as u64;
        if let Some(fetch) = self.fetch.filter(|_| !is_held(self)) {
            let wanted = offset..end.max(offset + WINDOW_BYTES).min(self.size);
            (self.start, self.bytes) = (offset, fetch(wanted).map_err(Flaw::Unreadable)?);
        }
        let held = is_held(self).then(|| (offset - self.start) as usize).ok_or(Flaw::CutShort)?;
        Ok(self.bytes.slice(held..held + len as usize))
    }
}

/// One field. GRIB lets several share a message's first sections, which hardly anyone does.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Message {
    /// Of the word `GRIB` in its file.
    pub offset: u64,
    pub heading: Heading,
    /// `None` if the file ends before its values do.
    pub packed: Option<Packed>,
}

/// Where a field's values are.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Packed {
    /// Sections 5, 6 and 7.
    pub sections: [Range<u64>; 3],
    /// Of section 5, by which most fields that differ can be told apart.
    pub checksum: u32,
    pub unsupported: Option<Unsupported>,
}

impl Packed {
    /// The stretches of the file that hold its sections, which is one unless it shares a bitmap.
    pub fn stretches(&self) -> Vec<Range<u64>> {
        let [packing, bitmap, data] = &self.sections;
        if packing.end == bitmap.start && bitmap.end == data.start {
            std::iter::once(packing.start..data.end).collect()
        } else {
            self.sections.to_vec()
        }
    }
}

/// Adds the fields of the message of edition 2 at `offset` to `found`, and returns its end.
pub(super) fn walk(file: &mut Window, offset: u64, found: &mut Vec<Message>) -> Result<u64, Flaw> {
    let indicator = file.at(offset, 16)?;
    let (discipline, len) = (indicator[6], Octets(&indicator).unsigned(9, 8)?);
    let end = offset.checked_add(len).filter(|_| (20..1 << 40).contains(&len));
    let end = end.ok_or_else(|| format!("it claims a length of {len} bytes"))?;
    let (mut at, mut last) = (offset + 16, 0);
    let (mut origin, mut grid) = (Bytes::new(), Bytes::new());
    let (mut packed, mut shared_bitmap) = (None::<Packed>, None);
    while at < end - 4 {
        let start = file.at(at, 5)?;
        let (len, number) = (Octets(&start).unsigned(1, 4)?, start[4]);
        // A download that reserves its room first leaves zeros.
        if start == [0; 5][..] {
            return Err(Flaw::CutShort);
        } else if !matches!((last, number), (1, 3) | (7, 2..=4))
            && (number != last + 1 || last == 7)
        {
            return Err(format!("section {number} follows section {last}").into());
        } else if len < 5 || len > end - 4 - at {
            return Err(format!("section {number} claims a length of {len} bytes").into());
        }
        let wanted = match number {
            2 | 7 => 5,
            6 => 6,
            _ => TEMPLATE_BYTES,
        };
        let (bytes, range) = (file.at(at, len.min(wanted))?, at..at + len);
        match (number, &mut packed) {
            (1, _) => origin = bytes,
            (3, _) => grid = bytes,
            (4, _) => {
                let heading =
                    Heading::read(discipline, [&origin, &grid, &bytes].map(|b| Octets(b)))?;
                found.push(Message { offset, heading, packed: None });
            }
            (5, _) => {
                let template = Octets(&bytes).unsigned(10, 2)? as u16;
                packed = Some(Packed {
                    sections: [range, 0..0, 0..0],
                    checksum: crc32c::crc32c(&bytes),
                    unsupported: Some(Unsupported::Packing(template))
                        .filter(|_| !matches!(template, 0 | 42)),
                });
            }
            (6, Some(packed)) => {
                packed.sections[1] = range.clone();
                match Octets(&bytes).code(6)? {
                    0 => shared_bitmap = Some(range),
                    254 => {
                        let lacking = || "it refers to a bitmap that it lacks".to_owned();
                        packed.sections[1] = shared_bitmap.clone().ok_or_else(lacking)?;
                    }
                    255 => {}
                    _ => packed.unsupported = packed.unsupported.or(Some(Unsupported::Bitmap)),
                }
            }
            (7, Some(own)) => {
                own.sections[2] = range;
                if let Some(message) = found.last_mut() {
                    message.packed = packed.take();
                }
            }
            _ => {}
        }
        (at, last) = (at + len, number);
    }
    match &file.at(end - 4, 4)?[..] {
        b"7777" if last == 7 => Ok(end),
        b"7777" => Err(format!("it ends after section {last}").into()),
        [.., 0] => Err(Flaw::CutShort),
        _ => Err("it does not end in 7777".to_owned().into()),
    }
}
