//! Finds the messages in one file, without reading their values.

use bytes::Bytes;

use super::octets::Octets;
use super::sections::{Flaw, Message, Window, walk};
use super::unpack::unpack;

/// So much may stand before a message, such as the heading of a bulletin.
const MOST_BETWEEN: u64 = 256;
/// Zeros may fill up a block of this size. More of them are the room for what is still to come.
const MOST_PADDING: u64 = 4096;

#[derive(Default)]
pub(super) struct Scan {
    pub messages: Vec<Message>,
    pub is_cut_short: bool,
    pub has_edition_1: bool,
}

/// Where the first message begins, and its edition.
fn find_start(bytes: &[u8]) -> Option<(u64, u8)> {
    let is_start = |start: &[u8]| start.starts_with(b"GRIB") && matches!(start[7], 1 | 2);
    bytes.windows(8).position(is_start).map(|at| (at as u64, bytes[at + 7]))
}

/// Whether a file that begins so holds GRIB.
pub(in crate::store) fn is_grib(start: &[u8]) -> bool {
    let is_other =
        [&b"CDF"[..], b"\x89HDF", b"PK", b"BZh"].iter().any(|own| start.starts_with(own));
    !is_other && find_start(&start[..start.len().min(MOST_BETWEEN as usize)]).is_some()
}

/// The first bytes of a file, enough for [`is_grib`].
pub(super) fn start_of(file: &mut Window) -> Result<Bytes, Flaw> {
    file.at(0, file.size.min(MOST_BETWEEN))
}

/// The next message from `at` on, with its edition.
fn next_message(file: &mut Window, mut at: u64) -> Result<Option<(u64, u8)>, Flaw> {
    let limit = at + MOST_PADDING;
    while at < file.size {
        let bytes = file.at(at, MOST_BETWEEN.min(file.size - at))?;
        if let Some((offset, edition)) = find_start(&bytes) {
            return Ok(Some((at + offset, edition)));
        }
        let n_zeros = bytes.iter().take_while(|&&byte| byte == 0).count() as u64;
        let is_last = at + bytes.len() as u64 == file.size;
        let begins = |len: usize| {
            let last = &bytes[bytes.len().saturating_sub(len)..];
            last.iter().zip(b"GRIB").all(|(found, wanted)| found == wanted)
        };
        if at >= limit || (is_last && (1..8).any(begins)) {
            return Err(Flaw::CutShort);
        } else if is_last {
            break;
        } else if n_zeros == 0 {
            return Err(format!("no message begins at byte {at}").into());
        }
        at += n_zeros;
    }
    Ok(None)
}

fn scan_into(file: &mut Window, scan: &mut Scan) -> Result<(), Flaw> {
    let mut at = 0;
    while let Some((offset, edition)) = next_message(file, at)? {
        if edition == 2 {
            at = walk(file, offset, &mut scan.messages).map_err(|flaw| match flaw {
                Flaw::Damaged(cause) => format!("in the message at byte {offset}, {cause}").into(),
                other => other,
            })?;
            continue;
        }
        scan.has_edition_1 = true;
        at = offset + Octets(&file.at(offset, 8)?).unsigned(5, 3)?.max(8);
        // Lengths over 8 MiB are coded in a way of their own.
        if file.at(at - 4, 4)? != b"7777"[..] {
            return Err(Flaw::CutShort);
        }
    }
    Ok(())
}

/// Never fails with [`Flaw::CutShort`].
pub(super) fn scan(file: &mut Window) -> Result<Scan, Flaw> {
    let mut scan = Scan::default();
    match scan_into(file, &mut scan) {
        Err(Flaw::CutShort) => scan.is_cut_short = true,
        other => other?,
    }
    Ok(scan)
}

/// A message's sections 5, 6 and 7 from the bytes of its file.
pub(super) fn packed_in(file: &Bytes, message: &Message) -> Option<Bytes> {
    let stretches = message.packed.as_ref()?.stretches().into_iter();
    let stretches = stretches.map(|own| {
        (own.end <= file.len() as u64).then(|| file.slice(own.start as usize..own.end as usize))
    });
    Some(concatenated(stretches.collect::<Option<_>>()?))
}

pub(super) fn concatenated(mut pieces: Vec<Bytes>) -> Bytes {
    if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() }
}

/// The values of all fields of up to `most_cells` in a file, for tests and the fuzzer.
pub(crate) fn read_all(bytes: &[u8], most_cells: usize) -> Result<Vec<Vec<f32>>, String> {
    let bytes = Bytes::copy_from_slice(bytes);
    let scan = scan(&mut Window::of(bytes.clone())).map_err(|flaw| format!("{flaw:?}"))?;
    let values = |message: &Message| {
        let n_cells = message.heading.grid.map_err(|why| why.to_string())?.n_cells();
        let packed = packed_in(&bytes, message).filter(|_| !scan.is_cut_short);
        let packed = packed.filter(|_| n_cells <= most_cells).ok_or("cut short or too large")?;
        unpack(&packed, n_cells)
    };
    scan.messages.iter().map(values).collect()
}
