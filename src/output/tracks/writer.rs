//! Matches steps in order, and stores their rows from time to time.

use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::folder::Folder;
use super::lives;
use super::steps::{self, StepRows, StoredStep};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::output::Record;
use crate::resources::{Charge, Workers};
use crate::track::{Book, Contacts, Link, Rules, Tracker};

/// Rows are stored when there are so many, or after so long.
const MOST_ROWS: usize = 1 << 17;
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// For a row of both tables, as columns that grow and as Parquet.
const ROW_BYTES: usize = 200;
/// For a track of a part that is rewritten.
const PART_BYTES: usize = 400;

pub(crate) struct TrackWriter<'a> {
    pub folder: Folder<'a>,
    rules: &'a Rules,
    tracker: Tracker<'a>,
    /// Of the steps from the folder's last on.
    rows: StepRows,
    most_rows: usize,
    /// Those in the book that were open when it was last stored.
    n_open: usize,
    stored_at: Instant,
    charge: Charge,
    /// Whether a failure has left it between two states, so that it must not store any more.
    is_broken: bool,
    workers: &'a Workers,
    control: &'a Control,
    pub n_objects: u64,
    pub bytes_written: u64,
}

/// The tracker as it was when `tracks` was last stored.
fn restore<'a>(folder: &Folder, rules: &'a Rules) -> Result<Tracker<'a>> {
    let (state, mut loose_ends) = (&folder.state, Vec::<Vec<u64>>::new());
    let window = rules.window(state.summed_up);
    // Without bridges, no object of the window can have a later link.
    steps::read(folder, state, window.clone(), rules.bridge > 0, |_, stored| {
        for Link { earlier_step, overlap } in stored.links {
            let ends = earlier_step.checked_sub(window.start).and_then(|at| loose_ends.get_mut(at));
            if let Some(end) = ends.and_then(|ends| ends.get_mut(overlap.earlier as usize)) {
                *end = 0;
            }
        }
        loose_ends.push(stored.tracks);
        Ok(())
    })?;
    let mut numbers: Vec<u64> =
        loose_ends.iter().flatten().copied().filter(|&number| number > 0).collect();
    numbers.sort_unstable();
    let book = Book::new(lives::find(folder, state.n_tracks, &numbers)?, state.n_tracks);
    Tracker::resume(rules, state.summed_up, book, &loose_ends).ok_or_else(|| disagreement(folder))
}

fn disagreement(folder: &Folder) -> Error {
    Error::damaged(folder.store, "its tables contradict each other; --overwrite makes them again")
}

impl<'a> TrackWriter<'a> {
    /// Picks up where a folder ends that this job has claimed. Each `retry` holds fewer rows.
    pub fn resume(
        folder: Folder<'a>,
        rules: &'a Rules,
        retry: u32,
        workers: &'a Workers,
        control: &'a Control,
    ) -> Result<Self> {
        let tracker = workers.run(|| restore(&folder, rules))?;
        let mut writer = Self {
            folder,
            rules,
            n_open: tracker.book.tracks.len(),
            tracker,
            rows: StepRows::default(),
            most_rows: MOST_ROWS.min(control.ledger.spare_after(0)? / (8 * ROW_BYTES))
                >> (2 * retry).min(16),
            stored_at: Instant::now(),
            charge: control.ledger.nothing(),
            is_broken: false,
            workers,
            control,
            n_objects: 0,
            bytes_written: 0,
        };
        writer.catch_up().map(|()| writer)
    }

    /// Matches the stored steps that `tracks` is not up to date with, by their stored links.
    fn catch_up(&mut self) -> Result<()> {
        let state = self.folder.state.clone();
        for span in state.spans() {
            let mut stored = Vec::new();
            steps::read(
                &self.folder,
                &state,
                span.start.max(self.next_step())..span.end,
                true,
                |_, step| {
                    stored.push(step);
                    Ok(())
                },
            )?;
            for StoredStep { tracks, sizes, links } in stored {
                self.control.check()?;
                let with = |partner| {
                    links
                        .iter()
                        .filter(|link| link.earlier_step == partner)
                        .map(|link| link.overlap)
                        .collect()
                };
                let overlaps = self.rules.partners(self.next_step()).map(with).collect();
                if self.tracker.add(&Contacts { sizes, overlaps }).0 != tracks {
                    return Err(disagreement(&self.folder));
                }
                self.store_if_due()?;
            }
        }
        Ok(())
    }

    pub fn next_step(&self) -> usize {
        self.tracker.next_step
    }

    /// Matches the next step, and returns the track of each of its labels.
    pub fn add(&mut self, contacts: &Contacts) -> Result<Vec<u64>> {
        let step = self.next_step();
        let (tracks, links) = self.tracker.add(contacts);
        self.rows.add(step, &tracks, &contacts.sizes, &links);
        self.n_objects += tracks.iter().filter(|&&track| track > 0).count() as u64;
        self.store_if_due().map(|()| tracks)
    }

    fn store_if_due(&mut self) -> Result<()> {
        self.charge.set(self.tracker.bytes() + ROW_BYTES * self.rows.len())?;
        let is_book_full = self.tracker.book.tracks.len() > 2 * self.n_open + self.most_rows;
        if is_book_full
            || self.rows.len() > self.most_rows
            || self.stored_at.elapsed() > LONGEST_WAIT
        {
            self.store(is_book_full, false)?;
        }
        Ok(())
    }

    /// Stores all that was matched, also after a failure elsewhere, and lets other jobs in.
    pub fn finish(&mut self) -> Result<()> {
        if self.is_broken { Ok(()) } else { self.store(true, true) }
    }

    fn store(&mut self, with_tracks: bool, is_last: bool) -> Result<()> {
        self.is_broken = true;
        let (first, end, workers) = (self.folder.state.done, self.next_step(), self.workers);
        let with_tracks = with_tracks && self.folder.state.summed_up < end;
        self.folder.announce(with_tracks)?;
        let written = workers.run(|| self.write(first..end, with_tracks));
        self.folder.or_undo(written, first)?;
        let state = &mut self.folder.state;
        if end > first {
            state.parts.extend((first > 0).then_some(first));
            (state.done, state.extent) = (end, end);
        }
        if with_tracks {
            (state.summed_up, state.n_tracks) = (end, self.tracker.book.count);
            self.tracker.forget_closed();
            self.n_open = self.tracker.book.tracks.len();
        }
        self.folder.commit(first, is_last)?;
        (self.is_broken, self.stored_at) = (false, Instant::now());
        Ok(())
    }

    fn write(&mut self, new: std::ops::Range<usize>, with_tracks: bool) -> Result<()> {
        let (folder, book, ledger) = (&self.folder, &self.tracker.book, &self.control.ledger);
        let mut files = Vec::new();
        if !new.is_empty() {
            files.extend(std::mem::take(&mut self.rows).encode(folder, new.start)?);
            let steps: Vec<usize> = new.collect();
            folder.records.update(&steps, |at, _| Record::of(folder.signature(steps[at])))?;
        }
        let parts = if with_tracks { lives::touched_by(book) } else { Vec::new() };
        let part_bytes = PART_BYTES * book.count.clamp(1, lives::IN_PART) as usize;
        let at_once = (ledger.spare_after(0)? / part_bytes).clamp(1, self.workers.count());
        for parts in parts.chunks(8 * at_once) {
            let _charge = ledger.charge(at_once * part_bytes)?;
            let updated =
                |&part: &u64| lives::updated(folder, folder.state.n_tracks, part, book).transpose();
            let parts = parts.par_iter().with_min_len(parts.len().div_ceil(at_once));
            files.extend(parts.filter_map(updated).collect::<Result<Vec<_>>>()?);
            self.bytes_written += folder.write(&std::mem::take(&mut files))?;
        }
        self.bytes_written += folder.write(&files)?;
        Ok(())
    }
}
