//! NetCDF's types, dimensions and attributes in our terms.

use netcdf_reader::{NcAttrValue, NcAttribute, NcType, NcVariable};
use serde_json::Value;

use crate::error::{Result, invalid};
use crate::store::array::Header;
use crate::store::attributes::{Attributes, float_json};
use crate::store::values::DType;

/// The type, and the value that the NetCDF library leaves in unwritten elements.
pub(super) fn element_type(variable: &NcVariable) -> Result<(DType, Value)> {
    Ok(match &variable.dtype {
        NcType::Byte => (DType::I8, (-127).into()),
        NcType::UByte => (DType::U8, u8::MAX.into()),
        NcType::Short => (DType::I16, (-i16::MAX).into()),
        NcType::UShort => (DType::U16, u16::MAX.into()),
        NcType::Int => (DType::I32, (-i32::MAX).into()),
        NcType::UInt => (DType::U32, u32::MAX.into()),
        NcType::Int64 => (DType::I64, (1 - i64::MAX).into()),
        NcType::UInt64 => (DType::U64, (u64::MAX - 1).into()),
        NcType::Float => (DType::F32, 9.969_209_968_386_869e36.into()),
        NcType::Double => (DType::F64, 9.969_209_968_386_869e36.into()),
        NcType::Char => (
            DType::Chars(variable.dimensions.last().map_or(1, |dim| dim.size.max(1) as usize)),
            Value::Null,
        ),
        NcType::String => (DType::Text, Value::Null),
        _ => {
            return Err(invalid!(
                "its type is user-defined, which is not supported; save it as plain numbers"
            ));
        }
    })
}

pub(super) fn header(variable: &NcVariable) -> Header {
    // The last dimension of a character array is the length of its strings.
    let rank =
        variable.dimensions.len().saturating_sub(usize::from(variable.dtype == NcType::Char));
    let (dims, shape) =
        variable.dimensions[..rank].iter().map(|dim| (dim.name.clone(), dim.size as usize)).unzip();
    Header { name: variable.name.clone(), dims, shape, attrs: attributes(&variable.attributes) }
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
            NcAttrValue::Doubles(values) => values.iter().copied().map(float_json).collect(),
            NcAttrValue::Floats(values) => {
                attrs.single_precision.push(name.clone());
                values.iter().map(|&value| float_json(value.into())).collect()
            }
            NcAttrValue::UserDefined { .. } => continue,
        };
        attrs
            .map
            .insert(name.clone(), if values.len() == 1 { values.remove(0) } else { values.into() });
    }
    attrs
}
