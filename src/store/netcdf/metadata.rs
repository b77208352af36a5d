//! NetCDF's types, dimensions and attributes in our terms.

use netcdf_reader::{NcAttrValue, NcAttribute, NcGroup, NcType, NcVariable};
use serde_json::Value;

use crate::error::{Result, invalid};
use crate::store::array::Header;
use crate::store::attributes::Attributes;
use crate::store::json::float_attr;
use crate::store::values::DType;

/// What the NetCDF library puts before the name of a variable that is named like another dimension.
pub(super) const NOT_A_COORDINATE: &str = "_nc4_non_coord_";

/// The length of a character array's strings, if its last dimension is that. As for xarray, it is
/// if nothing else in the group lies along it.
pub(super) fn string_len(group: &NcGroup, variable: &NcVariable) -> Option<usize> {
    let last = variable.dimensions.last().filter(|_| variable.dtype == NcType::Char)?;
    let leaves_it = |other: &NcVariable| {
        let at = other.dimensions.iter().position(|dim| dim.name == last.name);
        other.name != last.name
            && at.is_none_or(|at| other.dtype == NcType::Char && at + 1 == other.dimensions.len())
    };
    group.variables.iter().all(leaves_it).then_some(last.size.max(1) as usize)
}

pub(super) fn dtype(variable: &NcVariable, string_len: Option<usize>) -> Result<DType> {
    Ok(match &variable.dtype {
        NcType::Byte => DType::I8,
        NcType::UByte => DType::U8,
        NcType::Short => DType::I16,
        NcType::UShort => DType::U16,
        NcType::Int => DType::I32,
        NcType::UInt => DType::U32,
        NcType::Int64 => DType::I64,
        NcType::UInt64 => DType::U64,
        NcType::Float => DType::F32,
        NcType::Double => DType::F64,
        NcType::Char => DType::Chars(string_len.unwrap_or(1)),
        NcType::String => DType::Text,
        _ => {
            return Err(invalid!(
                "its type is user-defined, which is not supported; save it as plain numbers"
            ));
        }
    })
}

/// The value that the NetCDF library leaves in unwritten elements.
pub(super) fn default_fill(dtype: DType) -> Value {
    match dtype {
        DType::I8 | DType::I16 | DType::I32 => (1 - (1i64 << (8 * dtype.size() - 1))).into(),
        DType::U8 | DType::U16 | DType::U32 => ((1u64 << (8 * dtype.size())) - 1).into(),
        DType::I64 => (1 - i64::MAX).into(),
        DType::U64 => (u64::MAX - 1).into(),
        DType::F32 | DType::F64 => 9.969_209_968_386_869e36.into(),
        _ => Value::Null,
    }
}

pub(super) fn header(variable: &NcVariable, string_len: Option<usize>) -> Header {
    let rank = variable.dimensions.len() - usize::from(string_len.is_some());
    let (dims, shape) =
        variable.dimensions[..rank].iter().map(|dim| (dim.name.clone(), dim.size as usize)).unzip();
    let name = variable.name.trim_start_matches(NOT_A_COORDINATE).to_owned();
    Header { name, dims, shape, attrs: attributes(&variable.attributes) }
}

pub(super) fn attributes(stored: &[NcAttribute]) -> Attributes {
    fn list<T: Clone + Into<Value>>(values: &[T]) -> Vec<Value> {
        values.iter().cloned().map(Into::into).collect()
    }
    let mut attrs = Attributes::default();
    for NcAttribute { name, value } in stored {
        let mut values = match value {
            NcAttrValue::Chars(text) => vec![text.trim_end_matches('\0').into()],
            NcAttrValue::Strings(values) => list(values),
            NcAttrValue::Bytes(values) => list(values),
            NcAttrValue::UBytes(values) => list(values),
            NcAttrValue::Shorts(values) => list(values),
            NcAttrValue::UShorts(values) => list(values),
            NcAttrValue::Ints(values) => list(values),
            NcAttrValue::UInts(values) => list(values),
            NcAttrValue::Int64s(values) => list(values),
            NcAttrValue::UInt64s(values) => list(values),
            NcAttrValue::Doubles(values) => values.iter().copied().map(float_attr).collect(),
            NcAttrValue::Floats(values) => {
                attrs.single_precision.push(name.clone());
                values.iter().map(|&value| float_attr(value.into())).collect()
            }
            NcAttrValue::UserDefined { .. } => continue,
        };
        let value = if values.len() == 1 { values.remove(0) } else { values.into() };
        attrs.map.insert(name.clone(), value);
    }
    attrs
}
