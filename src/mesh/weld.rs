//! Finds the vertices of a mesh that is given only by each cell's corner coordinates.

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{NONE, Point, Surface, unit_vector};
use crate::error::{Result, require};

const UNIT_SPHERE: Surface = Surface::Sphere { radius: 1.0 };

/// Corners further apart than this, in radians, are never one vertex.
const MAX_TOLERANCE: f64 = 1e-4;

/// Merges corners that are closer on the sphere than an eighth of the shortest edge.
/// Returns each cell's vertices and the vertices' positions.
pub(crate) fn weld(corners: &[[Point; 3]]) -> Result<(Vec<[u32; 3]>, Vec<Point>)> {
    let tolerance = (shortest_edge(corners)? / 8.0).min(MAX_TOLERANCE);
    // Boxes are wide enough that most corners need to look in just one.
    let box_of = |coordinate: f64| (coordinate / (16.0 * tolerance) + 0.37).floor() as i64;
    let mut newest_in_box = FxHashMap::<[i64; 3], u32>::default();
    let mut known: Vec<([f64; 3], u32)> = Vec::new();
    let mut positions = Vec::new();
    let mut vertex_at = |point: Point| {
        let here = unit_vector(point);
        let [xs, ys, zs] = here.map(|at| box_of(at - tolerance)..=box_of(at + tolerance));
        for x in xs {
            for (y, z) in ys.clone().flat_map(|y| zs.clone().map(move |z| (y, z))) {
                let mut vertex = newest_in_box.get(&[x, y, z]).copied().unwrap_or(NONE);
                while let Some(&(there, older)) = known.get(vertex as usize) {
                    if UNIT_SPHERE.distance(here, there) <= tolerance {
                        return vertex;
                    }
                    vertex = older;
                }
            }
        }
        let vertex = known.len() as u32;
        known.push((here, newest_in_box.insert(here.map(box_of), vertex).unwrap_or(NONE)));
        positions.push(point);
        vertex
    };
    let cells = corners.iter().map(|cell| cell.map(&mut vertex_at)).collect();
    Ok((cells, positions))
}

fn shortest_edge(corners: &[[Point; 3]]) -> Result<f64> {
    let of_cell = |(cell, points): (usize, &[Point; 3])| {
        let [a, b, c] = points.map(unit_vector);
        let [ab, bc, ca] = [(a, b), (b, c), (c, a)].map(|(p, q)| UNIT_SPHERE.distance(p, q));
        let (shortest, longest) = (ab.min(bc).min(ca), ab.max(bc).max(ca));
        // One collapsed edge would shrink the tolerance until no corners merge anywhere.
        require!(
            points.as_flattened().iter().all(|at| at.is_finite()) && shortest > longest * 1e-4,
            "cell {cell} is no triangle: its corners (longitude and latitude in radians) are \
             {points:?}; use the original grid file"
        );
        Ok(shortest)
    };
    corners.par_iter().enumerate().map(of_cell).try_reduce(|| f64::MAX, |a, b| Ok(a.min(b)))
}
