//! Takes the steps in order, and gives each object its track.

use std::collections::VecDeque;

use super::book::{Book, End, Origin, Track};
use super::rules::{Meeting, Rules, Velocity};
use super::runs::Overlap;

const NO_PLACE: usize = usize::MAX;

/// All that matching needs to know of one step.
#[derive(Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct Contacts {
    /// The cells of each label, from 0. A label without any is no object.
    pub sizes: Vec<u64>,
    /// With each of the step's partners.
    pub meetings: Vec<Meeting>,
}

#[derive(Clone, Copy)]
pub(crate) struct Link {
    pub earlier_step: usize,
    pub overlap: Overlap,
}

pub(crate) struct Matched {
    /// By label.
    pub tracks: Vec<u64>,
    /// By label, and NaN for the first object of a track. Empty without a grid.
    pub velocities: Vec<Velocity>,
    pub links: Vec<Link>,
    /// The objects with a link to an earlier one.
    pub n_linked: usize,
}

pub(crate) struct Tracker<'a> {
    rules: &'a Rules,
    pub next_step: usize,
    pub book: Book,
    /// For each step of the window and each label: if the object has no link to a later one yet,
    /// its track's place in the book.
    loose_ends: VecDeque<Vec<usize>>,
}

impl<'a> Tracker<'a> {
    /// Goes on at a step. `loose_ends` has, for each step of its window and each label, the track
    /// of an object without a later link, or 0. `None` if the book lacks one of those.
    pub fn resume(
        rules: &'a Rules,
        next_step: usize,
        book: Book,
        loose_ends: &[Vec<u64>],
    ) -> Option<Self> {
        let place = |&number: &u64| match number {
            0 => Some(NO_PLACE),
            _ => book.tracks.binary_search_by_key(&number, |track| track.number).ok(),
        };
        let loose_ends = loose_ends
            .iter()
            .map(|step| step.iter().map(place).collect())
            .collect::<Option<_>>()?;
        Some(Self { rules, next_step, book, loose_ends })
    }

    /// Takes the next step.
    pub fn add(&mut self, contacts: &Contacts) -> Matched {
        let (step, n_labels) = (self.next_step, contacts.sizes.len());
        let (mut places, mut parents) = (vec![NO_PLACE; n_labels], vec![NO_PLACE; n_labels]);
        let mut velocities = vec![[f64::NAN; 2]; if self.rules.has_grid() { n_labels } else { 0 }];
        let links = self.link(contacts, &mut places, &mut parents, &mut velocities);
        for label in (1..n_labels).filter(|&label| contacts.sizes[label] > 0) {
            if places[label] == NO_PLACE {
                places[label] = self.begin_track(parents[label]);
            }
            let track = &mut self.book.tracks[places[label]];
            (track.n_steps, track.fate) = (track.n_steps + 1, End::Unknown);
            track.max_cells = track.max_cells.max(contacts.sizes[label]);
        }
        for &(link, earlier) in &links {
            let later = places[link.overlap.later as usize];
            let (successor, track) =
                (self.book.tracks[later].number, &mut self.book.tracks[earlier]);
            if track.last_step != step && track.successor == 0 {
                (track.fate, track.successor) = (End::Merge, successor);
            }
            self.book.join([earlier, later]);
        }
        let number = |&at: &usize| self.book.tracks.get(at).map_or(0, |track| track.number);
        let tracks = places.iter().map(number).collect();
        self.next_step += 1;
        self.loose_ends.push_back(places);
        self.loose_ends.drain(..self.loose_ends.len() - self.rules.window(self.next_step).len());
        let n_linked = parents.iter().filter(|&&parent| parent != NO_PLACE).count();
        Matched {
            tracks,
            velocities,
            links: links.into_iter().map(|link| link.0).collect(),
            n_linked,
        }
    }

    /// Returns the links, each with the place of its earlier track. Notes for each label the place
    /// of the track that it continues, and of the one that it is most strongly linked to, and its
    /// velocity.
    fn link(
        &mut self,
        contacts: &Contacts,
        places: &mut [usize],
        parents: &mut [usize],
        velocities: &mut [Velocity],
    ) -> Vec<(Link, usize)> {
        let mut links =
            Vec::with_capacity(contacts.meetings.iter().map(|own| own.overlaps.len()).sum());
        let (step, tracks) = (self.next_step, &mut self.book.tracks);
        for (earlier_step, meeting) in self.rules.partners(step).zip(&contacts.meetings) {
            let (ends, first) =
                (&mut self.loose_ends[earlier_step - self.rules.window(step).start], links.len());
            for &at in ends.iter().filter(|&&at| at != NO_PLACE) {
                tracks[at].fate = End::Death;
            }
            // Both ends are judged before any link of this reach is made.
            let mut of_links = Vec::<Velocity>::new();
            for (number, &overlap) in meeting.overlaps.iter().enumerate() {
                let at = ends.get(overlap.earlier as usize).copied().unwrap_or(NO_PLACE);
                if at != NO_PLACE && parents[overlap.later as usize] == NO_PLACE {
                    links.push((Link { earlier_step, overlap }, at));
                    of_links.extend(meeting.velocities.get(number));
                }
            }
            for (number, &(Link { overlap, .. }, at)) in links[first..].iter().enumerate() {
                let later = overlap.later as usize;
                ends[overlap.earlier as usize] = NO_PLACE;
                parents[later] = if parents[later] == NO_PLACE { at } else { parents[later] };
                if tracks[at].last_step != step && places[later] == NO_PLACE {
                    (tracks[at].last_step, places[later]) = (step, at);
                    if let Some(&[u, v]) = of_links.get(number) {
                        velocities[later] = [u, v];
                        let seconds = self.rules.seconds([earlier_step, step]);
                        tracks[at].distance += (u * u + v * v).sqrt() * seconds;
                    }
                }
            }
        }
        links
    }

    /// Returns its place.
    fn begin_track(&mut self, parent: usize) -> usize {
        self.book.count += 1;
        let (number, step, parent) =
            (self.book.count, self.next_step, self.book.tracks.get(parent));
        let track = Track {
            number,
            family: parent.map_or(number, |parent| parent.family),
            first_step: step,
            last_step: step,
            n_steps: 0,
            max_cells: 0,
            origin: match parent {
                Some(_) => Origin::Split,
                None if self.rules.partners(step).len() > 0 => Origin::Birth,
                None => Origin::Unknown,
            },
            parent: parent.map_or(0, |parent| parent.number),
            fate: End::Unknown,
            successor: 0,
            distance: 0.0,
        };
        self.book.tracks.push(track);
        self.book.tracks.len() - 1
    }

    /// Once the book is stored: keeps only the tracks that may still change, and shows the others
    /// to `closed`.
    pub fn forget_closed(&mut self, mut closed: impl FnMut(&Track)) {
        let mut new_places = vec![NO_PLACE; self.book.tracks.len()];
        for &at in self.loose_ends.iter().flatten().filter(|&&at| at != NO_PLACE) {
            new_places[at] = 0;
        }
        let mut open = Vec::new();
        for (track, place) in self.book.tracks.iter().zip(&mut new_places) {
            if *place == NO_PLACE {
                closed(track);
                continue;
            }
            *place = open.len();
            open.push(Track { family: self.book.family(track.family), ..*track });
        }
        for at in self.loose_ends.iter_mut().flatten().filter(|at| **at != NO_PLACE) {
            *at = new_places[*at];
        }
        self.book.tracks.clear();
        self.book.tracks.extend(open);
        self.book.joined.clear();
    }

    pub fn bytes(&self) -> usize {
        let ends: usize = self.loose_ends.iter().map(|ends| 24 + 8 * ends.len()).sum();
        ends + size_of::<Track>() * self.book.tracks.capacity() + 20 * self.book.joined.capacity()
    }
}
