//! Matches steps in order, and stores their rows from time to time.

use std::time::{Duration, Instant};

use rayon::prelude::*;

use super::folder::Folder;
use super::lives;
use super::steps::{self, StepRows, StoredStep};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::resources::{Charge, Workers};
use crate::track::{Book, Census, Contacts, Link, Matched, Meeting, Rules, Tracker};

/// Rows are stored when there are so many for each few threads, or after so long. Matching rests
/// meanwhile, so the threads should have enough to encode.
const MOST_ROWS: usize = 1 << 17;
const FEW_THREADS: usize = 8;
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// For a row of both tables, as columns that grow and as Parquet.
const ROW_BYTES: usize = 200;
/// For a track of a part that is rewritten.
const PART_BYTES: usize = 400;

pub(crate) struct TrackWriter<'a, 'f> {
    pub folder: &'a mut Folder<'f>,
    rules: &'a Rules,
    tracker: Tracker<'a>,
    /// Of the steps from `first_row` on.
    rows: StepRows,
    first_row: usize,
    most_rows: usize,
    /// Those in the book that were open when it was last stored.
    n_open: usize,
    stored_at: Instant,
    charge: Charge,
    /// Whether a failure has left it between two states, so that it must not store any more.
    is_broken: bool,
    workers: &'a Workers,
    control: &'a Control,
    census: &'a mut Census,
    pub n_objects: u64,
    pub bytes_written: u64,
}

/// The tracker as it was when `tracks` was last stored.
fn restore<'a>(folder: &Folder, rules: &'a Rules) -> Result<Tracker<'a>> {
    let (state, mut loose_ends) = (&folder.state, Vec::<Vec<u64>>::new());
    let window = rules.window(state.summed_up);
    // Without bridges, no object of the window can have a later link.
    steps::read(&folder.tables, state, window.clone(), rules.bridge > 0, |_, stored| {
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
    let book = Book::new(lives::find(&folder.tables, state.n_tracks, &numbers)?, state.n_tracks);
    Tracker::resume(rules, state.summed_up, book, &loose_ends).ok_or_else(|| disagreement(folder))
}

fn disagreement(folder: &Folder) -> Error {
    Error::damaged(&folder.tables.store, "its tables contradict each other")
}

impl<'a, 'f> TrackWriter<'a, 'f> {
    /// Picks up where a folder ends that this job has taken over. Each `retry` holds fewer rows.
    pub fn resume(
        folder: &'a mut Folder<'f>,
        rules: &'a Rules,
        census: &'a mut Census,
        retry: u32,
        workers: &'a Workers,
        control: &'a Control,
    ) -> Result<Self> {
        let tracker = workers.run(|| restore(folder, rules))?;
        let mut writer = Self {
            first_row: folder.first_to_write(),
            folder,
            rules,
            n_open: tracker.book.tracks.len(),
            tracker,
            rows: StepRows::default(),
            most_rows: (MOST_ROWS * workers.count().div_ceil(FEW_THREADS))
                .min(control.ledger.spare_after(0)? / (8 * ROW_BYTES))
                >> (2 * retry).min(16),
            stored_at: Instant::now(),
            charge: control.ledger.nothing(),
            is_broken: false,
            workers,
            control,
            census,
            n_objects: 0,
            bytes_written: 0,
        };
        writer.catch_up()?;
        let (Folder { tables, state, .. }, rows) = (&*writer.folder, &mut writer.rows);
        steps::read(tables, state, writer.first_row..state.done, true, |step, stored| {
            rows.add(step, stored);
            Ok(())
        })?;
        Ok(writer)
    }

    /// Matches the stored steps that `tracks` is not up to date with, by their stored links.
    fn catch_up(&mut self) -> Result<()> {
        let state = self.folder.state.clone();
        for span in state.spans() {
            let (mut stored, steps) = (Vec::new(), span.start.max(self.next_step())..span.end);
            steps::read(&self.folder.tables, &state, steps, true, |_, step| {
                stored.push(step);
                Ok(())
            })?;
            for StoredStep { tracks, sizes, velocities, links } in stored {
                self.control.check()?;
                let with = |partner| {
                    let links = || links.iter().filter(|link| link.earlier_step == partner);
                    let velocity =
                        |link: &Link| velocities.get(link.overlap.later as usize).copied();
                    let overlaps = links().map(|link| link.overlap).collect();
                    Meeting { overlaps, velocities: links().filter_map(velocity).collect() }
                };
                let meetings = self.rules.partners(self.next_step()).map(with).collect();
                if self.tracker.add(&Contacts { sizes, meetings }).tracks != tracks {
                    return Err(disagreement(self.folder));
                }
                if self.is_book_full()? {
                    self.store(false, true)?;
                }
            }
        }
        Ok(())
    }

    pub fn next_step(&self) -> usize {
        self.tracker.next_step
    }

    /// Matches the next step, and returns the track of each of its labels.
    pub fn add(&mut self, contacts: Contacts) -> Result<Vec<u64>> {
        let step = self.next_step();
        let Matched { tracks, velocities, links, n_linked } = self.tracker.add(&contacts);
        let sizes = contacts.sizes;
        self.rows.add(step, StoredStep { tracks: tracks.clone(), sizes, velocities, links });
        let n_objects = tracks.iter().filter(|&&track| track > 0).count();
        self.n_objects += n_objects as u64;
        self.census.add_step(if contacts.meetings.is_empty() { 0 } else { n_objects }, n_linked);
        let is_book_full = self.is_book_full()?;
        let is_due = is_book_full
            || self.rows.len() > self.most_rows
            || self.stored_at.elapsed() > LONGEST_WAIT;
        // In the middle of an old part, storing would hide its later rows from readers.
        if is_due
            && (self.folder.may_end_part(self.next_step()) || self.rows.len() > 2 * self.most_rows)
        {
            self.store(true, is_book_full)?;
        }
        Ok(tracks)
    }

    fn is_book_full(&mut self) -> Result<bool> {
        self.charge.set(self.tracker.bytes() + ROW_BYTES * self.rows.len())?;
        Ok(self.tracker.book.tracks.len() > 2 * self.n_open + self.most_rows)
    }

    /// Stores all that was matched. After a failure elsewhere, it does so only if readers then have
    /// no less than before.
    pub fn finish(&mut self, has_failed: bool) -> Result<()> {
        if self.is_broken || (has_failed && self.next_step() < self.folder.state.extent.max(1)) {
            return Ok(());
        }
        self.store(true, true)?;
        if has_failed {
            return Ok(());
        }
        for open in &self.tracker.book.tracks {
            self.census.add_track(open, self.folder.tables.duration(open));
        }
        self.folder.drop_old_rows()
    }

    fn store(&mut self, with_rows: bool, with_tracks: bool) -> Result<()> {
        self.is_broken = true;
        let (end, workers) = (self.next_step(), self.workers);
        let summed = self.folder.state.clone();
        let with_tracks = with_tracks && (summed.summed_up < end || end == 0);
        if with_tracks && summed.summed_up > 0 {
            self.folder.state.distrust_tracks();
            self.folder.commit()?;
        }
        let new = if with_rows { self.first_row..end } else { end..end };
        let firsts = self.folder.parts_in(&new, with_rows && end == 0);
        workers.run(|| self.write(&firsts, with_tracks.then_some(summed.n_tracks)))?;
        if with_rows {
            self.folder.record(end, &firsts)?;
            self.first_row = end;
        }
        if with_tracks {
            (self.folder.state.summed_up, self.folder.state.n_tracks) =
                (end, self.tracker.book.count);
            let (tables, census) = (&self.folder.tables, &mut *self.census);
            self.tracker.forget_closed(|track| census.add_track(track, tables.duration(track)));
            self.n_open = self.tracker.book.tracks.len();
        }
        self.folder.commit()?;
        (self.is_broken, self.stored_at) = (false, Instant::now());
        Ok(())
    }

    /// Writes the rows as parts that begin at these steps, and `tracks` if it is said how many it
    /// had.
    fn write(&mut self, firsts: &[usize], n_tracks: Option<u64>) -> Result<()> {
        let (tables, book, ledger) =
            (&self.folder.tables, &self.tracker.book, &self.control.ledger);
        let mut pieces: Vec<_> =
            firsts.iter().rev().map(|&first| (first, self.rows.split_off(first))).collect();
        let (mut files, parts) =
            (Vec::new(), n_tracks.map(|_| lives::touched_by(book)).unwrap_or_default());
        if n_tracks.is_some() && book.count == 0 {
            files.push(lives::encode(tables, 0, &[])?);
        }
        let part_bytes = PART_BYTES * book.count.clamp(1, lives::IN_PART) as usize;
        let at_once = (ledger.spare_after(0)? / part_bytes).clamp(1, self.workers.count());
        let mut rounds = parts.chunks(8 * at_once);
        for parts in std::iter::once(rounds.next().unwrap_or_default()).chain(rounds) {
            let _charge = ledger.charge(at_once.min(parts.len()) * part_bytes)?;
            let updated =
                |&part: &u64| lives::updated(tables, n_tracks.unwrap_or(0), part, book).transpose();
            let parts = parts.par_iter().with_min_len(parts.len().div_ceil(at_once));
            let (of_steps, of_tracks) = rayon::join(
                || {
                    pieces
                        .drain(..)
                        .map(|(first, rows)| rows.encode(tables, first))
                        .collect::<Result<Vec<_>>>()
                },
                || parts.filter_map(updated).collect::<Result<Vec<_>>>(),
            );
            files.extend(of_steps?.into_iter().flatten().chain(of_tracks?));
            self.bytes_written += tables.write(std::mem::take(&mut files))?;
        }
        Ok(())
    }
}
