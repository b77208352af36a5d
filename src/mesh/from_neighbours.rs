//! Finds the vertices of a mesh that is given only by each cell's neighbours.
//!
//! The cells around a vertex are the shortest ring through any of its edges. That shows how to turn
//! each cell so that all list their neighbours the same way round. Walking around each corner then
//! gives its vertex.

use super::NONE;

/// The most cells around a vertex.
const MAX_FAN: usize = 14;

type Table = [[u32; 3]];

fn side_towards(table: &Table, cell: u32, other: u32) -> Option<usize> {
    table[cell as usize].iter().position(|&neighbour| neighbour == other)
}

/// The side of its first cell through which a `walk` closes into a ring after exactly `steps`.
fn way_home(table: &Table, walk: &mut Vec<u32>, steps: usize) -> Option<usize> {
    let cell = walk[walk.len() - 1];
    if steps == 1 {
        return side_towards(table, walk[0], cell);
    }
    table[cell as usize].into_iter().find_map(|next| {
        (next != NONE && !walk.contains(&next)).then_some(())?;
        walk.push(next);
        let side = way_home(table, walk, steps - 1);
        walk.pop();
        side
    })
}

/// Whether the neighbour across a side lists its own the other way round, if a ring tells.
fn is_turned(table: &Table, cell: u32, side: usize) -> Option<bool> {
    let other = table[cell as usize][side];
    let entry = side_towards(table, other, cell)?;
    (1..MAX_FAN - 1).find_map(|steps| {
        [1, 2].into_iter().find_map(|turn| {
            let next = Some(table[other as usize][(entry + turn) % 3]).filter(|&at| at != NONE)?;
            let back = way_home(table, &mut vec![cell, other, next], steps)?;
            Some((back + turn) % 3 != side)
        })
    })
}

/// Turns cells until all list their neighbours the same way round. `None` if that is not certain.
fn orient(table: &mut Table) -> Option<()> {
    let (mut patch, mut any_turned, mut any_ring) = (vec![NONE; table.len()], false, false);
    for first in 0..table.len() as u32 {
        let mut open = Vec::from_iter((patch[first as usize] == NONE).then_some(first));
        patch[first as usize] = patch[first as usize].min(first);
        while let Some(cell) = open.pop() {
            for side in 0..3 {
                let other = table[cell as usize][side] as usize;
                if patch.get(other) == Some(&NONE)
                    && let Some(is_turned) = is_turned(table, cell, side)
                {
                    if is_turned {
                        table[other].swap(1, 2);
                    }
                    (patch[other], any_turned, any_ring) = (first, any_turned | is_turned, true);
                    open.push(other as u32);
                }
            }
        }
    }
    // Along a strip no ring tells, so the order counts, if it has held everywhere else.
    let is_inner = |cell: usize| table[cell].iter().filter(|&&other| other != NONE).count() > 1;
    let is_strip = |cell: usize| {
        let mut others = table[cell].iter().filter(|&&other| other != NONE).map(|&at| at as usize);
        is_inner(cell) && others.any(|other| is_inner(other) && patch[other] != patch[cell])
    };
    ((any_ring && !any_turned) || !(0..table.len()).any(is_strip)).then_some(())
}

/// `None` if the table is that of no triangle mesh, or of several.
pub(crate) fn corners_from_neighbours(mut table: Vec<[u32; 3]>) -> Option<Vec<[u32; 3]>> {
    let is_mutual = |(cell, [a, b, c]): (usize, &[u32; 3])| {
        let answers = |other: u32, rest: [&u32; 2]| {
            other == NONE
                || (!rest.contains(&&other) && table[other as usize].contains(&(cell as u32)))
        };
        answers(*a, [b, c]) && answers(*b, [a, c]) && answers(*c, [a, b])
    };
    table.iter().enumerate().all(is_mutual).then_some(())?;
    orient(&mut table)?;
    let (mut corners, mut n_vertices) = (vec![[NONE; 3]; table.len()], 0);
    for (first, first_corner) in (0..table.len()).flat_map(|cell| [0, 1, 2].map(|at| (cell, at))) {
        if corners[first][first_corner] != NONE {
            continue;
        }
        corners[first][first_corner] = n_vertices;
        let mut fan = 1;
        for way in [1, 2] {
            let (mut cell, mut corner) = (first, first_corner);
            while let Some(next) = Some(table[cell][(corner + way) % 3]).filter(|&at| at != NONE) {
                corner = (side_towards(&table, next, cell as u32)? + way) % 3;
                cell = next as usize;
                if corners[cell][corner] == n_vertices {
                    break;
                }
                fan += 1;
                (fan <= MAX_FAN && !corners[cell].contains(&n_vertices)).then_some(())?;
                corners[cell][corner] = n_vertices;
            }
        }
        n_vertices += 1;
    }
    Some(corners)
}
