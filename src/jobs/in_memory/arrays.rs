//! Arrays of any element type, which are read a stretch of cells at a time.

use std::borrow::Cow;
use std::ops::Range;

use ndarray::{ArrayView, ArrayView1, ArrayViewD, Axis, Dimension};

use crate::store::DType;

mod sealed {
    pub trait Sealed: bytemuck::NoUninit + Send + Sync {
        const NAME: &str;
    }
}

/// An element type that can be labelled: any integer up to 64 bits, any float, or `bool`.
pub trait Element: sealed::Sealed {}

macro_rules! elements {
    ($($type:ty = $name:literal),*) => {$(
        impl sealed::Sealed for $type {
            const NAME: &str = $name;
        }
        impl Element for $type {}
    )*};
}
elements!(
    bool = "b1",
    i8 = "i1",
    i16 = "i2",
    i32 = "i4",
    i64 = "i8",
    u8 = "u1",
    u16 = "u2",
    u32 = "u4",
    u64 = "u8",
    half::f16 = "f2",
    f32 = "f4",
    f64 = "f8"
);

trait Rows: Sync {
    fn shape(&self) -> &[usize];
    fn bytes(&self, index: &[usize], cells: &Range<usize>) -> Cow<'_, [u8]>;
}

impl<T: Element> Rows for ArrayViewD<'_, T> {
    fn shape(&self) -> &[usize] {
        ndarray::LayoutRef::shape(self)
    }

    fn bytes(&self, index: &[usize], cells: &Range<usize>) -> Cow<'_, [u8]> {
        let mut view = self.view();
        for &at in &index[index.len() + 1 - self.ndim()..] {
            view.index_axis_inplace(Axis(0), at.min(view.len_of(Axis(0)) - 1));
        }
        view.slice_axis_inplace(Axis(0), cells.clone().into());
        let row: ArrayView1<T> =
            view.into_dimensionality().unwrap_or_else(|_| unreachable!("one axis is left"));
        let copy = || row.iter().flat_map(bytemuck::bytes_of).copied().collect();
        row.to_slice().map_or_else(copy, |values| bytemuck::cast_slice(values).into())
    }
}

/// A view of an array of any [`Element`] type, for [`label_where`](super::label_where).
pub struct Values<'a> {
    rows: Box<dyn Rows + 'a>,
    pub(crate) dtype: DType,
}

impl<'a, T: Element, D: Dimension> From<ArrayView<'a, T, D>> for Values<'a> {
    fn from(view: ArrayView<'a, T, D>) -> Self {
        Self { rows: Box::new(view.into_dyn()), dtype: DType::named(T::NAME).unwrap_or(DType::U8) }
    }
}

impl Values<'_> {
    pub(crate) fn shape(&self) -> &[usize] {
        self.rows.shape()
    }

    /// Some cells at an index of the labels' other axes, along which the array is broadcast. They
    /// are copied only if they are not contiguous.
    pub(super) fn bytes(&self, index: &[usize], cells: &Range<usize>) -> Cow<'_, [u8]> {
        self.rows.bytes(index, cells)
    }
}

impl std::fmt::Debug for Values<'_> {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "Values({} {:?})", self.dtype.name(), self.shape())
    }
}
