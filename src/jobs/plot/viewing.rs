//! Streams the levels of one step into a view of it.

use parking_lot::Mutex;
use rayon::prelude::*;

use crate::control::Control;
use crate::draw::{STRIP, Sight, View};
use crate::error::Result;
use crate::output::labels::LabelStore;
use crate::output::{Finished, Record};
use crate::pipeline::{Computation, Demands, Engine, Source, Tile};
use crate::resources::Workers;
use crate::store::view;

struct Viewing<'a> {
    labels: &'a LabelStore,
    sight: Sight,
    first_level: usize,
}

pub(super) fn view_of(
    labels: &LabelStore,
    step: usize,
    sight: Sight,
    workers: &Workers,
    control: &Control,
) -> Result<View> {
    let axes = &labels.field.axes;
    let levels = match (sight.level, sight.component) {
        (Some(level), None) if labels.is_counted => level..level + 1,
        _ => 0..axes.n_levels(),
    };
    let viewing = Viewing { labels, sight, first_level: levels.start };
    let demands =
        Demands { step: 8 * axes.n_cells(), ordered_strips: Some(STRIP), ..Demands::default() };
    let sources = vec![Source::stepping(&labels.field, levels)];
    let engine = Engine::new(sources, demands, workers, control)?;
    Ok(engine.compute(&[step], &viewing)?.pop().map(|seen| seen.1).unwrap_or_default())
}

impl Computation for Viewing<'_> {
    type State = (usize, Vec<Mutex<View>>);
    type Outcome = View;

    fn begin(&self, step: usize) -> Self::State {
        let n_strips = self.labels.field.axes.n_cells().div_ceil(STRIP);
        (step, (0..n_strips).map(|_| Mutex::default()).collect())
    }

    fn add(&self, steps: &[Self::State], tile: Tile) -> Result<()> {
        let (step, views) = &steps[0];
        tile.strips(STRIP).into_par_iter().try_for_each(|(strip, cells)| {
            let mut seen = views[strip].lock();
            tile.rows.clone().try_for_each(|row| {
                let (labels, level) = (tile.row(0, 0, row, &cells), self.first_level + row);
                self.labels.check_absent(*step, labels.absent.as_deref())?;
                seen.add_level(self.sight, level, cells.start, &view(&labels.stored));
                Ok(())
            })
        })
    }

    fn finish(&self, (step, views): Self::State) -> Result<(Finished, View)> {
        let n_components = self.labels.progress.counts[step] as u32;
        let finished = Finished::new(step, n_components, Record::default());
        Ok((finished, View::join(views.into_iter().map(Mutex::into_inner))))
    }
}
