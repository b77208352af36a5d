//! Columns in memory, to and from Parquet.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{Compression, Encoding, LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::column::reader::ColumnReaderImpl;
use parquet::column::writer::{
    ColumnCloseResult, ColumnWriter, get_column_writer, get_typed_column_writer,
};
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DataType, DoubleType, Int64Type};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};
use parquet::file::writer::{SerializedFileWriter, SerializedPageWriter, TrackedWrite};
use parquet::schema::types::{SchemaDescriptor, Type};
use rayon::prelude::*;
use serde_json::Value;

use crate::error::{Error, catching};
use crate::mesh::mix;

/// Stands for null among integers, as NaN does among floats.
pub(crate) const NULL: i64 = i64::MIN;

/// Each column of a group is encoded by one thread.
const ROWS_IN_GROUP: usize = 1 << 16;
/// As earlier releases wrote them.
const MOST_ROWS_IN_GROUP: usize = 1 << 20;
const ROWS_IN_BATCH: usize = 1 << 10;

/// The digits of a file's checksum follow this, within so many bytes of its end.
const CHECKSUM: &str = "cubulus-crc32c:";
const CHECKSUM_REACH: usize = 16 << 10;

#[derive(Clone)]
pub(crate) enum Cells {
    Integer(Vec<i64>),
    /// Microseconds since 1970.
    Timestamp(Vec<i64>),
    Float(Vec<f64>),
    Flag(Vec<Option<bool>>),
    Text(Vec<String>),
    /// Integers that are never null, and seldom repeat.
    Count(Vec<i64>),
    /// Each one of a few words.
    Word(Vec<u8>, &'static [&'static str]),
}

#[derive(Clone)]
pub(crate) struct Column {
    pub name: String,
    pub units: Option<String>,
    pub cells: Cells,
}

impl Column {
    pub fn plain(name: &str, cells: Cells) -> Self {
        Self { name: name.to_owned(), units: None, cells }
    }
}

impl Cells {
    pub fn pick(&self, rows: impl Iterator<Item = usize>) -> Self {
        match self {
            Self::Integer(values) => Self::Integer(rows.map(|row| values[row]).collect()),
            Self::Timestamp(values) => Self::Timestamp(rows.map(|row| values[row]).collect()),
            Self::Float(values) => Self::Float(rows.map(|row| values[row]).collect()),
            Self::Flag(values) => Self::Flag(rows.map(|row| values[row]).collect()),
            Self::Text(values) => Self::Text(rows.map(|row| values[row].clone()).collect()),
            Self::Count(values) => Self::Count(rows.map(|row| values[row]).collect()),
            Self::Word(values, words) => Self::Word(rows.map(|row| values[row]).collect(), words),
        }
    }

    pub fn cleared(&self) -> Self {
        self.pick(0..0)
    }

    pub fn extend(&mut self, more: Self) {
        self.extend_to(more, 0);
    }

    /// The same, with room for so many rows in all.
    pub fn extend_to(&mut self, more: Self, n_rows: usize) {
        fn append<T>(all: &mut Vec<T>, more: Vec<T>, n_rows: usize) {
            all.reserve(n_rows.saturating_sub(all.len()));
            all.extend(more);
        }
        match (self, more) {
            (Self::Integer(all), Self::Integer(more))
            | (Self::Count(all), Self::Count(more))
            | (Self::Timestamp(all), Self::Timestamp(more)) => append(all, more, n_rows),
            (Self::Float(all), Self::Float(more)) => append(all, more, n_rows),
            (Self::Flag(all), Self::Flag(more)) => append(all, more, n_rows),
            (Self::Text(all), Self::Text(more)) => append(all, more, n_rows),
            (Self::Word(all, _), Self::Word(more, _)) => append(all, more, n_rows),
            _ => unreachable!("a column has one type"),
        }
    }

    pub fn hash_at(&self, row: usize) -> u64 {
        match self {
            Self::Integer(values) | Self::Timestamp(values) | Self::Count(values) => {
                values[row] as u64
            }
            Self::Word(values, _) => values[row].into(),
            Self::Float(values) => values[row].to_bits(),
            Self::Flag(values) => values[row].map_or(2, u64::from),
            Self::Text(values) => {
                values[row].bytes().fold(1, |all, byte| mix(all ^ u64::from(byte)))
            }
        }
    }

    pub fn floats(&self) -> &[f64] {
        if let Self::Float(values) = self { values } else { &[] }
    }

    pub fn integers(&self) -> &[i64] {
        if let Self::Integer(values) | Self::Count(values) = self { values } else { &[] }
    }
}

/// A file with the columns' units and these settings. The first column must hold integers.
pub(crate) fn encode(rows: &[Column], settings: &Value) -> crate::Result<Bytes> {
    let units = rows.iter().filter_map(|column| Some((column.name.clone(), column.units.clone()?)));
    let metadata = vec![
        ("units", units.collect::<Value>().to_string()),
        ("cubulus", settings.to_string()),
        ("cubulus_checksum", format!("{CHECKSUM}00000000")),
    ];
    let mut bytes =
        write(rows, metadata, ROWS_IN_GROUP).map_err(|error| Error::Internal(error.to_string()))?;
    if let Some((digits, sum)) = checksum(&bytes) {
        bytes[digits].copy_from_slice(sum.as_bytes());
    }
    Ok(bytes.into())
}

/// Where a file states its checksum, and what that must be: the CRC32C of all its other bytes.
fn checksum(bytes: &[u8]) -> Option<(Range<usize>, String)> {
    let from = bytes.len().saturating_sub(CHECKSUM_REACH);
    let at = bytes[from..].windows(CHECKSUM.len()).rposition(|word| word == CHECKSUM.as_bytes())?;
    let start = from + at + CHECKSUM.len();
    let sum = crc32c::crc32c_append(crc32c::crc32c(&bytes[..start]), bytes.get(start + 8..)?);
    Some((start..start + 8, format!("{sum:08x}")))
}

/// Whether a file fits its checksum. Of one from an earlier release, only the footer is tried.
pub(super) fn is_sound(bytes: &Bytes) -> bool {
    match checksum(bytes) {
        Some((digits, sum)) => bytes[digits] == *sum.as_bytes(),
        None => catching(Error::Internal, || Ok(SerializedFileReader::new(bytes.clone()).is_ok()))
            .unwrap_or(false),
    }
}

pub(crate) fn picked(columns: &[Column], rows: &[usize]) -> Vec<Column> {
    let pick = |column: &Column| Column {
        name: column.name.clone(),
        units: column.units.clone(),
        cells: column.cells.pick(rows.iter().copied()),
    };
    columns.iter().map(pick).collect()
}

/// [`read`] for the file at a `place`, which is made again if it is removed.
pub(crate) fn decode(
    bytes: &Bytes,
    model: &[Column],
    is_whole: bool,
    place: &str,
) -> crate::Result<Vec<Column>> {
    let blame = |cause: String| damaged(place, &cause);
    if !is_sound(bytes) {
        return Err(damaged(place, "it is not as it was written"));
    }
    catching(blame, || {
        read(bytes.clone(), model, is_whole).map_err(|error| blame(error.to_string()))
    })
}

pub(crate) fn damaged(place: &str, cause: &str) -> Error {
    let remedy =
        "if it is removed, the next run makes it again, but loses rows whose input is gone";
    Error::damaged(place, format!("{cause}; {remedy}"))
}

fn write(columns: &[Column], metadata: Vec<(&str, String)>, in_group: usize) -> Result<Vec<u8>> {
    let metadata =
        metadata.into_iter().map(|(key, value)| KeyValue::new(key.to_owned(), value)).collect();
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_key_value_metadata(Some(metadata));
    let mut fields = Vec::new();
    for column in columns {
        let (physical, logical) = match column.cells {
            Cells::Integer(_) | Cells::Count(_) => (Physical::INT64, None),
            Cells::Timestamp(_) => {
                (Physical::INT64, Some(LogicalType::timestamp(false, TimeUnit::MICROS)))
            }
            Cells::Float(_) => (Physical::DOUBLE, None),
            Cells::Flag(_) => (Physical::BOOLEAN, None),
            Cells::Text(_) | Cells::Word(..) => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
        };
        // A dictionary would only cost time for numbers.
        let (is_count, path) =
            (matches!(column.cells, Cells::Count(_)), || column.name.as_str().into());
        properties = match physical {
            Physical::INT64 => properties
                .set_column_dictionary_enabled(path(), false)
                .set_column_encoding(path(), Encoding::DELTA_BINARY_PACKED),
            Physical::DOUBLE => properties.set_column_dictionary_enabled(path(), false),
            _ => properties,
        };
        let field = Type::primitive_type_builder(&column.name, physical)
            .with_repetition(if is_count { Repetition::REQUIRED } else { Repetition::OPTIONAL });
        fields.push(Arc::new(field.with_logical_type(logical).build()?));
    }
    let schema = Arc::new(Type::group_type_builder("schema").with_fields(fields).build()?);
    let (descriptor, properties) =
        (SchemaDescriptor::new(schema.clone()), Arc::new(properties.build()));
    let n_rows = columns[0].cells.integers().len();
    let chunk = |at: usize| {
        let (first, column) = (at / columns.len() * in_group, at % columns.len());
        let mut bytes = TrackedWrite::new(Vec::new());
        let pages = Box::new(SerializedPageWriter::new(&mut bytes));
        let out = get_column_writer(descriptor.column(column), properties.clone(), pages);
        let closed = columns[column].cells.write(first..n_rows.min(first + in_group), out)?;
        Ok((Bytes::from(bytes.into_inner()?), closed))
    };
    let places = 0..n_rows.div_ceil(in_group) * columns.len();
    // Outside a job's pool, rayon would start a global one.
    let chunks: Vec<_> = match rayon::current_thread_index() {
        Some(_) => places.into_par_iter().with_max_len(1).map(chunk).collect::<Result<_>>()?,
        None => places.map(chunk).collect::<Result<_>>()?,
    };
    let room = chunks.iter().map(|chunk| chunk.0.len()).sum::<usize>() + 2 * CHECKSUM_REACH;
    let mut file = SerializedFileWriter::new(Vec::with_capacity(room), schema, properties)?;
    let mut chunks = chunks.into_iter();
    while chunks.len() > 0 {
        let mut group = file.next_row_group()?;
        for (bytes, closed) in chunks.by_ref().take(columns.len()) {
            group.append_column(&bytes, closed)?;
        }
        group.close()?;
    }
    file.into_inner()
}

impl Cells {
    fn write(&self, rows: Range<usize>, out: ColumnWriter) -> Result<ColumnCloseResult> {
        match self {
            Self::Integer(values) | Self::Timestamp(values) => {
                put::<Int64Type, _>(out, &values[rows], |&value| (value != NULL).then_some(value))
            }
            Self::Float(values) => put::<DoubleType, _>(out, &values[rows], |&value| {
                (!value.is_nan()).then_some(value)
            }),
            Self::Count(values) => {
                let mut out = get_typed_column_writer::<Int64Type>(out);
                out.write_batch(&values[rows], None, None).and_then(|_| out.close())
            }
            Self::Word(values, words) => {
                let word = |&at: &u8| Bytes::from_static(words[usize::from(at)].as_bytes());
                put::<ByteArrayType, _>(out, &values[rows], |at| Some(word(at).into()))
            }
            Self::Flag(values) => put::<BoolType, _>(out, &values[rows], |&flag| flag),
            Self::Text(values) => put::<ByteArrayType, _>(out, &values[rows], |text| {
                Some(ByteArray::from(text.as_str()))
            }),
        }
    }
}

fn put<T: DataType, C>(
    out: ColumnWriter,
    cells: &[C],
    value: impl Fn(&C) -> Option<T::T>,
) -> Result<ColumnCloseResult> {
    let (mut out, mut is_present, mut values) =
        (get_typed_column_writer::<T>(out), Vec::new(), Vec::new());
    for cells in cells.chunks(ROWS_IN_BATCH) {
        let cells = cells.iter().map(&value);
        values.extend(cells.inspect(|cell| is_present.push(i16::from(cell.is_some()))).flatten());
        out.write_batch(&values, Some(&is_present), None)?;
        values.clear();
        is_present.clear();
    }
    out.close()
}

/// As far as a file can hold so many; 0 if it is damaged.
pub(crate) fn n_rows(bytes: &Bytes) -> usize {
    let claimed = SerializedFileReader::new(bytes.clone())
        .map(|file| file.metadata().file_metadata().num_rows());
    claimed.map_or(0, |rows| (rows.max(0) as usize).min(bytes.len()))
}

/// The columns of a file that are named in `model`. With `is_whole`, it must have no others.
fn read(bytes: Bytes, model: &[Column], is_whole: bool) -> Result<Vec<Column>> {
    let file = SerializedFileReader::new(bytes)?;
    let stored = file.metadata().file_metadata().schema_descr().columns();
    let other = || ParquetError::General("it has other columns".to_owned());
    let of_model = |column: &Column| {
        let at = stored.iter().position(|own| own.name() == column.name);
        let at = at.filter(|_| !is_whole || stored.len() == model.len()).ok_or_else(other)?;
        let mut cells = column.cells.cleared();
        for group in 0..file.num_row_groups() {
            read_group(&*file.get_row_group(group)?, at, &mut cells)?;
        }
        Ok(Column { name: column.name.clone(), units: column.units.clone(), cells })
    };
    model.iter().map(of_model).collect()
}

fn read_group(group: &dyn RowGroupReader, at: usize, cells: &mut Cells) -> Result<()> {
    match cells {
        Cells::Integer(all) | Cells::Timestamp(all) => {
            all.extend(get::<Int64Type>(group, at)?.map(|value| value.unwrap_or(NULL)));
        }
        Cells::Float(all) => {
            all.extend(get::<DoubleType>(group, at)?.map(|value| value.unwrap_or(f64::NAN)));
        }
        Cells::Flag(all) => all.extend(get::<BoolType>(group, at)?),
        Cells::Text(all) => {
            let text = |value: ByteArray| String::from_utf8_lossy(value.data()).into_owned();
            all.extend(
                get::<ByteArrayType>(group, at)?.map(|value| value.map(text).unwrap_or_default()),
            );
        }
        Cells::Count(all) => {
            _ = reader::<Int64Type>(group, at)?.read_records(
                MOST_ROWS_IN_GROUP,
                None,
                None,
                all,
            )?;
        }
        Cells::Word(all, words) => {
            for value in get::<ByteArrayType>(group, at)? {
                let known = value
                    .and_then(|own| words.iter().position(|word| word.as_bytes() == own.data()));
                all.push(
                    known.ok_or_else(|| ParquetError::General("a word is unknown".to_owned()))?
                        as u8,
                );
            }
        }
    }
    Ok(())
}

fn reader<T: DataType>(group: &dyn RowGroupReader, column: usize) -> Result<ColumnReaderImpl<T>> {
    let reader = T::get_column_reader(group.get_column_reader(column)?);
    reader.ok_or_else(|| ParquetError::General("a column has another type".to_owned()))
}

fn get<T: DataType>(
    group: &dyn RowGroupReader,
    column: usize,
) -> Result<impl Iterator<Item = Option<T::T>> + use<T>> {
    let (mut is_present, mut values) = (Vec::new(), Vec::new());
    reader::<T>(group, column)?.read_records(
        MOST_ROWS_IN_GROUP,
        Some(&mut is_present),
        None,
        &mut values,
    )?;
    let mut values = values.into_iter();
    Ok(is_present
        .into_iter()
        .map(move |is_present| if is_present == 1 { values.next() } else { None }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_row_groups_of_every_release_are_read_whole() {
        let numbers: Vec<i64> = (0..3 * ROWS_IN_GROUP as i64 / 2).collect();
        let columns = [
            Column::plain("count", Cells::Count(numbers.clone())),
            Column::plain("integer", Cells::Integer(numbers.clone())),
        ];
        let model = picked(&columns, &[]);
        for in_group in [ROWS_IN_GROUP, 1 << 20] {
            let bytes = write(&columns, Vec::new(), in_group).unwrap().into();
            let found = read(bytes, &model, true).unwrap();
            assert!(found.len() == 2 && found.iter().all(|one| one.cells.integers() == numbers));
        }
    }
}
