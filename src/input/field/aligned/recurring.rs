//! Variables that recur with the calendar, such as a climatology for each day of the year.

use crate::error::{Result, invalid};
use crate::input::cf::{Coordinate, Meaning, Period};
use crate::input::field::Field;

/// For each of these times, the variable's index along an axis of this period. A time that is not
/// written yet has none.
pub(super) fn indices(
    field: &Field,
    axis: usize,
    period: Period,
    times: Option<Coordinate>,
) -> Result<Vec<Option<usize>>> {
    let (dim, name) = (&field.axes.dims[axis], &field.files[0].array.name);
    let clock = times.as_ref().and_then(Coordinate::clock).filter(|clock| !clock.is_duration());
    let (times, clock) = times.zip(clock).ok_or_else(|| {
        invalid!(
            "`{name}` goes by `{dim}`, but the steps have no dates; give them a time coordinate"
        )
    })?;
    let present: Vec<f64> = match field.coordinate(dim)?.filter(|own| own.dtype.is_numeric()) {
        Some(own) => own.numbers(),
        None => period.all(field.axes.shape[axis]).ok_or_else(|| {
            invalid!("`{name}` does not say which `{dim}` each index is; give it that coordinate")
        })?,
    };
    let written = times.written_len();
    let find = |(at, time): (usize, Meaning)| {
        let (Meaning::Time(instant), true) = (&time, at < written) else { return Ok(None) };
        let wanted = clock.place_in(period, *instant);
        present.iter().position(|&own| own == wanted as f64).map(Some).ok_or_else(|| {
            invalid!(
                "`{name}` has no values for the `{dim}` {wanted}, which {} needs; add them",
                times.show(&time)
            )
        })
    };
    times.meanings().into_iter().enumerate().map(find).collect()
}
