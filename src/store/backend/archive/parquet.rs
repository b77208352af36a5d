//! References in Parquet files, each of which holds a fixed number of an array's chunks in C order.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parquet::column::page::Page;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{ByteArray, DataType};
use parquet::errors::ParquetError;
use parquet::file::metadata::RowGroupMetaData;
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};
use serde_json::{Value, json};

use super::references::{Index, Reference, TARGET_COST};
use super::table::Table;
use crate::error::{Error, Result, catching, require};
use crate::resources::{Cache, Charge, Charged};
use crate::store::backend::Store;
use crate::store::json::{json_bytes, parse_json, parsed_bytes};
use crate::store::room;

const MAX_RECORD_SIZE: u64 = 1 << 24;
/// Of each array.
const KEPT_PARTS: usize = 2;
/// The rows that are decoded at a time.
const BATCH: usize = 1 << 13;

/// What an array takes until a part of it is loaded.
const ARRAY_BYTES: usize = 256;

type Part = Charged<Vec<Option<Reference>>>;

struct Chunked {
    /// The chunks along each axis.
    counts: Vec<u64>,
    parts: Cache<u64, Part>,
}

pub(super) struct Parts {
    folder: Store,
    record_size: u64,
    /// The metadata, by key.
    documents: Table<Reference>,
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
        let _parsing = folder.ledger().hold(2 * parsed_bytes(metadata))?;
        let mut all = parse_json(metadata, &place)?;
        let Some(stated) = all.get("record_size") else { return Ok(None) };
        let record_size = stated.as_u64().unwrap_or(0);
        require!(
            (1..=MAX_RECORD_SIZE).contains(&record_size),
            "{place} has the record_size {stated}, not one from 1 to {MAX_RECORD_SIZE}; make the \
             references again"
        );
        let (mut documents, mut arrays) = (Table::new(folder), BTreeMap::new());
        let mut add = |key: &str, document: &Value| {
            let document = Reference::Inline(json_bytes(document)[..].into());
            documents.count(document.inline_bytes() + ARRAY_BYTES);
            documents.push(key, document);
        };
        for (key, document) in all["metadata"].as_object_mut().into_iter().flatten() {
            if let Value::String(text) = document {
                *document = parse_json(text.as_bytes(), &format!("`{key}` in {place}"))?;
            }
            add(key, document);
            if let Some((path, counts)) = key.strip_suffix("/.zarray").zip(chunk_counts(document)) {
                arrays.insert(path.to_owned(), Chunked { counts, parts: Cache::new(KEPT_PARTS) });
            }
        }
        add(".zmetadata", &json!({"metadata": all["metadata"].take()}));
        documents.finish()?;
        Ok(Some(Self { folder: folder.clone(), record_size, documents, arrays }))
    }

    /// A part without any reference is not written.
    fn part(&self, path: &str, array: &Chunked, number: u64) -> Result<Arc<Part>> {
        let ledger = self.folder.ledger();
        array.parts.get(ledger, number, || {
            let (key, mut charge) = (format!("{path}/refs.{number}.parq"), ledger.for_cache(0)?);
            let Some(bytes) = self.folder.get(&key)? else { return Ok(charge.with(Vec::new())) };
            let damaged = |cause: String| Error::damaged(self.folder.describe(&key), cause);
            let blame = |error| match error {
                ParquetError::External(cause) => cause
                    .downcast()
                    .map_or_else(|cause| damaged(cause.to_string()), |ours: Box<Error>| *ours),
                other => damaged(other.to_string()),
            };
            let read = || read_part(bytes, self.record_size as usize, &mut charge).map_err(blame);
            catching(damaged, read).map(|references| charge.with(references))
        })
    }
}

impl Index for Parts {
    fn find(&self, key: &str) -> Result<Option<Reference>> {
        if let Some(document) = self.documents.get(key) {
            return Ok(Some(document.clone()));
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

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        (!self.arrays.contains_key(folder)).then(|| self.documents.names_in(folder)).transpose()
    }

    /// A run begins by looking at the end, so the last part is needed anyway.
    fn any_target(&self, folder: &str) -> Option<Arc<str>> {
        let array = self.arrays.get(folder)?;
        let n_chunks = array.counts.iter().fold(1u64, |all, &count| all.saturating_mul(count));
        let in_part = |number| {
            let part = self.part(folder, array, number).ok()?;
            part.iter().flatten().find_map(Reference::target).cloned()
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

fn grow(charge: &mut Charge, bytes: usize) -> Parsed<()> {
    charge.add(bytes).map_err(|error| ParquetError::External(error.into()))
}

type Row = Option<Reference>;

/// Hands each value of one column that is not null to its row.
fn column<T: DataType>(
    mut reader: ColumnReaderImpl<T>,
    mut rows: &mut [Row],
    mut put: impl FnMut(&mut Row, T::T) -> Parsed<()>,
) -> Parsed<()> {
    let too_short = || fault("a column ends early");
    while !rows.is_empty() {
        let (mut levels, mut values) = (Vec::new(), Vec::new());
        let wanted = BATCH.min(rows.len());
        let (read, ..) = reader.read_records(wanted, Some(&mut levels), None, &mut values)?;
        let batch = rows.split_off_mut(..read).filter(|_| read > 0).ok_or_else(too_short)?;
        let mut values = values.into_iter();
        for (at, row) in batch.iter_mut().enumerate() {
            // A column that cannot be null has no levels.
            if levels.get(at).is_none_or(|&level| level > 0) {
                put(row, values.next().ok_or_else(too_short)?)?;
            }
        }
    }
    Ok(())
}

/// `None` if the file lacks the column. Its claims are checked before the library acts on them.
fn open_column(group: &dyn RowGroupReader, name: &str) -> Parsed<Option<ColumnReader>> {
    let columns = group.metadata().columns();
    let Some(at) = columns.iter().position(|column| column.column_descr().name() == name) else {
        return Ok(None);
    };
    if let Some(Page::DictionaryPage { buf, num_values, .. }) =
        group.get_column_page_reader(at)?.get_next_page()?
        && num_values as usize > buf.len()
    {
        return Err(fault("a dictionary claims more values than it has bytes"));
    }
    group.get_column_reader(at).map(Some)
}

fn texts(
    group: &dyn RowGroupReader,
    name: &str,
    rows: &mut [Row],
    put: impl FnMut(&mut Row, ByteArray) -> Parsed<()>,
) -> Parsed<()> {
    // pandas gives a column of nothing but nulls some other type.
    let null = || Err(fault(format!("`{name}` holds no text")));
    match open_column(group, name)? {
        Some(ColumnReader::ByteArrayColumnReader(reader)) => column(reader, rows, put),
        Some(ColumnReader::Int32ColumnReader(reader)) => column(reader, rows, |_, _| null()),
        Some(ColumnReader::DoubleColumnReader(reader)) => column(reader, rows, |_, _| null()),
        None if name == "raw" || open_column(group, "raw")?.is_some() => Ok(()),
        _ => null(),
    }
}

/// Stands for an offset or size that is null or negative.
const UNKNOWN: u64 = u64::MAX;

/// Reads the column `offset` or `size`.
fn numbers(group: &dyn RowGroupReader, name: &str, rows: &mut [Row]) -> Parsed<()> {
    let put = |row: &mut Row, number: i64| {
        match row {
            Some(Reference::Part { offset, len, .. }) => {
                *(if name == "offset" { offset } else { len }) =
                    number.try_into().unwrap_or(UNKNOWN);
            }
            // It would be taken for an absent chunk.
            None if number > 0 => return Err(fault(format!("a row has its {name} but no path"))),
            _ => {}
        }
        Ok(())
    };
    match open_column(group, name)? {
        Some(ColumnReader::Int64ColumnReader(reader)) => column(reader, rows, put),
        Some(ColumnReader::Int32ColumnReader(reader)) => {
            column(reader, rows, |row, number| put(row, number.into()))
        }
        None => Ok(()),
        _ => Err(fault(format!("`{name}` holds no integers"))),
    }
}

fn read_group(group: &dyn RowGroupReader, rows: &mut [Row], charge: &mut Charge) -> Parsed<()> {
    texts(group, "raw", rows, |row, raw| {
        grow(charge, row.insert(Reference::inline(raw.data()).map_err(fault)?).inline_bytes())
    })?;
    let mut latest: Arc<str> = "".into();
    texts(group, "path", rows, |row, path| {
        if path.data() != latest.as_bytes() {
            grow(charge, path.len() + TARGET_COST)?;
            latest = path.as_utf8()?.into();
        }
        let target = latest.clone();
        row.get_or_insert(Reference::Part { target, offset: UNKNOWN, len: UNKNOWN, span: None });
        Ok(())
    })?;
    numbers(group, "offset", rows)?;
    numbers(group, "size", rows)?;
    for reference in rows.iter_mut().flatten() {
        match reference {
            Reference::Part { offset: UNKNOWN, .. } | Reference::Part { len: UNKNOWN, .. } => {
                return Err(fault("a reference has no offset and size from 0 up"));
            }
            Reference::Part { target, offset: 0, len: 0, .. } => {
                *reference = Reference::Whole(target.clone());
            }
            _ => {}
        }
    }
    Ok(())
}

fn read_part(bytes: Bytes, record_size: usize, charge: &mut Charge) -> Parsed<Vec<Row>> {
    let (stored, file) = (bytes.len(), SerializedFileReader::new(bytes)?);
    let groups = file.metadata().row_groups();
    let count = |claimed: i64| usize::try_from(claimed).unwrap_or(usize::MAX);
    let n_rows = groups.iter().map(|group| count(group.num_rows())).fold(0, usize::saturating_add);
    if n_rows > record_size {
        return Err(fault("it has more rows than the record_size"));
    } else if n_rows != count(file.metadata().file_metadata().num_rows()) {
        return Err(fault("its row groups lack rows"));
    }
    let columns = groups.iter().flat_map(RowGroupMetaData::columns);
    let unpacked = columns.map(|column| column.uncompressed_size().max(0) as usize).max();
    // One column is decoded at a time, from its pages and its dictionary.
    let decoding = unpacked.unwrap_or(0).saturating_mul(2);
    room::check(decoding).map_err(fault)?;
    grow(charge, stored + decoding + n_rows * size_of::<Row>())?;
    let mut references = vec![None; n_rows];
    let mut rest = &mut references[..];
    for (at, group) in groups.iter().enumerate() {
        let rows = rest.split_off_mut(..count(group.num_rows())).unwrap_or_default();
        read_group(&*file.get_row_group(at)?, rows, charge)?;
    }
    grow(charge, Reference::join_neighbours(references.iter_mut().flatten()))?;
    references.truncate(references.iter().rposition(Option::is_some).map_or(0, |last| last + 1));
    Ok(references)
}
