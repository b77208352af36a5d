//! Lays HEALPix out by arithmetic. Each face is a chart, cut into tiles of a block each.
//!
//! A pixel is two triangles side by side. With one value between them, they have just the pixel's
//! contacts by edge and by vertex.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::{BLOCK_KEYS, Layout, ROW_KEYS, STRIP_CELLS, Seams, Strip};
use crate::error::{Result, require};
use crate::mesh::{Healpix, Pixel};

/// The pixels of a tile along x and y. Multiples of 8 keep the words of nested order in one block.
const TILE: [i64; 2] = [248, 128];
const CORNER_STEPS: [[i64; 2]; 4] = [[1, 1], [1, -1], [-1, 1], [-1, -1]];

type Tile = [i64; 3];

fn tile_of(pixel: Pixel) -> Tile {
    [pixel.face, pixel.y / TILE[1], pixel.x / TILE[0]]
}

/// The tiles that hold cells, in order.
fn tiles(healpix: &Healpix) -> Vec<Tile> {
    let Some(indices) = healpix.indices() else {
        let [across, down] = TILE.map(|len| (healpix.scheme.side() + len - 1) / len);
        let nth = |at: i64| [at / across / down, at / across % down, at % across];
        return (0..12 * down * across).map(nth).collect();
    };
    let of_strip = |indices: &[u64]| {
        let mut tiles: Vec<_> =
            indices.iter().map(|&at| tile_of(healpix.scheme.pixel(at))).collect();
        tiles.dedup();
        tiles.into_iter().collect::<BTreeSet<_>>()
    };
    let tiles: BTreeSet<_> = indices.par_chunks(STRIP_CELLS).flat_map_iter(of_strip).collect();
    tiles.into_iter().collect()
}

/// One strip's keys, and the pairs of cells that meet across tiles: at a vertex alone, and by edge.
fn lay_out_strip(healpix: &Healpix, tiles: &[Tile], first: usize) -> (Strip, [Vec<u32>; 2]) {
    let (scheme, mut pairs) = (healpix.scheme, [Vec::new(), Vec::new()]);
    let (mut block, mut latest) = (0, [-1; 3]);
    let key_of = |cell: usize| {
        let pixel = healpix.pixel(cell);
        let (tile, x, y) = (tile_of(pixel), pixel.x % TILE[0], pixel.y % TILE[1]);
        if tile != latest {
            (block, latest) = (tiles.partition_point(|&other| other < tile), tile);
        }
        let is_last =
            x + 1 == TILE[0] || y + 1 == TILE[1] || pixel.x.max(pixel.y) + 1 == scheme.side();
        if x == 0 || y == 0 || is_last {
            for (pairs, steps) in pairs.iter_mut().zip([CORNER_STEPS, Healpix::SIDES]) {
                let leaving =
                    steps.into_iter().filter(|&step| tile_of(scheme.beside(pixel, step)) != tile);
                let others = leaving.filter_map(|step| healpix.neighbour(cell, pixel, step));
                pairs.extend(
                    others
                        .filter(|&other| other > cell)
                        .flat_map(|other| [cell as u32, other as u32]),
                );
            }
        }
        // From an odd column on, so that the second triangle lies above the first of the next row.
        (block * BLOCK_KEYS) as u32 + (y * i64::from(ROW_KEYS) + 2 * x + 1) as u32
    };
    let keys: Vec<u32> = (first..healpix.n_cells().min(first + STRIP_CELLS)).map(key_of).collect();
    (Strip::new(&keys), pairs)
}

impl Layout {
    pub fn of_healpix(healpix: &Healpix) -> Result<Self> {
        let (tiles, n_cells) = (tiles(healpix), healpix.n_cells());
        require!(
            tiles.len() < usize::from(u16::MAX),
            "the cells are too many or too scattered for 32-bit keys; cut them into regions"
        );
        let firsts = (0..n_cells).into_par_iter().step_by(STRIP_CELLS);
        let (strips, pairs): (_, Vec<_>) =
            firsts.map(|first| lay_out_strip(healpix, &tiles, first)).unzip();
        let seams = [0, 1].map(|from| {
            let cells: Vec<u32> = pairs.iter().flat_map(|own| own[from..].concat()).collect();
            Seams { ends: (2..=cells.len() as u32).step_by(2).collect(), cells }
        });
        let n_charts = tiles.chunk_by(|a, b| a[0] == b[0]).count();
        Ok(Self { keys_per_cell: 2, ..Self::new(strips, n_cells, n_charts, seams)? })
    }
}
