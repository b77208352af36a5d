//! The times that all domains have.

use std::collections::HashSet;

use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::cf::{Coordinate, Meaning, TimeKey};
use crate::input::field::Field;

/// The times that are written, in a form that can be looked up.
fn written_times(field: &Field, times: Option<&Coordinate>) -> Result<Vec<i128>> {
    let Some(times) = times else {
        return Ok((0..field.axes.time.map_or(0, |axis| field.axes.shape[axis]) as i128).collect());
    };
    let dating = field.dating()?;
    // Whether the starts agree is checked later, with a message that says so.
    let valid =
        dating.keys(&field.axes).map(|keys| keys.into_iter().map(TimeKey::meaning).collect());
    let key = |(meaning, number): (Meaning, f64)| match meaning {
        Meaning::Time(instant) => instant,
        _ => (number * 1e9).round() as i128,
    };
    let meanings: Vec<_> = valid.unwrap_or_else(|| times.meanings());
    let n_written = dating.n_written().min(if dating.valid.is_some() {
        usize::MAX
    } else {
        times.written_len()
    });
    Ok(meanings.into_iter().zip(times.numbers()).take(n_written).map(key).collect())
}

/// Keeps those of the parent's times that the nests have too, and returns how many of the others
/// they may still get. Those stay out of the store, since a nest may as well pass over them.
pub(in crate::input::field) fn keep_common_times(
    parent: &mut Field,
    nests: &[&Field],
    control: &Control,
) -> Result<usize> {
    let Some(axis) = parent.axes.time.filter(|_| !nests.is_empty()) else { return Ok(0) };
    let ours = parent.coordinate(&parent.axes.dims[axis])?;
    let own = written_times(parent, ours.as_ref())?;
    let (mut kept, mut reached): (Vec<usize>, _) = ((0..own.len()).collect(), i128::MAX);
    for nest in nests {
        let place = &nest.files[0].group;
        let axis = nest.axes.time.ok_or_else(|| {
            invalid!(
                "the parent has times, but {place} has none; pass the same times of all domains"
            )
        })?;
        let times = nest.coordinate(&nest.axes.dims[axis])?;
        require!(
            ours.is_some() == times.is_some()
                && ours.as_ref().zip(times.as_ref()).is_none_or(|(a, b)| a.compares_with(b)),
            "the times of {place} cannot be compared with its parent's; give both the same calendar"
        );
        let theirs: HashSet<i128> = written_times(nest, times.as_ref())?.into_iter().collect();
        kept.retain(|&at| theirs.contains(&own[at]));
        reached = reached.min(theirs.into_iter().max().unwrap_or(i128::MIN));
    }
    let n_unwritten = parent.axes.shape[axis] - own.len();
    if kept.len() == own.len() && n_unwritten == 0 {
        return Ok(0);
    }
    require!(
        !kept.is_empty(),
        "the domains have no time in common; pass files of the same times, or wait until the nests \
         have some"
    );
    let n_later = own.iter().filter(|&&time| time > reached).count();
    if n_later > 0 {
        control.warn(
            WarningKind::Pending,
            format!(
                "{n_later} times are left for a later run, because a nest has not reached them"
            ),
        );
    }
    if kept.len() + n_later < own.len() {
        let warning = format!(
            "{} of the parent's times are left out, because a nest lacks them",
            own.len() - kept.len() - n_later
        );
        control.warn(WarningKind::Input, warning);
    }
    parent.renumber_times(&kept.into_iter().map(Some).collect::<Vec<_>>())?;
    Ok(n_later + n_unwritten)
}
