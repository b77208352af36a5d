//! Finds points that lie in one place: the corners that are one vertex, and vertices listed twice.

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Mesh, NONE, Point, Surface};
use crate::error::{Result, require};

/// On a sphere, corners further apart than this, in radians, are never one vertex.
const MAX_TOLERANCE: f64 = 1e-4;

/// The surface on which distances are those between embedded points.
fn unscaled(surface: Surface) -> Surface {
    if surface.is_sphere() { Surface::Sphere { radius: 1.0 } } else { surface }
}

/// Numbers the distinct places among points.
struct Places {
    surface: Surface,
    tolerance: f64,
    newest_in_box: FxHashMap<[i64; 3], u32>,
    /// Each place, embedded, with the one before it in its box.
    known: Vec<([f64; 3], u32)>,
}

impl Places {
    fn new(surface: Surface, tolerance: f64) -> Self {
        let most = if surface.is_sphere() { MAX_TOLERANCE } else { f64::MAX };
        Self {
            surface,
            tolerance: tolerance.min(most),
            newest_in_box: FxHashMap::default(),
            known: Vec::new(),
        }
    }

    fn number(&mut self, point: Point) -> u32 {
        let (here, tolerance) = (self.surface.embed(point), self.tolerance);
        // Boxes are wide enough that most points need to look in just one.
        let box_of = |coordinate: f64| (coordinate / (16.0 * tolerance) + 0.37).floor() as i64;
        let [xs, ys, zs] = here.map(|at| box_of(at - tolerance)..=box_of(at + tolerance));
        for x in xs {
            for (y, z) in ys.clone().flat_map(|y| zs.clone().map(move |z| (y, z))) {
                let mut place = self.newest_in_box.get(&[x, y, z]).copied().unwrap_or(NONE);
                while let Some(&(there, older)) = self.known.get(place as usize) {
                    if self.surface.distance(here, there) <= tolerance {
                        return place;
                    }
                    place = older;
                }
            }
        }
        let place = self.known.len() as u32;
        self.known.push((here, self.newest_in_box.insert(here.map(box_of), place).unwrap_or(NONE)));
        place
    }
}

pub(crate) struct Welded {
    /// The vertices of each cell.
    pub cells: Vec<[u32; 3]>,
    pub positions: Vec<Point>,
}

/// Merges corners that are closer than an eighth of the shortest edge.
pub(crate) fn weld(corners: &[[Point; 3]], surface: Surface) -> Result<Welded> {
    let surface = unscaled(surface);
    let mut places = Places::new(surface, shortest_edge(corners, surface)? / 8.0);
    let mut positions = Vec::new();
    let mut vertex_at = |point: Point| {
        let vertex = places.number(point);
        positions.extend((vertex as usize == positions.len()).then_some(point));
        vertex
    };
    let cells = corners.iter().map(|cell| cell.map(&mut vertex_at)).collect();
    Ok(Welded { cells, positions })
}

fn shortest_edge(corners: &[[Point; 3]], surface: Surface) -> Result<f64> {
    let of_cell = |(cell, points): (usize, &[Point; 3])| {
        let [a, b, c] = points.map(|point| surface.embed(point));
        let [ab, bc, ca] = [(a, b), (b, c), (c, a)].map(|(p, q)| surface.distance(p, q));
        let (shortest, longest) = (ab.min(bc).min(ca), ab.max(bc).max(ca));
        // One collapsed edge would shrink the tolerance until no corners merge anywhere.
        require!(
            points.as_flattened().iter().all(|at| at.is_finite()) && shortest > longest * 1e-4,
            "cell {cell} is no triangle: its corners (in radians or metres) are {points:?}; use \
             the original grid file"
        );
        Ok(shortest)
    };
    corners.par_iter().enumerate().map(of_cell).try_reduce(|| f64::MAX, |a, b| Ok(a.min(b)))
}

/// How many vertices on the boundary lie where another one does.
pub(crate) fn doubled_vertices(mesh: &Mesh, vertices: &[Point], surface: Surface) -> usize {
    let open_edges = |(corners, neighbours): (&[u32; 3], &[u32; 3])| {
        let (corners, neighbours) = (*corners, *neighbours);
        let open = (0..3).filter(move |&side| neighbours[side] == NONE);
        open.map(move |side| [1, 2].map(|turn| corners[(side + turn) % 3] as usize))
    };
    let edges: Vec<_> =
        mesh.corners.par_iter().zip(&mesh.neighbours).flat_map_iter(open_edges).collect();
    let surface = unscaled(surface);
    let lengths = edges.iter().map(|&[a, b]| surface.between(vertices[a], vertices[b]));
    // Edges between the copies of a pole have no length.
    let least = lengths.clone().fold(0.0, f64::max) * 1e-4;
    let Some(shortest) = lengths.filter(|&length| length > least).reduce(f64::min) else {
        return 0;
    };
    let (mut rim, mut places) = (edges.into_flattened(), Places::new(surface, shortest / 64.0));
    rim.sort_unstable();
    rim.dedup();
    // Off any vertex, so that none lies just half a period away.
    let anchor = vertices[rim[0]].map(|at| at + shortest / 3.0);
    for &vertex in &rim {
        places.number(surface.nearest_copy(vertices[vertex], anchor));
    }
    rim.len() - places.known.len()
}
