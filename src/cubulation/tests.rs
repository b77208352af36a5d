use fastrand::Rng;

use super::*;
use crate::control::Control;
use crate::mesh::samples;

fn charts_of(mesh: &Mesh, start: usize, radius: Option<usize>) -> Charts {
    Charts::grow(mesh, start, radius, &[], &Control::default()).unwrap()
}

/// Propositions 2.8 and 2.9 of the paper, and their converses, inside every chart.
#[test]
fn contact_in_a_chart_is_contact_on_the_lattice() {
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let mesh = Mesh::new(samples::any(&mut random)).unwrap();
        let start = random.usize(..mesh.n_cells());
        let Charts { coordinates, chart, .. } = charts_of(&mesh, start, None);
        assert_eq!((coordinates[start], chart[start]), ([0; 3], 0));
        for a in 0..mesh.n_cells() {
            assert!(matches!(coordinates[a].iter().sum(), 0 | 1));
            for b in (0..a).filter(|&b| chart[a] == chart[b]) {
                let shared = mesh.corners[a].iter().filter(|v| mesh.corners[b].contains(v)).count();
                let apart =
                    [0, 1, 2].map(|axis| coordinates[a][axis].abs_diff(coordinates[b][axis]));
                assert_ne!(apart, [0; 3], "seed {seed}");
                assert_eq!(shared == 2, apart.iter().sum::<u32>() == 1, "seed {seed}");
                assert_eq!(shared > 0, apart.iter().all(|&steps| steps <= 1), "seed {seed}");
            }
        }
    }
}

#[test]
fn every_hexagon_lies_on_a_cube_of_its_own() {
    let mesh = Mesh::new(samples::lattice(12, 9, false)).unwrap();
    let charts = charts_of(&mesh, 40, None);
    assert_eq!(charts.count, 1);
    let mut cubes = std::collections::HashSet::new();
    for fan in (0..mesh.n_vertices()).map(|vertex| mesh.fan(vertex)).filter(|fan| fan.len() == 6) {
        let along = |axis: usize| {
            fan.iter().map(|&cell| charts.coordinates[cell as usize][axis]).collect::<Vec<_>>()
        };
        let low = [0, 1, 2].map(|axis| along(axis).into_iter().min().unwrap());
        assert!((0..3).all(|axis| along(axis).into_iter().max() == Some(low[axis] + 1)));
        assert!(cubes.insert(low));
    }
    assert_eq!(cubes.len(), 11 * 8);
}

#[test]
fn a_radius_keeps_the_cells_that_the_paper_counts() {
    let mesh = Mesh::new(samples::lattice(40, 40, false)).unwrap();
    for radius in 0..12 {
        let kept =
            charts_of(&mesh, 1640, Some(radius)).chart.iter().filter(|&&chart| chart == 0).count();
        assert_eq!(kept, 1 + 3 * radius * (radius + 1) / 2);
    }
}

#[test]
fn tiny_charts_share_a_block() {
    let mesh =
        Mesh::new((0..5000).map(|cell| [3 * cell, 3 * cell + 1, 3 * cell + 2]).collect()).unwrap();
    let charts = charts_of(&mesh, 0, None);
    assert_eq!((charts.count, Layout::build(&mesh, &charts, &[]).unwrap().n_blocks), (5000, 1));
}

#[test]
fn the_fingerprint_follows_contact_and_not_vertex_numbers() {
    let cells = samples::sphere(2);
    let of = |cells| Mesh::new(cells).unwrap().fingerprint();
    let renumbered = cells.iter().map(|&[a, b, c]| [500 - c, 500 - a, 500 - b]).collect();
    let mut swapped = cells.clone();
    swapped.swap(3, 200);
    assert_eq!(of(cells.clone()), of(renumbered));
    assert_ne!(of(cells), of(swapped));
}
