//! Works out which of a variable's indices each step and level of the labels takes.

use std::sync::OnceLock;

use super::climatology::Entries;
use super::constant::is_constant;
use super::dated::{Dated, Matched, match_steps};
use super::matching::{check_scalars, matching_indices};
use super::recurring::{self, Recurrence};
use super::{Aligned, Reach, Shared, Standing, Timing};
use crate::control::{Control, WarningKind};
use crate::error::{Result, invalid, require};
use crate::input::cf::{LevelType, Meaning, Period, Series, stem};
use crate::input::field::Field;
use crate::input::field::domains::{self, OnNest, Reference, first_from_bottom, level_shift};
use crate::input::field::half_levels::{self, Taken};

impl Aligned {
    pub fn new(field: Field, taken: Taken, labels: &Reference, control: &Control) -> Result<Self> {
        if let Some(OnNest { parent, .. }) = labels.nest {
            domains::check_alike(parent, &field)?;
            domains::warn_of_other_units(parent, &field, control);
        }
        let (name, n_axes, cell) =
            (&field.files[0].array.name, field.axes.dims.len(), field.axes.cell);
        let mut aligned = Self {
            name: if taken == Taken::Full { format!("full({name})") } else { name.clone() },
            taken,
            half_axis: (taken != Taken::AsIs).then(|| half_levels::axis_of(&field)).transpose()?,
            reach: if labels.field.axes.level().is_some() {
                Reach::Footprint
            } else {
                Reach::Cells
            },
            levels: None,
            shared: Vec::new(),
            origin: vec![0; n_axes],
            timing: None,
            recurs: false,
            is_redated: false,
            earlier: None,
            written: OnceLock::new(),
            field,
        };
        let mut placed = aligned.place_in_time(labels, control)?;
        placed.push(cell);
        (0..n_axes)
            .filter(|axis| !placed.contains(axis))
            .try_for_each(|axis| aligned.place(axis, labels, control))?;
        aligned.choose_whole_copy(labels.field);
        Ok(aligned)
    }

    /// Of a constant in pieces, takes the first time that has all of them.
    fn choose_whole_copy(&mut self, labels: &Field) {
        let has_copies = self.field.is_in_pieces() && labels.axes.n_steps() > 0;
        let is_free = |axis: &usize| self.shared.iter().all(|shared| shared.axis != *axis);
        let Some(axis) = self.field.axes.time.filter(is_free).filter(|_| has_copies) else {
            return;
        };
        let n_sample = labels.axes.steps_per_time();
        for time in 0..self.field.axes.shape[axis] {
            self.origin[axis] = time;
            if (0..n_sample).all(|step| self.lacking_in(labels, step).is_none()) {
                return;
            }
        }
    }

    /// Lines it up by dates, if it and the labels have them. Returns the axes that this settles.
    fn place_in_time(&mut self, labels: &Reference, control: &Control) -> Result<Vec<usize>> {
        let (field, axes) = (&self.field, &self.field.axes);
        let both = Dated::of(field)?.zip(Dated::of(labels.field)?);
        let is_own_climatology =
            both.as_ref().is_some_and(|(own, wanted)| own.times().eq(wanted.times()));
        if let Some((axis, entries)) =
            axes.time.zip(Entries::of(field)?).filter(|_| !is_own_climatology)
        {
            check_scalars(field, labels.field, true)?;
            let found = recurring::by_dates(field, axis, &entries, labels.field, control)?;
            return self.recur(found).map(|()| vec![axis]);
        }
        if is_constant(field, self.taken, labels, control)? {
            // A land mask is the same for all members, too.
            let is_for_all = field.files[0].is_known_constant();
            if !is_for_all {
                check_scalars(field, labels.field, true)?;
            }
            let dated = field.dating()?.along(axes).into_iter().map(|own| own.0);
            let single = axes.series_axes().filter(|&axis| is_for_all && axes.shape[axis] == 1);
            return Ok(dated.chain(axes.time).chain(single).collect());
        }
        let goes_by_start = self.goes_by_start(labels.field, control)?;
        let both = both.filter(|_| !goes_by_start);
        check_scalars(field, labels.field, both.is_some())?;
        let Some((own, wanted)) = both else { return Ok(Vec::new()) };
        let Matched { shared, timing, is_redated } = match_steps(&own, &wanted, control)?;
        let placed: Vec<usize> = shared.iter().map(|one| one.axis).collect();
        self.timing = Some(timing).filter(|timing| !timing.along.is_empty() && !placed.is_empty());
        self.shared.extend(shared);
        self.is_redated = is_redated;
        Ok(placed)
    }

    /// Whether it has one value for each of the labels' forecasts, as their maximum has, or nothing
    /// says when one side is valid. Dimensions then pair by name.
    fn goes_by_start(&self, labels: &Field, control: &Control) -> Result<bool> {
        let (own, wanted) = (self.field.dating()?, labels.dating()?);
        let series = Series::of(wanted, &labels.axes);
        let has_leads = series
            .axis
            .zip(wanted.start.as_ref())
            .is_some_and(|(axis, start)| !start.has_axis(axis));
        let is_so = own.has_only_starts && has_leads && own.start_name == wanted.start_name;
        if is_so && own.undated_lead.is_none() && self.field.axes.time.is_some() {
            let warning = format!(
                "`{}` has starts but no lead times, so each value holds for its whole forecast; if \
                 they are valid times, rename `{}` to `valid_time`",
                self.name,
                own.start_name.as_deref().unwrap_or_default()
            );
            control.warn(WarningKind::Coordinates, warning);
        }
        Ok(is_so || own.undated_lead.or(wanted.undated_lead).is_some())
    }

    /// Works out which index along one axis each step and level of the labels takes.
    fn place(&mut self, axis: usize, labels: &Reference, control: &Control) -> Result<()> {
        let (ours, theirs, array) =
            (&labels.field.axes, &self.field.axes, &self.field.files[0].array);
        let (dim, len, is_vertical) =
            (&theirs.dims[axis], theirs.shape[axis], Some(axis) == theirs.vertical);
        // A single level, such as 2 m or 850 hPa, goes with any others.
        let outermost = labels.nest.map_or(&self.field, |nest| nest.parent);
        if is_vertical && outermost.input_levels() == Some(1) && len == 1 {
            return Ok(());
        }
        let is_member = self.field.files[0].member_name(theirs).as_ref() == Some(dim);
        let member = labels.field.files[0].member_name(ours).filter(|_| is_member);
        let wanted = member.as_ref().unwrap_or(dim);
        let namesake = ours.dims.iter().position(|other| other == wanted);
        if let Some(period) = Period::of_dim(dim).filter(|_| namesake.is_none()) {
            let found = recurring::by_period(&self.field, axis, period, labels.field, control)?;
            return self.recur(found);
        }
        let is_staggered = self.half_axis.is_some() || labels.field.is_halved;
        let pairs_with = |&other: &usize| is_staggered || stem(&ours.dims[other]) == stem(dim);
        let partner = match namesake {
            None if Some(axis) == theirs.time => ours.time,
            None if is_vertical => ours.vertical.filter(pairs_with),
            same => same,
        };
        if let Some(other) = partner {
            return self.share(axis, labels, other);
        }
        let selected = labels.field.scalar(wanted)?.zip(self.field.coordinate(dim)?);
        if let Some((wanted, present)) = selected.filter(|_| self.half_axis != Some(axis)) {
            let wanted_value = &wanted.meanings()[0];
            let shift = match labels.nest.filter(|_| is_vertical) {
                Some(nest) => nest.level_shift.or(level_shift(nest.parent, &self.field)?),
                None => None,
            };
            let own = shift.map(|shift| Meaning::Float(wanted.numbers()[0] + shift));
            let is_it = |value: &Meaning| value.matches(own.as_ref().unwrap_or(wanted_value));
            let found = present.meanings().iter().position(is_it);
            self.origin[axis] = found.ok_or_else(|| {
                invalid!(
                    "`{}` has no values for the labels' `{dim}`, which is {}",
                    array.name,
                    wanted.show(wanted_value)
                )
            })?;
        } else if is_vertical && ours.vertical.is_none() {
            self.levels = Some((axis, 0..len - usize::from(self.half_axis.is_some())));
            self.reach = Reach::Footprint;
        } else {
            require!(
                len == 1,
                "`{}` {} has the dimension `{dim}`, which the labels ({ours}) lack; {}",
                array.name,
                array.sizes(),
                self.remedy(
                    is_vertical && len == labels.input_levels + 1,
                    &format!(
                        "select from it or interpolate it first{}",
                        recurring::hint(&self.field)
                    )
                )
            );
        }
        Ok(())
    }

    fn remedy(&self, has_half_levels: bool, otherwise: &str) -> String {
        if has_half_levels {
            format!("if these are half levels, use full({})", self.name)
        } else {
            otherwise.to_owned()
        }
    }

    fn recur(&mut self, Recurrence { shared, is_redated }: Recurrence) -> Result<()> {
        require!(
            !shared.along.is_empty() || shared.indices[0].is_some(),
            "the time is missing, but `{}` goes by the date",
            self.name
        );
        (self.recurs, self.is_redated) = (true, self.is_redated || is_redated);
        self.shared.push(shared);
        Ok(())
    }

    /// Fails if both state the kind of their levels, and it differs.
    fn has_level_type_of(&self, labels: &Field) -> Result<bool> {
        let kind = |of: &Field| {
            Ok::<_, crate::Error>(of.levels()?.and_then(|own| LevelType::of(&own.header.attrs)))
        };
        let Some((own, wanted)) = kind(&self.field)?.zip(kind(labels)?) else { return Ok(false) };
        require!(
            own == wanted,
            "`{}` is on {} levels, but the labels are on {} levels; {}",
            self.name,
            own.word(),
            wanted.word(),
            match wanted {
                LevelType::Half => format!("put `{}` inside full()", labels.files[0].array.name),
                _ => self.remedy(own == LevelType::Half, "pass it on the same"),
            }
        );
        Ok(true)
    }

    /// Pairs an axis with the labels' `other`.
    fn share(&mut self, axis: usize, labels: &Reference, other: usize) -> Result<()> {
        let (ours, len) = (&labels.field.axes, self.field.axes.shape[axis]);
        let (is_half, is_level) = (self.half_axis == Some(axis), Some(other) == ours.vertical);
        let is_on_nest = is_level && self.field.first_cell > 0;
        let first = match (is_on_nest, is_half) {
            (true, _) => first_from_bottom(&self.field, is_half.into(), labels)?,
            (_, true) => Some(half_levels::first_index(
                &self.field,
                axis,
                labels.field,
                labels.first_level,
                labels.input_levels,
            )?),
            _ => None,
        };
        let (indices, reached): (Vec<_>, _) = if let Some(first) = first {
            ((first..first + ours.shape[other]).map(Some).collect(), 0)
        } else {
            let are_named = is_level && self.has_level_type_of(labels.field)?;
            require!(
                !is_level
                    || is_on_nest
                    || are_named
                    || [labels.input_levels, ours.shape[other]].contains(&len),
                "`{}` has {len} levels, but the labels were made from {}; {}",
                self.name,
                labels.input_levels,
                self.remedy(len == labels.input_levels + 1, "interpolate it to their levels first")
            );
            matching_indices(&self.field, axis, labels, other)?
        };
        if Some(other) == ours.time {
            let first = indices.iter().position(Option::is_some).unwrap_or(reached);
            let standing = |(at, own): (usize, &Option<usize>)| match own {
                Some(_) => Standing::Held,
                None if at < first => Standing::Before,
                None if at < reached => Standing::Skipped,
                None => Standing::After,
            };
            let standings = indices.iter().enumerate().map(standing).collect();
            self.timing = Some(Timing { along: vec![other], standings });
        }
        if Some(other) == ours.level() {
            let first = indices[0].unwrap_or(0);
            (self.levels, self.reach) = (Some((axis, first..first + indices.len())), Reach::Cells);
        }
        self.shared.push(Shared { axis, along: vec![other], indices });
        Ok(())
    }
}
