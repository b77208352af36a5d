//! Makes room in a store for times, levels and members of GRIB that come after others were stored.

use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::input::field::{Extent, Taken, Variables};
use crate::output;
use crate::output::labels::{LabelStore, Placed, Schema};
use crate::store::Store;

/// The store that a run goes on with, as it was found.
pub(super) struct Begun {
    labels: LabelStore,
    pub extent: Extent,
    /// The steps that have labels, rising.
    stored: Vec<usize>,
}

/// What has to give way. All of it can be made again.
pub(super) enum Room {
    Enough,
    /// The steps from this one on.
    From(usize),
    /// The whole store, whose shape changes.
    All,
}

impl Begun {
    /// `None` if it cannot be read, which the writer then mends or reports.
    pub fn open(store: &Store, control: &Control) -> Result<Option<Self>> {
        let open = || {
            let labels = LabelStore::open(store, control)?;
            let (LabelStore { field, progress, .. }, mut stored) = (&labels, Vec::new());
            for step in 0..progress.counts.len() {
                // Without records only the chunks tell.
                let has_chunk = || field.files[0].array.exists(&field.axes.position(step));
                if progress.has_result(step) || (progress.records.lacks(step) && has_chunk()?) {
                    stored.push(step);
                }
            }
            Ok(Self { extent: Extent::of(&field.files[0], Taken::AsIs)?, stored, labels })
        };
        match open() {
            Err(Error::Invalid(_) | Error::Damaged { .. } | Error::NotFound(_)) => Ok(None),
            other => other.map(Some),
        }
    }

    pub fn has_labels(&self) -> bool {
        !self.stored.is_empty()
    }

    fn stored_from(&self, first: usize) -> impl Iterator<Item = usize> {
        self.stored.iter().copied().filter(move |&step| step >= first)
    }

    /// Gives [`Room::Enough`] too for other settings, or if a late time would cost labels, so that
    /// the writer refuses the input.
    pub fn room_for(
        &self,
        variables: &Variables,
        schema: &Schema,
        placed: &Placed,
        control: &Control,
    ) -> Result<Room> {
        let (lead, old, store) = (&variables.lead, &self.labels.field.axes, self.labels.group());
        if old.dims != lead.axes.dims || schema.differs_but_in_size(&store.attrs.map) {
            return Ok(Room::Enough);
        }
        let members = Extent::of(&lead.files[0], Taken::AsIs)?.members;
        let old_levels = store.attrs.number("input_levels")?.map(|count| count as usize);
        let has_more_levels = lead.input_levels() > old_levels;
        let can_be_remade = |step: usize| {
            let mut position = old.position(step);
            let Some(time) = placed.moved_to.get(position[0]).copied().flatten() else {
                return false;
            };
            position[0] = time;
            if let Some(member) = self.extent.members.get(position[1]) {
                let Some(at) = members.iter().position(|own| own == member) else { return false };
                position[1] = at;
            }
            // Labels that lack a level, or whose rate skipped a time, are wrong and no loss.
            has_more_levels
                || (lead.input_levels() == old_levels
                    && variables.hold_time_of(lead.axes.step_at(&position)))
        };
        if lead.input_levels() != old_levels || members != self.extent.members {
            if let Some(step) = self.stored_from(0).find(|&step| !can_be_remade(step)) {
                let difference = format!(
                    "the input has other levels or members now, and step {step} could not be \
                     labelled again, since its input is gone"
                );
                let remedy =
                    "bring that input back, leave the new ones out, or choose another output";
                return Err(output::refusal(&store.store, &difference, remedy));
            }
            if self.has_labels() {
                let warning = format!(
                    "more levels or members have come since {store} was begun, so it is made \
                     anew; tables and tracks that were made from it need --overwrite"
                );
                control.warn(WarningKind::Input, warning);
            }
            return Ok(Room::All);
        }
        let first = placed.first_displaced.map(|time| time * old.steps_per_time());
        let first = first.filter(|&first| self.stored_from(first).all(can_be_remade));
        Ok(first.map_or(Room::Enough, Room::From))
    }
}
