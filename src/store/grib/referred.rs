//! An array of a reference set whose chunks are whole messages, as gribscan and kerchunk make them.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::heading::Grid;
use super::scan::{packed_in, scan};
use super::sections::{Flaw, Message, Window};
use super::unpack::unpack;
use super::variable::chunk_of;
use crate::error::{Error, Result, invalid, require};
use crate::store::array::{Array, Chunk, ChunkSource, Fetched};
use crate::store::values::{DType, Values};

const CODECS: [&str; 3] = ["gribscan.rawgrib", "rawgrib", "grib"];
/// The search for a first message gives up after so many chunks.
const MOST_ABSENT: usize = 10_000;

pub(in crate::store) struct Referred {
    /// Its chunks are the messages as they are.
    stored: Array,
    grid: Grid,
}

fn message_in(bytes: &Bytes) -> Result<Message, String> {
    let mut found = scan(&mut Window::of(bytes.clone())).map_err(|flaw| match flaw {
        Flaw::Damaged(cause) => cause,
        other => format!("{other:?}"),
    })?;
    match found.messages.len() {
        1 if !found.is_cut_short => Ok(found.messages.remove(0)),
        0 if found.has_edition_1 => Err("it is GRIB1, and Cubulus reads GRIB2".to_owned()),
        _ => Err("it is not one whole field of GRIB2".to_owned()),
    }
}

impl Referred {
    /// The document of a Zarr v2 array without its codec, if that is one for GRIB.
    pub fn without_codec(array: &Value) -> Result<Option<Value>> {
        let filters = array["filters"].as_array().into_iter().flatten();
        let stages: Vec<_> =
            filters.chain([&array["compressor"]]).filter(|s| !s.is_null()).collect();
        let [codec] = stages[..] else { return Ok(None) };
        if !CODECS.iter().any(|&id| codec["id"] == id) {
            return Ok(None);
        }
        require!(
            codec["var"] != "latitude" && codec["var"] != "longitude",
            "ecCodes would compute it from the grid of a message, which Cubulus does not"
        );
        let mut plain = array.clone();
        (plain["filters"], plain["compressor"]) = (Value::Null, Value::Null);
        Ok(Some(plain))
    }

    /// Only a message tells the grid, so the first is read.
    pub fn decoding(stored: Array) -> Result<Array> {
        let mut first = None;
        for index in stored.chunks_in(&stored.whole()).take(MOST_ABSENT) {
            if let Fetched::Encoded { bytes, .. } = stored.fetch(&index)? {
                first = Some(message_in(&bytes).map_err(|cause| stored.damaged(&index, cause))?);
                break;
            }
        }
        let first = first.ok_or_else(|| Error::damaged(&stored.place, "it has no messages"))?;
        let packing = first.packed.and_then(|packed| packed.unsupported).map_or(Ok(()), Err);
        let grid = first.heading.grid.and_then(|grid| packing.map(|()| grid));
        let grid = grid.map_err(|why| invalid!("it {why}"))?;
        require!(
            stored.chunks.last() == Some(&grid.n_cells())
                && stored.chunks.iter().product::<usize>() == grid.n_cells(),
            "its chunks {:?} are not its messages, which have {} cells; make the references again",
            stored.chunks,
            grid.n_cells()
        );
        let mut array =
            Array { dtype: DType::F32, fill: Values::of(vec![f32::NAN]), ..stored.clone() };
        let attrs = &mut array.header.attrs.map;
        // The bitmap says what is missing, and ecCodes' 9999 may be a true value.
        attrs.retain(|name, _| name != "_FillValue" && name != "missing_value");
        attrs.extend(grid.attrs().into_iter().map(|(name, value)| (name.to_owned(), value)));
        Ok(Array { source: Arc::new(Self { stored, grid }), ..array })
    }
}

impl ChunkSource for Referred {
    fn describe(&self, index: &[usize]) -> String {
        self.stored.source.describe(index)
    }

    fn fetch(&self, index: &[usize]) -> Result<Fetched> {
        self.stored.source.fetch(index)
    }

    fn version(&self, index: &[usize]) -> Result<u64> {
        self.stored.version(index)
    }

    fn decode(&self, encoded: Bytes, version: u64) -> Result<Chunk, String> {
        let message = message_in(&encoded)?;
        if message.heading.grid != Ok(self.grid) {
            return Err("it is on another grid than the first message".to_owned());
        }
        let packed = packed_in(&encoded, &message).ok_or("it is cut short")?;
        Ok(chunk_of(unpack(&packed, self.grid.n_cells())?, self.stored.dims.len(), version))
    }

    fn is_present(&self) -> Result<bool> {
        self.stored.source.is_present()
    }

    fn stored_extent(&self, axis: usize) -> Result<Option<usize>> {
        self.stored.stored_extent(axis)
    }
}
