//! Tells a constant that was written once, with a time, from a variable that lags behind.

use super::dated::Dated;
use crate::control::{Control, WarningKind};
use crate::error::Result;
use crate::input::field::{Field, Reference, Taken};

/// Where a variable's one time lies.
#[derive(PartialEq)]
enum Lies {
    BeforeAll,
    AtFirst,
    Later,
}

/// `None` if it has several times or none, or just the one that the labels have.
fn lone_time(field: &Field, labels: &Field) -> Result<Option<Lies>> {
    if let Some((own, wanted)) = Dated::of(field)?.zip(Dated::of(labels)?) {
        let both = own.times().next().zip(wanted.times().min());
        let slack = own.slack_with(&wanted);
        return Ok(match both.filter(|_| own.has_one_time()).map(|(own, first)| own - first) {
            None => None,
            Some(_) if !own.compares_with(&wanted) => Some(Lies::Later),
            Some(lag) if lag.abs() <= slack => (!wanted.has_one_time()).then_some(Lies::AtFirst),
            Some(lag) => Some(if lag < 0 { Lies::BeforeAll } else { Lies::Later }),
        });
    }
    let Some((own, wanted)) = field.axes.time.zip(labels.axes.time) else { return Ok(None) };
    if field.axes.shape[own] != 1 || labels.axes.shape[wanted] == 1 {
        return Ok(None);
    }
    let first = |of: &Field, axis: usize| {
        Ok::<_, crate::Error>(of.coordinate(&of.axes.dims[axis])?.map(|times| times.meanings()))
    };
    let both = first(field, own)?.zip(first(labels, wanted)?);
    let is_first =
        both.is_none_or(|(own, wanted)| wanted.first().is_some_and(|at| at.matches(&own[0])));
    Ok(Some(if is_first { Lies::AtFirst } else { Lies::Later }))
}

/// Whether a variable holds for all times, although it has one.
pub(super) fn is_constant(
    field: &Field,
    taken: Taken,
    labels: &Reference,
    control: &Control,
) -> Result<bool> {
    let file = &field.files[0];
    if field.is_in_pieces() {
        // Each forecast brings its own copy, and a lone time of anything else is just the first.
        return Ok(file.is_known_constant() || taken == Taken::Heights);
    }
    let Some(lies) = lone_time(field, labels.field)? else { return Ok(false) };
    if file.is_known_constant() || (taken == Taken::Heights && lies != Lies::Later) {
        return Ok(true);
    }
    // A scalar time is what is left of a selection, and a later one of a rolling archive.
    let is_whole = labels.input_complete || file.group.store.is_in_memory();
    let is_constant = field.axes.time.is_some()
        && file.promoted.is_none()
        && (lies == Lies::BeforeAll || (lies == Lies::AtFirst && is_whole));
    if is_constant && !labels.input_complete {
        let warning = format!(
            "`{}` has only one time, and is taken to hold for all; if it changes, pass all its \
             times",
            file.array.name
        );
        control.warn(WarningKind::Input, warning);
    }
    Ok(is_constant)
}
