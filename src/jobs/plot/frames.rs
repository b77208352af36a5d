//! Chooses the steps to draw, and finds the tracks of their objects.

use std::ops::Range;

use super::PlotJob;
use crate::control::Control;
use crate::error::{Result, invalid, require};
use crate::output::labels::LabelStore;
use crate::output::tracks::{Folder, Signatures};
use crate::store::Access;

/// The picture is held in memory, and at four a second these take four minutes to watch.
const MOST_FRAMES: usize = 1000;

pub(super) struct Frame {
    pub step: usize,
    /// The only label to show, or 0 if its track skips this step.
    pub chosen: Option<u32>,
    /// By label.
    tracks: Option<Vec<u64>>,
}

impl Frame {
    /// What a label is coloured by.
    pub fn number(&self, label: u32) -> u64 {
        self.tracks.as_ref().map_or(label.into(), |tracks| tracks[label as usize])
    }

    pub fn check_fits(&self, highest: u32) -> Result<()> {
        require!(
            self.tracks.as_ref().is_none_or(|tracks| (highest as usize) < tracks.len()),
            "the tracks lack objects of step {}; pass those that were made from these labels",
            self.step
        );
        Ok(())
    }
}

pub(super) fn choose(job: &PlotJob, labels: &LabelStore, control: &Control) -> Result<Vec<Frame>> {
    require!(
        job.track.is_none() || job.tracks.is_some(),
        "--track needs --tracks, the folder that `cubulus track` wrote"
    );
    require!(
        job.component.is_none() || (job.track.is_none() && job.steps.is_none()),
        "--component is a label of one step; to follow an object, use --track instead"
    );
    let store = job
        .tracks
        .as_ref()
        .map(|at| Access::new(&job.input_storage, control).open(at))
        .transpose()?;
    let signatures = store.as_ref().map(|_| Signatures::new(labels, control)).transpose()?;
    let open = |(store, signatures)| Folder::open(store, signatures, control);
    let folder = store.as_ref().zip(signatures.as_ref()).map(open).transpose()?;
    let life =
        folder.as_ref().zip(job.track).map(|(folder, track)| folder.life_of(track)).transpose()?;
    let mut frames = Vec::new();
    let steps = steps(job, labels, life.as_ref())?;
    // Steps of other series lie between them, whose tracks are not kept.
    for steps in steps.chunks((64 / labels.series()?.stride).max(1)) {
        let span = steps[0]..steps[steps.len() - 1] + 1;
        let mut all = folder.as_ref().map(|folder| folder.tracks_of(span)).transpose()?;
        for &step in steps {
            let tracks = all.as_mut().map(|all| std::mem::take(&mut all[step - steps[0]]));
            let label_of =
                |track| tracks.iter().flatten().position(|&own| own == track).unwrap_or(0) as u32;
            frames.push(Frame { step, chosen: job.track.map(label_of).or(job.component), tracks });
        }
    }
    if let Some((track, Range { start, end })) = job.track.zip(life) {
        require!(
            frames.iter().any(|frame| frame.chosen != Some(0)),
            "track {track} is in none of these steps: it lasts from step {start} to step {}",
            end - 1
        );
    }
    Ok(frames)
}

/// Rising, and at least one. `life` are the steps of the track that is followed.
fn steps(job: &PlotJob, labels: &LabelStore, life: Option<&Range<usize>>) -> Result<Vec<usize>> {
    let (axes, series) = (&labels.field.axes, labels.series()?);
    let mut all: Vec<usize> = (0..axes.n_steps()).collect();
    if let Some(level) = job.level {
        let n_levels = axes.vertical.map_or(1, |axis| axes.shape[axis]);
        require!(
            level < n_levels,
            "--level {level} is out of range: the labels have levels 0 to {}",
            n_levels - 1
        );
        // Where each level is a step, --step counts those on the chosen level.
        if let Some(axis) = axes.vertical.filter(|_| axes.level().is_none()) {
            all.retain(|&step| axes.position(step)[axis] == level);
        }
    }
    let (flag, asked) = job
        .steps
        .clone()
        .map_or(("--step", job.step..job.step.saturating_add(1)), |steps| ("--steps", steps));
    let asked = all
        .get(asked.start..asked.end.min(all.len()))
        .filter(|steps| !steps.is_empty())
        .ok_or_else(|| {
            invalid!(
                "{flag} {} is out of range: the labels have {} steps, counted from 0",
                asked.start,
                all.len()
            )
        })?;
    let mut steps = match life {
        Some(life) if job.steps.is_none() && job.step == 0 => life.clone().collect(),
        _ => asked.to_vec(),
    };
    let first = life.map_or(steps[0], |life| life.start);
    if steps.iter().any(|&step| series.joins([first, step])) {
        steps.retain(|&step| series.joins([first, step]));
    }
    if job.steps.as_ref().is_some_and(|steps| steps.end == usize::MAX) {
        steps.truncate(
            steps.iter().take_while(|&&step| labels.progress.counts[step] >= 0).count().max(1),
        );
    }
    require!(
        steps.len() <= MOST_FRAMES,
        "that would be {} frames, and the limit is {MOST_FRAMES}; choose fewer with --steps",
        steps.len()
    );
    match steps.iter().find(|&&step| labels.progress.counts[step] < 0) {
        Some(step) => Err(invalid!(
            "step {step} is not labelled yet; run `cubulus label` again, or choose another --step"
        )),
        None => Ok(steps),
    }
}
