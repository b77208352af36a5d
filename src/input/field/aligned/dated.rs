//! Matches the steps of a variable with those of the labels by when they are valid.

use super::{Shared, Standing, Timing};
use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::cf::{Dating, Instant, Times, positions};
use crate::input::field::Field;

/// The forecast's start, if that has to agree, and the time.
type Key = (Instant, Instant);

/// A field whose steps have dates.
pub(super) struct Dated<'a> {
    field: &'a Field,
    dating: &'a Dating,
    valid: &'a Times,
    along: Vec<(usize, usize)>,
}

impl<'a> Dated<'a> {
    pub fn of(field: &'a Field) -> Result<Option<Self>> {
        let dating = field.dating()?;
        let along = dating.along(&field.axes);
        Ok(dating.valid.as_ref().map(|valid| Self { field, dating, valid, along }))
    }

    pub fn positions(&self) -> impl Iterator<Item = Vec<usize>> + use<> {
        positions(&self.along)
    }

    pub fn times(&self) -> impl Iterator<Item = Instant> {
        self.positions().filter_map(|at| self.dating.valid_at(&at))
    }

    pub fn has_one_time(&self) -> bool {
        self.along.iter().all(|own| own.1 == 1)
    }

    pub fn has_axes(&self) -> bool {
        !self.along.is_empty()
    }

    pub fn compares_with(&self, other: &Self) -> bool {
        self.valid.clock.compares_with(&other.valid.clock)
    }

    /// How far apart times of the two may be, and still be the same.
    pub fn slack_with(&self, other: &Self) -> i128 {
        let [ours, theirs] = [self, other].map(|one| (one.valid.slack(), one.valid.values().len()));
        // One time alone shows no interval.
        let telling = [ours, theirs].into_iter().filter(|one| one.1 > 1).map(|one| one.0);
        telling.max().unwrap_or(ours.0.max(theirs.0))
    }

    pub fn show(&self, instant: Instant) -> String {
        self.valid.clock.show(instant)
    }

    /// Of the first mean.
    fn interval(&self) -> Option<i128> {
        self.positions().find_map(|at| self.dating.interval_at(&at)).map(|[from, to]| to - from)
    }
}

/// What counts when the steps of two fields are compared.
struct Matcher<'a> {
    variable: &'a Dated<'a>,
    labels: &'a Dated<'a>,
    by_start: bool,
    by_interval: bool,
    slack: i128,
    /// The variable's steps, rising.
    held: Vec<(Key, Vec<usize>)>,
}

/// The variable's indices for each time of the labels. The first has no axes if it has none.
pub(super) struct Matched {
    pub shared: Vec<Shared>,
    pub timing: Timing,
    pub is_redated: bool,
}

pub(super) fn match_steps(variable: &Dated, labels: &Dated, control: &Control) -> Result<Matched> {
    let name = &variable.field.files[0].array.name;
    require!(
        variable.compares_with(labels),
        "`{name}` has `{}` in another calendar or other units than the labels; convert it first",
        variable.dating.names[0]
    );
    let intervals = variable.interval().zip(labels.interval());
    // Months differ by a tenth.
    let by_interval = intervals.is_some_and(|(a, b)| (a - b).abs() < a.min(b) / 5);
    if intervals.is_some() && !by_interval {
        let warning = format!(
            "`{name}` holds means over other intervals than the labels, so only their stamps are \
             matched; resample it to the same intervals"
        );
        control.warn(WarningKind::Coordinates, warning);
    }
    let mut matcher = Matcher {
        variable,
        labels,
        by_start: [variable, labels].iter().all(|one| {
            // The pieces that have come so far may not show that they are of forecasts.
            (variable.field.is_in_pieces() && one.dating.start.is_some())
                || one.dating.is_of_forecasts(&one.field.axes)
        }),
        by_interval,
        slack: variable.slack_with(labels),
        held: Vec::new(),
    };
    let n_axes = variable.field.axes.dims.len();
    let held = |at: Vec<usize>| Some((matcher.key(variable, &at)?, at[..n_axes].to_vec()));
    matcher.held = variable.positions().filter_map(held).collect();
    matcher.held.sort();
    if !variable.field.is_in_pieces() {
        matcher.check_overlap()?;
    }
    matcher.match_all()
}

impl Matcher<'_> {
    fn name(&self) -> &str {
        &self.variable.field.files[0].array.name
    }

    fn key(&self, of: &Dated, position: &[usize]) -> Option<Key> {
        let Dated { dating, .. } = of;
        let time = if self.by_interval { Dating::middle_at } else { Dating::valid_at };
        let start = if self.by_start { dating.start_at(position)? } else { 0 };
        Some((start, time(dating, position)?))
    }

    fn wanted(&self) -> impl Iterator<Item = Key> {
        self.labels.positions().filter_map(|at| self.key(self.labels, &at))
    }

    /// The variable's start that is this one but for rounding, or else this one.
    fn own_start(&self, start: Instant) -> Instant {
        let at = self.held.partition_point(|(key, _)| key.0 < start - self.slack);
        self.held
            .get(at)
            .map(|own| own.0.0)
            .filter(|&own| own <= start + self.slack)
            .unwrap_or(start)
    }

    /// Fails if the variable can never have any of the labels' steps.
    fn check_overlap(&self) -> Result<()> {
        let (name, Self { variable, labels, .. }) = (self.name(), self);
        let Some(((last, _), first)) = self.held.last().zip(self.wanted().min()) else {
            return Ok(());
        };
        let is_held = |(start, _): Key| {
            self.held.binary_search_by_key(&self.own_start(start), |own| own.0.0).is_ok()
        };
        require!(
            self.wanted().any(is_held),
            "`{name}` is of the forecast that starts at {}, but the labels are of that at {}; pass \
             the same forecast, or drop `{}` to match by the valid time alone",
            variable.show(last.0),
            labels.show(first.0),
            variable.dating.start_name.as_deref().unwrap_or_default()
        );
        let is_at = |key: Key| (key.1 - last.1).abs() <= self.slack;
        require!(
            variable.has_axes() || self.wanted().all(is_at),
            "`{name}` is for {} {} alone, but the labels have other values; pass all of it, or \
             drop that coordinate if it holds for all",
            variable.dating.names.join(" + "),
            variable.show(last.1)
        );
        require!(
            (self.own_start(first.0), first.1 - self.slack) <= *last,
            "`{name}` ends at {}, before the labels begin at {}; pass a variable with the same \
             times{}",
            variable.show(last.1),
            labels.show(first.1),
            super::recurring::hint(variable.field)
        );
        Ok(())
    }

    /// The variable's position for one of the labels', which has this key.
    fn find(&self, (start, time): Key, position: &[usize]) -> Result<Option<&[usize]>> {
        let (Self { variable, labels, slack, .. }, start) = (self, self.own_start(start));
        let first = self.held.partition_point(|own| own.0 < (start, time - slack));
        let near = self.held[first..].iter().take_while(|own| own.0 <= (start, time + slack));
        let wanted_start = labels.dating.start_at(position);
        let start_of = |own: &[usize]| variable.dating.start_at(own);
        let is_in_place = |own: &[usize]| {
            variable.along.iter().all(|&(axis, _)| {
                let dim = &variable.field.axes.dims[axis];
                let other = labels.field.axes.dims.iter().position(|other| other == dim);
                other.is_none_or(|other| own[axis] == position[other])
            })
        };
        let best = near.clone().min_by_key(|(key, own)| {
            (start_of(own) != wanted_start, (key.1 - time).abs(), !is_in_place(own))
        });
        let Some((_, best)) = best else { return Ok(None) };
        require!(
            start_of(best) == wanted_start || { near }
                .all(|own| start_of(&own.1) == start_of(best)),
            "`{}` has {} from several forecasts; select one start or one lead time of it",
            self.name(),
            labels.show(time)
        );
        Ok(Some(best))
    }

    fn match_all(&self) -> Result<Matched> {
        let Self { variable, labels, slack, .. } = self;
        let along: Vec<usize> = labels.along.iter().map(|own| own.0).collect();
        let blank =
            |&(axis, _): &(usize, _)| Shared { axis, along: along.clone(), indices: vec![] };
        let mut shared: Vec<Shared> = variable.along.iter().map(blank).collect();
        let (mut standings, mut has_begun, mut is_redated) = (Vec::new(), false, false);
        for position in labels.positions() {
            let key = self.key(labels, &position).map(|key| (self.own_start(key.0), key.1));
            let found = key.map(|key| self.find(key, &position)).transpose()?.flatten();
            for one in &mut shared {
                one.indices.push(found.map(|own| own[one.axis]));
            }
            let stamp = |of: &Dated, at: &[usize]| of.dating.stamps.as_ref()?.at(at);
            let stamps = found.and_then(|own| stamp(variable, own)).zip(stamp(labels, &position));
            is_redated |= stamps.is_some_and(|(theirs, ours)| (theirs - ours).abs() > *slack);
            has_begun |= found.is_some();
            standings.push(match key.zip(self.held.first().zip(self.held.last())) {
                _ if found.is_some() => Standing::Held,
                Some((key, (first, last))) if key < last.0 => {
                    if has_begun && key > first.0 {
                        Standing::Skipped
                    } else {
                        Standing::Before
                    }
                }
                _ => Standing::After,
            });
        }
        if let Some(time) = labels.times().next().filter(|_| along.is_empty() && !has_begun) {
            return Err(invalid!(
                "`{}` has no values for the labels' `{}`, which is {}",
                self.name(),
                labels.dating.names.join(" + "),
                labels.show(time)
            ));
        }
        Ok(Matched { shared, timing: Timing { along, standings }, is_redated })
    }
}
