//! Opens the grid of the labels, and loads where its cells lie.

use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::TrackJob;
use crate::error::{Error, Result, invalid, require};
use crate::input::field::{Order, plausibility};
use crate::input::grid::{CubulateOptions, Grid};
use crate::jobs::run::Run;
use crate::measure::STRIP;
use crate::output::labels::LabelStore;
use crate::simd::accelerated;
use crate::track::{Places, Spot};

/// The tasks of a worker share it.
pub(super) struct Placing {
    grid: Arc<Grid>,
    are_moved: bool,
    places: OnceLock<Places>,
}

impl Placing {
    pub fn open(job: &TrackJob, labels: &LabelStore, run: &Run) -> Result<Arc<Self>> {
        let storage = job.grid_storage.as_ref().unwrap_or(&job.input_storage);
        let options = CubulateOptions::reaching(storage, &run.control);
        let placing = run.once_on_worker(|| {
            let grid = job.grid.open_for(labels, &options)?.ok_or_else(|| {
                invalid!(
                    "the grid of {} was not found, and --max-speed needs it; pass it with --grid",
                    labels.group()
                )
            })?;
            let known = grid.details.known()?;
            require!(
                known.centres && known.areas,
                "the grid lacks the positions or areas of its cells; pass the full grid file with \
                 --grid"
            );
            let placing =
                Self { grid, are_moved: job.max_speed.is_some(), places: OnceLock::new() };
            // Or each task would load them beside the others.
            run.task().map(|_| placing.places()).transpose()?;
            Ok(Arc::new(placing))
        })?;
        if !labels.is_counted {
            plausibility::check_cells(&labels.field, Order::Grid(&placing.grid), &run.control)?;
        }
        Ok(placing)
    }

    /// What it adds to the memory of a run.
    pub fn bytes(&self, job: &TrackJob, run: &Run) -> usize {
        // A stored grid loads its areas, and the others hold theirs.
        let own = Places::BYTES_PER_CELL + 8 * usize::from(self.grid.details.stored().is_some());
        let listed = if self.grid.details.stored().is_some() {
            0
        } else {
            run.grid_bytes(&job.grid, &self.grid)
        };
        if run.task().is_some() { 0 } else { listed + own * self.grid.n_cells() }
    }

    pub fn places(&self) -> Result<&Places> {
        if let Some(places) = self.places.get() {
            return Ok(places);
        }
        // Not inside `get_or_init`: a rayon thread that waits there may be handed this same call.
        let places = Places::new(self.grid.surface, self.cells()?, self.are_moved);
        Ok(self.places.get_or_init(|| places))
    }

    fn cells(&self) -> Result<Vec<Spot>> {
        let Grid { details, surface, n_cells, nests, radius, .. } = &*self.grid;
        let lost =
            || Error::damaged("the grid", "it has lost its centres or areas; cubulate it again");
        let (areas, block) = (details.areas()?.ok_or_else(lost)?, details.cells_to_lend());
        let mut cells = vec![Spot::default(); *n_cells];
        cells.par_chunks_mut(block).enumerate().try_for_each(|(number, spots)| {
            let first = number * block;
            let centres = details.some_centres(first..first + spots.len())?;
            if centres.len() != spots.len() {
                return Err(lost());
            }
            for (strip, (spots, centres)) in
                spots.chunks_mut(STRIP).zip(centres.chunks(STRIP)).enumerate()
            {
                let first = first + strip * STRIP;
                let areas = areas.of(&(first..first + spots.len()));
                accelerated(
                    #[inline(always)]
                    || Spot::of_cells(*surface, centres, areas, spots),
                );
            }
            Ok(())
        })?;
        if nests.is_some() || radius.is_some() {
            // Nothing lands under a nest, whose own cells are there.
            for (cell, &chart) in cells.iter_mut().zip(details.chart()?.iter()) {
                *cell = if chart < 0 { Spot::default() } else { *cell };
            }
        }
        Ok(cells)
    }
}
