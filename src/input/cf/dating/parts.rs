//! Finds the coordinates that hold a forecast's start, its lead time and its valid time.

use crate::input::cf::roles::{is_lead_time, names_lead_time, names_start};
use crate::input::cf::{Axes, Coordinate};
use crate::store::Attributes;

#[derive(Default)]
pub(super) struct Parts<'a> {
    pub valid: Option<&'a Coordinate>,
    pub start: Option<&'a Coordinate>,
    /// What earthkit keeps apart from the day of the start.
    pub start_in_day: Option<&'a Coordinate>,
    pub lead: Option<&'a Coordinate>,
    /// An axis that looks like one of lead times, which nothing turns into dates.
    pub undated_lead: Option<usize>,
}

fn name(coordinate: &Coordinate) -> &str {
    &coordinate.header.name
}

fn named<'a>(among: &[&'a Coordinate], wanted: &str) -> Option<&'a Coordinate> {
    among.iter().copied().find(|one| name(one).eq_ignore_ascii_case(wanted))
}

impl<'a> Parts<'a> {
    pub fn among(coordinates: &'a [Coordinate], axes: &Axes) -> Self {
        let of_steps = || coordinates.iter().filter(|one| axes.are_steps(&one.header.dims));
        let of_kind = |is_duration: bool| -> Vec<&Coordinate> {
            let fits = |one: &&Coordinate| {
                one.clock().is_some_and(|clock| clock.is_duration() == is_duration)
            };
            of_steps().filter(fits).collect()
        };
        let (dates, durations) = (of_kind(false), of_kind(true));
        let (starts, others): (Vec<&Coordinate>, Vec<_>) = dates.iter().partition(|one| {
            name(one) != "valid_time" && names_start(name(one), &one.header.attrs)
        });
        let day = named(&dates, "date").zip(named(&durations, "time"));
        let mut parts = Self {
            start: starts.first().copied().or(day.map(|day| day.0)),
            start_in_day: day.filter(|_| starts.is_empty()).map(|day| day.1),
            ..Self::default()
        };
        let says_time = |one: &&Coordinate| one.header.attrs.text("standard_name") == Some("time");
        parts.valid = named(&others, "valid_time")
            .or(axes.time.and_then(|axis| named(&others, &axes.dims[axis])))
            .or(named(&others, "time"))
            .or(others.iter().copied().find(says_time))
            .filter(|&valid| parts.start.is_none_or(|start| name(start) != name(valid)));

        let is_lead = |one: &&Coordinate| names_lead_time(name(one), &one.header.attrs);
        // Beside a start, any dimension of durations counts from it.
        let counts_from_start =
            |one: &&Coordinate| !starts.is_empty() && axes.dims.iter().any(|dim| dim == name(one));
        let leads = || durations.iter().copied();
        parts.lead = leads().find(is_lead).or(leads().find(counts_from_start));
        if let Some(valid) = parts.valid.filter(|_| parts.start.is_none()) {
            let adds_axis = |lead: &Coordinate| {
                lead.header.dims.iter().any(|dim| valid.header.axis(dim).is_none())
            };
            if name(valid) == "valid_time" {
                parts.start = named(&others, "time");
            } else if parts.lead.is_some_and(adds_axis) {
                parts.start = parts.valid.take();
            }
        }
        parts.undated_lead = axes.series_axes().chain(axes.time).find(|&axis| {
            let (dim, blank) = (&axes.dims[axis], Attributes::default());
            let own = of_steps().find(|one| name(one) == dim);
            let sources = [parts.valid, parts.lead, parts.start_in_day];
            !dates.is_empty()
                && axes.shape[axis] > 1
                && is_lead_time(dim, own.map_or(&blank, |own| &own.header.attrs))
                && sources.iter().flatten().all(|one| one.header.axis(dim).is_none())
        });
        parts
    }
}
