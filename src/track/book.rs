//! The tracks that have changed since they were last stored, or still may.

use rustc_hash::FxHashMap;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// It is there when its series begins, or after a gap.
    Unknown,
    Birth,
    Split,
}

/// What became of a track.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    /// It is still there when its series ends, or before a gap.
    Unknown,
    Death,
    Merge,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Track {
    pub number: u64,
    /// It may have been joined to a lower one since.
    pub family: u64,
    pub first_step: usize,
    pub last_step: usize,
    pub n_steps: u64,
    pub max_cells: u64,
    pub origin: Origin,
    /// 0 if there is none, as for the successor.
    pub parent: u64,
    pub fate: End,
    pub successor: u64,
    /// In metres from centre to centre, and 0 without a grid.
    pub distance: f64,
}

pub(crate) struct Book {
    /// By rising numbers.
    pub tracks: Vec<Track>,
    /// The highest number so far.
    pub count: u64,
    /// For families that were joined to a lower one, that one.
    pub(super) joined: FxHashMap<u64, u64>,
}

impl Book {
    pub fn new(tracks: Vec<Track>, count: u64) -> Self {
        Self { tracks, count, joined: FxHashMap::default() }
    }

    /// What a family is called by now.
    pub fn family(&self, mut family: u64) -> u64 {
        while let Some(&lower) = self.joined.get(&family) {
            family = lower;
        }
        family
    }

    /// No track with a lower number than this has changed its family.
    pub fn lowest_joined(&self) -> Option<u64> {
        self.joined.keys().min().copied()
    }

    /// The same, which also shortens the way for the next time.
    fn settle(&mut self, mut family: u64) -> u64 {
        let lowest = self.family(family);
        while family != lowest {
            family = self.joined.insert(family, lowest).unwrap_or(lowest);
        }
        lowest
    }

    /// Joins the families of the tracks at two places.
    pub(super) fn join(&mut self, places: [usize; 2]) {
        if self.tracks[places[0]].family != self.tracks[places[1]].family {
            let [a, b] = places.map(|at| self.settle(self.tracks[at].family));
            if a != b {
                self.joined.insert(a.max(b), a.min(b));
            }
            for at in places {
                self.tracks[at].family = a.min(b);
            }
        }
    }
}
