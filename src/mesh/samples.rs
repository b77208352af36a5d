//! Meshes of every kind that labelling must get right, for tests.

use std::collections::HashMap;

use fastrand::Rng;

pub type Cells = Vec<[u32; 3]>;

/// A parallelogram of the regular lattice, or a torus if it `wraps`.
pub fn lattice(columns: u32, rows: u32, wraps: bool) -> Cells {
    let spare = u32::from(!wraps);
    let vertex = |x: u32, y: u32| y % (rows + spare) * (columns + spare) + x % (columns + spare);
    let rhombus = |(x, y)| {
        let (right, up) = (vertex(x + 1, y), vertex(x, y + 1));
        [[vertex(x, y), right, up], [right, vertex(x + 1, y + 1), up]]
    };
    (0..rows).flat_map(|y| (0..columns).map(move |x| (x, y))).flat_map(rhombus).collect()
}

/// An icosahedron with its edges halved `splits` times, in ICON's nested order.
pub fn sphere(splits: u32) -> Cells {
    let sector = |k: u32| {
        let (a, b, c, d) = (1 + k, 1 + (k + 1) % 5, 6 + k, 6 + (k + 1) % 5);
        [[0, a, b], [a, c, b], [b, c, d], [c, 11, d]]
    };
    let mut cells: Cells = (0..5).flat_map(sector).collect();
    for _ in 0..splits {
        let n_vertices = cells.len() as u32 / 2 + 2;
        let mut middles = HashMap::new();
        let mut middle = |a: u32, b: u32| {
            let next = n_vertices + middles.len() as u32;
            *middles.entry((a.min(b), a.max(b))).or_insert(next)
        };
        let children = |[a, b, c]: [u32; 3]| {
            let (ab, bc, ca) = (middle(a, b), middle(b, c), middle(c, a));
            [[a, ab, ca], [ab, b, bc], [ab, bc, ca], [ca, bc, c]]
        };
        cells = cells.into_iter().flat_map(children).collect();
    }
    cells
}

/// Swaps the diagonal of some pairs of cells, which makes vertices of every degree.
pub fn flip_edges(cells: &mut Cells, share: f64, random: &mut Rng) {
    let neighbours = super::Mesh::new(cells.clone()).unwrap().neighbours;
    let mut flipped = vec![false; cells.len()];
    for cell in 0..cells.len() {
        let other = neighbours[cell][0] as usize;
        if other < cells.len() && !flipped[cell] && !flipped[other] && random.f64() < share {
            let [tip, left, right] = cells[cell];
            let far = cells[other].into_iter().find(|&v| v != left && v != right).unwrap();
            (cells[cell], cells[other]) = ([tip, left, far], [tip, far, right]);
            (flipped[cell], flipped[other]) = (true, true);
        }
    }
}

pub fn shuffle(cells: &mut Cells, random: &mut Rng) {
    random.shuffle(cells);
    for corners in cells {
        random.shuffle(corners);
    }
}

/// A small mesh of a random kind, perhaps irregular, holed, doubled in places or shuffled.
pub fn any(random: &mut Rng) -> Cells {
    let mut cells = match random.u8(..4) {
        0 => sphere(random.u32(0..4)),
        1 => lattice(random.u32(3..20), random.u32(3..20), true),
        2 => lattice(random.u32(1..30), random.u32(1..30), false),
        _ if random.bool() => lattice(300, 3, random.bool()),
        _ => lattice(3, 300, random.bool()),
    };
    if random.u8(..3) == 0 {
        flip_edges(&mut cells, random.f64(), random);
    }
    if random.u8(..3) == 0 {
        let (first, share) = (cells[0], random.f64() * 0.6);
        cells.retain(|&cell| cell == first || random.f64() > share);
    }
    if random.u8(..6) == 0 {
        for _ in 0..5 {
            cells.push(cells[random.usize(..cells.len())]);
        }
    }
    if random.bool() {
        shuffle(&mut cells, random);
    }
    cells
}
