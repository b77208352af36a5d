//! References in Parquet files, each of which holds a fixed number of an array's chunks in C order.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parquet::column::page::Page;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{ByteArray, DataType};
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};
use serde_json::{Value, json};

use super::references::{Index, Reference};
use super::{Recent, names_in};
use crate::error::{Error, Result, catching, require};
use crate::store::backend::Store;
use crate::store::json::{json_bytes, parse_json};
use crate::store::room;

const MAX_RECORD_SIZE: u64 = 1 << 24;
/// Of each array.
const KEPT_PARTS: usize = 2;
/// The rows that are decoded at a time.
const BATCH: usize = 1 << 13;

type Part = Arc<[Option<Reference>]>;

struct Chunked {
    /// The chunks along each axis.
    counts: Vec<u64>,
    parts: Recent<u64, Part>,
}

pub(super) struct Parts {
    folder: Store,
    record_size: u64,
    /// The metadata, by key.
    documents: BTreeMap<String, Bytes>,
    arrays: BTreeMap<String, Chunked>,
}

fn chunk_counts(array: &Value) -> Option<Vec<u64>> {
    let (shape, chunks) = (array["shape"].as_array()?, array["chunks"].as_array()?);
    let count = |(len, chunk): (&Value, &Value)| {
        Some(len.as_u64()?.div_ceil(chunk.as_u64().filter(|&len| len > 0)?))
    };
    // A scalar has the one chunk `0`.
    if shape.is_empty() { Some(vec![1]) } else { shape.iter().zip(chunks).map(count).collect() }
}

impl Parts {
    /// `None` if the metadata is that of a plain Zarr store.
    pub fn open(folder: &Store, metadata: &[u8]) -> Result<Option<Self>> {
        const MARK: &[u8] = b"\"record_size\"";
        if !metadata.windows(MARK.len()).any(|word| word == MARK) {
            return Ok(None);
        }
        let place = folder.describe(".zmetadata");
        let mut all = parse_json(metadata, &place)?;
        let Some(stated) = all.get("record_size") else { return Ok(None) };
        let record_size = stated.as_u64().unwrap_or(0);
        require!(
            (1..=MAX_RECORD_SIZE).contains(&record_size),
            "{place} has the record_size {stated}, not one from 1 to {MAX_RECORD_SIZE}; make the \
             references again"
        );
        let (mut documents, mut arrays) = (BTreeMap::new(), BTreeMap::new());
        for (key, document) in all["metadata"].as_object_mut().into_iter().flatten() {
            if let Value::String(text) = document {
                *document = parse_json(text.as_bytes(), &format!("`{key}` in {place}"))?;
            }
            documents.insert(key.clone(), json_bytes(document));
            if let Some((path, counts)) = key.strip_suffix("/.zarray").zip(chunk_counts(document)) {
                arrays.insert(path.to_owned(), Chunked { counts, parts: Recent::default() });
            }
        }
        documents.insert(
            ".zmetadata".to_owned(),
            json_bytes(&json!({"metadata": all["metadata"].take()})),
        );
        Ok(Some(Self { folder: folder.clone(), record_size, documents, arrays }))
    }

    /// A part without any reference is not written.
    fn part(&self, path: &str, array: &Chunked, number: u64) -> Result<Part> {
        array.parts.get(number, KEPT_PARTS, || {
            let key = format!("{path}/refs.{number}.parq");
            let Some(bytes) = self.folder.get(&key)? else { return Ok(Part::default()) };
            let damaged = |cause: String| Error::damaged(self.folder.describe(&key), cause);
            let read = || {
                read_part(bytes, self.record_size as usize)
                    .map_err(|error| damaged(error.to_string()))
            };
            catching(damaged, read)
        })
    }
}

impl Index for Parts {
    fn find(&self, key: &str) -> Result<Option<Reference>> {
        if let Some(document) = self.documents.get(key) {
            return Ok(Some(Reference::Inline(document.clone())));
        }
        let in_array = |(at, _)| self.arrays.get_key_value(&key[..at]).zip(key.get(at + 1..));
        let Some(((path, array), name)) = key.rmatch_indices('/').find_map(in_array) else {
            return Ok(None);
        };
        let next = |flat: u64, (at, &count): (&str, &u64)| {
            flat.checked_mul(count)?.checked_add(at.parse().ok().filter(|&at| at < count)?)
        };
        let Some(flat) = name.split(['.', '/']).zip(&array.counts).try_fold(0, next) else {
            return Ok(None);
        };
        let part = self.part(path, array, flat / self.record_size)?;
        Ok(part.get((flat % self.record_size) as usize).cloned().flatten())
    }

    fn list(&self, folder: &str) -> Option<Vec<String>> {
        (!self.arrays.contains_key(folder)).then(|| names_in(&self.documents, folder))
    }

    /// A run begins by looking at the end, so the last part is needed anyway.
    fn any_target(&self, folder: &str) -> Option<Arc<str>> {
        let array = self.arrays.get(folder)?;
        let n_chunks = array.counts.iter().fold(1u64, |all, &count| all.saturating_mul(count));
        let in_part = |number| {
            self.part(folder, array, number)
                .ok()?
                .iter()
                .flatten()
                .find_map(Reference::target)
                .cloned()
        };
        let last = n_chunks.saturating_sub(1) / self.record_size;
        let is_empty = self.part(folder, array, last).is_ok_and(|part| part.is_empty());
        in_part(if is_empty { 0 } else { last })
    }
}

type Parsed<T> = Result<T, ParquetError>;

fn fault(cause: impl Into<String>) -> ParquetError {
    ParquetError::General(cause.into())
}

/// The values of one column, converted, where they are not null.
fn column<T: DataType, U>(
    mut reader: ColumnReaderImpl<T>,
    n_rows: usize,
    mut convert: impl FnMut(T::T) -> Parsed<U>,
) -> Parsed<Vec<Option<U>>> {
    let mut rows = Vec::new();
    while rows.len() < n_rows {
        let (mut levels, mut values) = (Vec::new(), Vec::new());
        let (read, ..) = reader.read_records(
            BATCH.min(n_rows - rows.len()),
            Some(&mut levels),
            None,
            &mut values,
        )?;
        let mut values = values.into_iter();
        // A column that cannot be null has no levels.
        for row in 0..read.max(1) {
            let is_there = levels.get(row).is_none_or(|&level| level > 0);
            let value = is_there.then(|| values.next().ok_or_else(|| fault("a column ends early")));
            rows.push(value.map(|value| convert(value?)).transpose()?);
        }
    }
    Ok(rows)
}

/// `None` if the file lacks the column. Its claims are checked before the library acts on them.
fn open_column(group: &dyn RowGroupReader, name: &str) -> Parsed<Option<ColumnReader>> {
    let columns = group.metadata().columns();
    let Some(at) = columns.iter().position(|column| column.column_descr().name() == name) else {
        return Ok(None);
    };
    room::check(columns[at].uncompressed_size().max(0) as usize).map_err(fault)?;
    if let Some(Page::DictionaryPage { buf, num_values, .. }) =
        group.get_column_page_reader(at)?.get_next_page()?
        && num_values as usize > buf.len()
    {
        return Err(fault("a dictionary claims more values than it has bytes"));
    }
    group.get_column_reader(at).map(Some)
}

fn texts<U>(
    group: &dyn RowGroupReader,
    name: &str,
    n_rows: usize,
    convert: impl FnMut(ByteArray) -> Parsed<U>,
) -> Parsed<Vec<Option<U>>> {
    // pandas gives a column of nothing but nulls some other type.
    let null = || fault(format!("`{name}` holds no text"));
    match open_column(group, name)? {
        Some(ColumnReader::ByteArrayColumnReader(reader)) => column(reader, n_rows, convert),
        Some(ColumnReader::Int32ColumnReader(reader)) => column(reader, n_rows, |_| Err(null())),
        Some(ColumnReader::DoubleColumnReader(reader)) => column(reader, n_rows, |_| Err(null())),
        None if name == "raw" || open_column(group, "raw")?.is_some() => Ok(Vec::new()),
        _ => Err(null()),
    }
}

fn numbers(group: &dyn RowGroupReader, name: &str, n_rows: usize) -> Parsed<Vec<Option<i64>>> {
    match open_column(group, name)? {
        Some(ColumnReader::Int64ColumnReader(reader)) => column(reader, n_rows, Ok),
        Some(ColumnReader::Int32ColumnReader(reader)) => {
            column(reader, n_rows, |number| Ok(number.into()))
        }
        None => Ok(Vec::new()),
        _ => Err(fault(format!("`{name}` holds no integers"))),
    }
}

fn read_part(bytes: Bytes, record_size: usize) -> Parsed<Part> {
    let file = SerializedFileReader::new(bytes)?;
    let (mut references, mut rows, mut ranges) = (Vec::new(), Vec::new(), Vec::new());
    let mut latest: Arc<str> = "".into();
    for group in 0..file.num_row_groups() {
        let group = &*file.get_row_group(group)?;
        let n_rows = usize::try_from(group.metadata().num_rows())
            .ok()
            .filter(|&rows| rows <= record_size - references.len());
        let n_rows = n_rows.ok_or_else(|| fault("it has more rows than the record_size"))?;
        let targets = texts(group, "path", n_rows, |path| {
            if path.data() != latest.as_bytes() {
                latest = path.as_utf8()?.into();
            }
            Ok(latest.clone())
        })?;
        let mut inline = texts(group, "raw", n_rows, |raw| {
            Reference::inline(Bytes::copy_from_slice(raw.data())).map_err(fault)
        })?;
        let (offsets, lens) = (numbers(group, "offset", n_rows)?, numbers(group, "size", n_rows)?);
        for row in 0..n_rows {
            let number = |all: &[Option<i64>]| u64::try_from(all.get(row).copied().flatten()?).ok();
            let reference = match (
                inline.get_mut(row).and_then(Option::take),
                targets.get(row).cloned().flatten(),
            ) {
                (None, Some(target)) => match number(&offsets).zip(number(&lens)) {
                    Some((0, 0)) => Some(Reference::Whole(target)),
                    Some((offset, len)) => {
                        rows.push(references.len());
                        ranges.push((target, offset..offset + len));
                        None
                    }
                    None => return Err(fault("a reference has no offset and size from 0 up")),
                },
                (inline, _) => inline,
            };
            references.push(reference);
        }
    }
    for (row, reference) in rows.into_iter().zip(Reference::parts(&ranges)) {
        references[row] = Some(reference);
    }
    references.truncate(references.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
    Ok(references.into())
}
