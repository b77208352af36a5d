//! Lines the variables of a job up with the one that leads.

mod datasets;
mod lead;

use std::ops::Range;

pub(crate) use self::datasets::Datasets;
use super::aligned::{Aligned, Reach};
use super::cell_order::Order;
use super::domains::{
    OnNest, Place, Reference, check_alike, given_domains, keep_common_levels, keep_common_times,
    level_shift,
};
use super::earlier::{Before, Earlier};
use super::half_levels::{Taken, halve};
use super::joined::RepeatedTimes;
use super::joined::{Field, FieldFile};
use super::pieces::Extent;
use super::plausibility;
use crate::control::Control;
use crate::error::{Result, require};
use crate::input::cf::Dimensions;
use crate::input::grid::Grid;
use crate::label::Criteria;
use crate::mesh::Domains;

/// A variable of one domain, as its files or as a field, that is not lined up yet.
pub(crate) struct Found<T = Vec<FieldFile>> {
    pub files: T,
    /// Among the variables of the conditions.
    number: usize,
    domain: usize,
    taken: Taken,
    /// Whether only `--core` names it.
    is_for_core: bool,
    has_rate: bool,
}

/// What the user has said about how variables are to be read.
pub(crate) struct Reading<'a> {
    pub named: &'a Dimensions,
    pub criteria: &'a Criteria,
    pub levels: Option<&'a Range<usize>>,
    pub repeated: Option<RepeatedTimes>,
    pub ignores_uuid: bool,
    /// Whether the user has said that the input will not grow.
    pub input_complete: bool,
    /// Of the store that is continued.
    pub stored: Option<&'a Extent>,
}

/// The variable that gives the labels their dimensions and coordinates, and the others.
pub(crate) struct Variables {
    /// Of the outermost domain.
    pub lead: Field,
    pub others: Vec<Aligned>,
    pub domains: Domains,
    /// For each domain, and each variable of the conditions: its place among all [`Self::fields`].
    pub places: Vec<Vec<usize>>,
    /// The steps after the lead's last that only wait for a nest.
    pub n_later_steps: usize,
    /// For each nest, its number of a model level less the lead's, if all have such numbers.
    pub level_shifts: Option<Vec<f64>>,
    waiting: Vec<Found<Field>>,
    lead_has_rate: bool,
    lead_earlier: Option<Earlier>,
    input_complete: bool,
}

/// Makes each variable in pieces expect the members and levels of the store, and those of the other
/// variables of its domain.
fn expect_alike(found: &mut [Found], reading: &Reading) -> Result<()> {
    let may_tell = |one: &&Found| {
        let file = &one.files[0];
        file.array.is_in_pieces() && !file.is_known_constant() && !reading.input_complete
    };
    let extent = |one: &Found| Ok((one.domain, Extent::of(&one.files[0], one.taken)?));
    let mut all = found.iter().filter(may_tell).map(extent).collect::<Result<Vec<_>>>()?;
    all.extend(reading.stored.map(|stored| (0, stored.clone())));
    found.iter_mut().try_for_each(|one| {
        let beside = all.iter().filter(|other| other.0 == one.domain);
        one.files[0].expect(one.taken, &beside.map(|other| other.1.clone()).collect::<Vec<_>>())
    })
}

impl Variables {
    /// The variable with the most dimensions leads. The others wait for [`Self::align`].
    pub fn open(
        mut found: Vec<Found>,
        grid: &Grid,
        reading: &Reading,
        control: &Control,
    ) -> Result<Self> {
        let &Reading { named, criteria, repeated, ignores_uuid, input_complete, .. } = reading;
        expect_alike(&mut found, reading)?;
        let n_variables = found.iter().filter(|one| one.domain == 0).count();
        let mut domains =
            given_domains(grid.domains(), found.len() / n_variables - 1, &found[0].files[0])?;
        let (outermost, n_cells) =
            (Place { domains: &domains, number: 0, ignores_uuid }, domains.0[0].cells);
        found[..n_variables].iter().try_for_each(|one| outermost.check(&one.files[0]))?;
        // The variable of a threshold leads in any case.
        let leads = if criteria.condition.is_some() && n_variables > 1 {
            lead::choose(&mut found, named, &domains)?
        } else {
            0
        };
        let leader = found.remove(leads);
        // --level-dim may name the full levels of another variable.
        let mut own = named.clone();
        if leader.taken == Taken::Full {
            own.level = leader.taken.roles_in(&leader.files[0], named, n_cells)?.level;
        }
        let mut lead =
            Field::new(leader.files, &own, criteria.per_level, n_cells, repeated, control)?;
        if leader.taken == Taken::Full {
            halve(&mut lead)?;
        }
        reading.levels.iter().try_for_each(|levels| lead.select_levels(levels))?;
        lead.check_uuid(outermost.uuid())?;
        outermost.check_positions(&lead, Order::Grid(grid))?;
        domains.0[0].uuid = domains.0[0].uuid.take().or(lead.files[0].uuid());

        let (mut places, mut waiting) = (vec![vec![0; n_variables]; domains.0.len()], Vec::new());
        for Found { mut files, number, domain, taken, is_for_core, has_rate } in found {
            if domain == 0 && lead.is_in_pieces() {
                files[0].expect(taken, &[Extent::of(&lead.files[0], leader.taken)?])?;
            }
            let place = Place { domains: &domains, number: domain, ignores_uuid };
            let field = Aligned::open(files, taken, &lead, place, repeated, control)?;
            place.check_positions(&field, Order::Grid(grid))?;
            plausibility::check_cells(&field, Order::Grid(grid), control)?;
            waiting.push(Found { files: field, number, domain, taken, is_for_core, has_rate });
            places[domain][number] = waiting.len();
        }
        let nests: Vec<_> =
            places[1..].iter().map(|own| &waiting[own[leader.number] - 1].files).collect();
        nests.iter().try_for_each(|nest| check_alike(&lead, nest))?;
        let shifts = nests.iter().map(|nest| level_shift(&lead, nest));
        let level_shifts =
            shifts.collect::<Result<Option<Vec<_>>>>()?.filter(|all| !all.is_empty());
        keep_common_levels(&mut lead, &nests, control)?;
        let n_later_steps =
            keep_common_times(&mut lead, &nests, control)? * lead.axes.steps_per_time();
        Ok(Self {
            lead,
            others: Vec::new(),
            domains,
            places,
            n_later_steps,
            level_shifts,
            waiting,
            lead_has_rate: leader.has_rate,
            lead_earlier: None,
            input_complete,
        })
    }

    /// Lines the others up, once the lead's times have their places.
    pub fn align(&mut self, control: &Control) -> Result<()> {
        let (lead, leader) = (&self.lead, &self.lead.files[0].array);
        let reference = Reference {
            field: lead,
            input_levels: lead.input_levels().unwrap_or(0),
            first_level: Some(lead.first_level),
            input_complete: self.input_complete,
            nest: None,
        };
        if self.lead_has_rate {
            let place = |step| lead.has_step(step).then(|| lead.axes.position(step));
            self.lead_earlier = Earlier::find(lead, lead, place, lead.levels_in_step())?;
        }
        for Found { files: field, taken, domain, number, has_rate, .. } in
            std::mem::take(&mut self.waiting)
        {
            let on_nest = |nest: usize| OnNest {
                parent: self.places[0][number]
                    .checked_sub(1)
                    .map_or(lead, |at| &self.others[at].field),
                level_shift: self.level_shifts.as_ref().map(|shifts| shifts[nest]),
            };
            let reference = Reference { nest: domain.checked_sub(1).map(on_nest), ..reference };
            let whose =
                if domain > 0 { format!("in domain {}, ", domain + 1) } else { String::new() };
            let mut other = Aligned::new(field, taken, &reference, control).map_err(|error| {
                error.within(format_args!(
                    "{whose}the labels take their dimensions from `{}`",
                    leader.name
                ))
            })?;
            require!(
                other.levels.is_none() || other.reach == Reach::Cells,
                "{whose}`{}` has levels, which the labels lack, since they take their dimensions \
                 from `{}` {}; select one level of it",
                other.name,
                leader.name,
                leader.sizes()
            );
            let has_levels = |one: &&Aligned| {
                one.field.first_cell == other.field.first_cell && one.n_levels() > 1
            };
            let first =
                self.others.iter().find(has_levels).filter(|_| domain > 0 && other.n_levels() > 1);
            if let Some(first) = first {
                require!(
                    first.n_levels() == other.n_levels(),
                    "{whose}`{}` and `{}` have other levels; pass them on the same",
                    first.name,
                    other.name
                );
            }
            if has_rate {
                other.look_back(lead)?;
            }
            self.others.push(other);
        }
        Ok(())
    }

    /// The lead, and then the others.
    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        std::iter::once(&self.lead).chain(self.others.iter().map(|other| &other.field))
    }

    /// Whether releases before format version 3 would have lined them up otherwise.
    pub fn are_redated(&self) -> bool {
        self.others.iter().any(|other| other.is_redated)
    }

    /// For each of the [`Self::fields`], the times that its rate counts from, if it has one.
    pub fn earlier(&self) -> impl Iterator<Item = Option<&Earlier>> {
        let others = self.others.iter().map(|other| other.earlier.as_ref());
        std::iter::once(self.lead_earlier.as_ref()).chain(others)
    }

    /// Whether a step's own time was taken away, rather than not written yet.
    pub fn lack_time_of(&self, step: usize) -> bool {
        !self.lead.has_step(step)
            || self.others.iter().any(|other| other.passes_over(&self.lead, step))
    }

    /// Whether a step lacks input that will not come.
    pub fn is_gone(&self, step: usize) -> bool {
        self.lack_time_of(step)
            || self.earlier().flatten().any(|earlier| earlier.of(step) == Before::Gone)
            || (self.input_complete && self.lacking_piece(step).is_some())
    }

    /// Whether a step lacks input that may have been there before.
    pub fn may_be_gone(&self, step: usize) -> bool {
        self.is_gone(step) || self.lacking_piece(step).is_some()
    }

    /// Describes the first piece that a step lacks.
    pub fn lacking_piece(&self, step: usize) -> Option<String> {
        let before = |(field, earlier): (&Field, Option<&Earlier>)| {
            let is_awaited = field.is_in_pieces() && earlier?.of(step) == Before::Awaited;
            let name = &field.files[0].array.name;
            is_awaited.then(|| format!("of `{name}` at the time before step {step}"))
        };
        (self.lead.lacking_in(step))
            .or_else(|| self.others.iter().find_map(|other| other.lacking_in(&self.lead, step)))
            .or_else(|| self.fields().zip(self.earlier()).find_map(before))
    }

    /// Whether all variables have a step's own time whole.
    pub fn hold_time_of(&self, step: usize) -> bool {
        let holds = |other: &Aligned| {
            let is_there = other.field.is_in_pieces() || other.position(&self.lead, step).is_some();
            is_there && other.lacking_in(&self.lead, step).is_none()
        };
        self.lead.has_step(step)
            && self.lead.lacking_in(step).is_none()
            && self.others.iter().all(holds)
    }

    /// Whether all variables have all that a step needs.
    pub fn hold(&self, step: usize) -> bool {
        self.lead.has_step(step)
            && self.lead.lacking_in(step).is_none()
            && self.lead_earlier.as_ref().is_none_or(|earlier| earlier.is_held(step))
            && self.others.iter().all(|other| other.position(&self.lead, step).is_some())
    }

    /// Fails if a variable passes over one of these steps.
    pub fn check_no_gaps(&self, steps: impl Iterator<Item = usize>) -> Result<()> {
        for step in steps.take_while(|_| !self.others.is_empty()) {
            self.others.iter().try_for_each(|other| other.check_no_gap(&self.lead, step))?;
        }
        Ok(())
    }
}
