//! The engine against a plain graph search.

use std::collections::{BTreeSet, HashMap};

use fastrand::Rng;

use super::*;
use crate::control::Control;
use crate::cubulation::{Charts, Connectivity, Layout};
use crate::mesh::{Areas, Mesh, samples};

type Mask = Vec<Vec<bool>>;

/// The components in label order, each as its (level, cell) pairs.
fn search(cells: &[[u32; 3]], mask: &Mask, connectivity: Connectivity) -> Vec<Vec<(usize, usize)>> {
    let joints = |cell: usize| {
        let [a, b, c] = cells[cell];
        match connectivity {
            Connectivity::Vertex => [(a, a), (b, b), (c, c)],
            Connectivity::Edge => [(a, b), (b, c), (c, a)].map(|(p, q)| (p.min(q), p.max(q))),
        }
    };
    let mut at_joint: HashMap<_, Vec<usize>> = HashMap::new();
    for cell in 0..cells.len() {
        for joint in joints(cell) {
            at_joint.entry(joint).or_default().push(cell);
        }
    }
    let (mut open, mut components) = (mask.clone(), Vec::new());
    for seed in (0..mask.len()).flat_map(|level| (0..cells.len()).map(move |cell| (level, cell))) {
        let (mut stack, mut members) = (vec![seed], Vec::new());
        while let Some((level, cell)) = stack.pop() {
            if level < mask.len() && std::mem::take(&mut open[level][cell]) {
                members.push((level, cell));
                stack.extend([(level + 1, cell), (level.wrapping_sub(1), cell)]);
                stack.extend(
                    joints(cell).iter().flat_map(|j| &at_joint[j]).map(|&other| (level, other)),
                );
            }
        }
        components.extend((!members.is_empty()).then_some(members));
    }
    components.sort_by_key(|members| std::cmp::Reverse(members.len()));
    components
}

fn check(
    cells: &[[u32; 3]],
    mask: &Mask,
    radius: Option<usize>,
    minimum: Minimum,
    random: &mut Rng,
) {
    let mesh = Mesh::new(cells.to_vec()).unwrap();
    let charts =
        Charts::grow(&mesh, random.usize(..cells.len()), radius, &[], &Control::default()).unwrap();
    let layout = Layout::build(&mesh, &charts, &[]).unwrap();
    let clip = |row: &Vec<bool>| {
        row.iter().zip(&charts.chart).map(|(&set, &chart)| set && chart >= 0).collect()
    };
    let covered: Mask = mask.iter().map(clip).collect();
    for connectivity in [Connectivity::Vertex, Connectivity::Edge] {
        let mut components = search(cells, &covered, connectivity);
        components.retain(|members| {
            let footprint: BTreeSet<_> = members.iter().map(|&(_, cell)| cell).collect();
            let wide = |(least, areas): (f64, Areas)| {
                footprint.iter().map(|&c| areas.of(&(c..c + 1))[0]).sum::<f64>() >= least
            };
            members.len() as u64 >= minimum.cells && minimum.area.is_none_or(wide)
        });
        let mut want = vec![vec![0; cells.len()]; mask.len()];
        for (members, label) in components.iter().zip(1..) {
            for &(level, cell) in members {
                want[level][cell] = label;
            }
        }
        let word =
            |cells: &[bool]| cells.iter().rev().fold(0, |word, &set| word << 1 | u64::from(set));
        let (criteria, control) =
            (Criteria { connectivity, ..Criteria::new(0.0) }, Control::default());
        let driver = Driver::new(mask.len(), cells.len(), &criteria, &control);
        for (level, row) in mask.iter().enumerate() {
            driver.label(&layout, level, Marks::of(row.chunks(64).map(word).collect())).unwrap();
        }
        let (step, _) = driver.finish(minimum).unwrap();
        assert_eq!(step.n_components as usize, components.len(), "{connectivity:?}");
        let cut = random.usize(..cells.len());
        let of_level = |(level, labels): (usize, &Vec<u32>)| {
            let (before, after) = labels.split_at(cut);
            Digest::of_labels(level, cut, after).join(Digest::of_labels(level, 0, before))
        };
        let digest = |all: &[Vec<u32>]| {
            all.iter().enumerate().map(of_level).fold(Digest::default(), Digest::join).finish()
        };
        let mut other = want.clone();
        other[random.usize(..want.len())][random.usize(..cells.len())] ^= 1 << random.u32(..32);
        assert!(step.digest() == digest(&want) && step.digest() != digest(&other));
        for (level, want) in want.iter().enumerate() {
            let (mut got, cut) = (vec![u32::MAX; cells.len()], random.usize(..cells.len()));
            step.paint(level, 0..cut, &mut got[..cut]);
            step.paint(level, cut..cells.len(), &mut got[cut..]);
            assert!(&got == want, "{connectivity:?}, level {level}");
            let mut runs = Vec::new();
            step.runs(level, 0..cut, 0, &mut runs);
            step.runs(level, cut..cells.len(), cut, &mut runs);
            let changes = (0..want.len()).filter(|&at| at == 0 || want[at] != want[at - 1]);
            assert!(changes.map(|at| (at as u32, want[at])).eq(runs), "runs of level {level}");
        }
    }
}

/// Empty, full, noisy, or in long stretches.
fn any_level(n_cells: usize, random: &mut Rng) -> Vec<bool> {
    let share = [0.0, 1.0, 0.1, 0.25, 0.5, 0.7, random.f64()][random.usize(..7)];
    let (sticks, mut set) = ([0.0, 0.9][random.usize(..2)], false);
    let next = |_| {
        set = if random.f64() < sticks { set } else { random.f64() < share };
        set
    };
    (0..n_cells).map(next).collect()
}

#[test]
fn small_meshes_of_every_kind() {
    for seed in 0..400 {
        println!("seed {seed}");
        let random = &mut Rng::with_seed(seed);
        let cells = samples::any(random);
        let mask = (0..random.usize(1..5)).map(|_| any_level(cells.len(), random)).collect();
        let areas: Vec<f64> = cells.iter().map(|_| f64::from(random.u8(1..5))).collect();
        let minimum = Minimum {
            cells: if seed % 3 == 0 { random.u64(..6) } else { 0 },
            needs_core: false,
            area: (seed % 5 == 0).then_some((9.0, Areas::Each(&areas))),
        };
        check(&cells, &mask, (seed % 7 == 0).then(|| random.usize(..15)), minimum, random);
    }
}

#[test]
fn objects_that_cross_blocks_and_seams() {
    let random = &mut Rng::with_seed(7);
    let mut irregular = samples::sphere(5);
    samples::flip_edges(&mut irregular, 0.01, random);
    samples::shuffle(&mut irregular, random);
    for cells in [samples::sphere(6), samples::lattice(300, 140, true), irregular] {
        // Near these shares, components reach furthest for vertex and for edge connectivity.
        let noise = |share| cells.iter().map(|_| random.f64() < share).collect();
        let mask = [0.3, 0.0, 0.69, 0.0, 0.2, 0.2].map(noise).to_vec();
        check(&cells, &mask, None, Minimum::default(), random);
    }
}

#[test]
fn a_checkerboard_fills_a_block_with_runs() {
    let cells = samples::lattice(600, 300, false);
    let mask = vec![(0..cells.len()).map(|cell| cell % 2 == 0).collect()];
    check(&cells, &mask, None, Minimum::default(), &mut Rng::with_seed(1));
}

#[test]
fn arms_that_join_only_on_the_last_level() {
    let cells = samples::lattice(400, 2, false);
    let mut mask: Mask =
        vec![(0..cells.len()).map(|cell| cell < 800 && cell % 10 == 0).collect(); 6];
    mask.push((0..cells.len()).map(|cell| cell < 800).collect());
    assert_eq!(search(&cells, &mask, Connectivity::Edge).len(), 1);
    check(&cells, &mask, None, Minimum::default(), &mut Rng::with_seed(1));
}
