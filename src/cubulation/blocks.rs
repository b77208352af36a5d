//! Gives every cell a key: its block, and its row and column in it.
//!
//! A triangle's row is x and its column is 2y - (x + y + z). Charts are cut into tiles no larger
//! than a block, and tiles are packed into blocks with gaps, so that small charts share a block.
//! Stored keys rely on these sizes.

use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::charts::Charts;
use super::seams::{self, Seams};
use crate::error::{Result, require};
use crate::mesh::{Mesh, NONE};

/// The keys of one block: one roaring container.
pub(crate) const BLOCK_KEYS: usize = 1 << 16;
pub(crate) const ROW_KEYS: i32 = 512;
const ROWS: i32 = 128;

/// Contact reaches three columns to the side. With this many left empty after each tile, neither
/// the next tile nor the start of the next row can seem to touch it.
const COLUMN_GAP: i32 = 4;
const COLUMNS: i32 = ROW_KEYS - COLUMN_GAP;

fn row_and_column([x, y, z]: [i32; 3]) -> [i32; 2] {
    [x, y - x - z]
}

/// The box around a tile's cells. It starts on an even column, to keep triangles' orientation.
#[derive(Clone, Copy)]
struct Bounds {
    low: [i32; 2],
    high: [i32; 2],
}

impl Bounds {
    const EMPTY: Self = Self { low: [i32::MAX; 2], high: [i32::MIN; 2] };

    fn include(&mut self, [row, column]: [i32; 2]) {
        self.low = [self.low[0].min(row), self.low[1].min(column & !1)];
        self.high = [self.high[0].max(row), self.high[1].max(column | 1)];
    }

    fn extent(&self, axis: usize) -> i32 {
        self.high[axis] - self.low[axis] + 1
    }
}

/// For each cell; [`NONE`] for those without a chart.
pub(crate) struct Places {
    pub keys: Vec<u32>,
    tiles: Vec<u32>,
}

impl Places {
    pub fn of(charts: &Charts) -> Result<Self> {
        let (tiles, bounds) = cut(charts);
        let origins = pack(&bounds)?;
        let key_of = |(&tile, &coordinates): (&u32, &[i32; 3])| {
            let Some(Bounds { low, .. }) = bounds.get(tile as usize) else { return NONE };
            let [row, column] = row_and_column(coordinates);
            origins[tile as usize] + ((row - low[0]) * ROW_KEYS + column - low[1]) as u32
        };
        let keys = tiles.par_iter().zip(&charts.coordinates).map(key_of).collect();
        Ok(Self { keys, tiles })
    }

    /// For each connectivity. The mesh needs no neighbours.
    pub fn seams(&self, mesh: &Mesh) -> [Seams; 2] {
        seams::find(mesh, &self.tiles)
    }
}

fn cut(charts: &Charts) -> (Vec<u32>, Vec<Bounds>) {
    let cells = || {
        let places = charts.coordinates.iter().map(|&at| row_and_column(at));
        charts.chart.iter().map(|&chart| usize::try_from(chart).ok()).zip(places)
    };
    let mut chart_bounds = vec![Bounds::EMPTY; charts.count];
    for (chart, place) in cells() {
        if let Some(chart) = chart {
            chart_bounds[chart].include(place);
        }
    }
    let mut numbers = FxHashMap::default();
    let mut bounds = Vec::new();
    let mut latest = ((usize::MAX, 0, 0), 0);
    let tile_of = |(chart, place): (Option<usize>, [i32; 2])| {
        let Some(chart) = chart else { return NONE };
        let low = chart_bounds[chart].low;
        let name = (chart, (place[0] - low[0]) / ROWS, (place[1] - low[1]) / COLUMNS);
        if name != latest.0 {
            let add = || {
                bounds.push(Bounds::EMPTY);
                bounds.len() - 1
            };
            latest = (name, *numbers.entry(name).or_insert_with(add));
        }
        bounds[latest.1].include(place);
        latest.1 as u32
    };
    let tiles = cells().map(tile_of).collect();
    (tiles, bounds)
}

/// Packs tiles onto shelves, tallest first, and returns the key of each one's first corner.
fn pack(tiles: &[Bounds]) -> Result<Vec<u32>> {
    let mut order: Vec<usize> = (0..tiles.len()).collect();
    order.sort_by_key(|&tile| (-tiles[tile].extent(0), -tiles[tile].extent(1)));
    let mut origins = vec![0; tiles.len()];
    let (mut block, mut shelf, mut next_shelf, mut column) = (0, 0, 0, ROW_KEYS);
    for tile in order {
        let (height, width) = (tiles[tile].extent(0), tiles[tile].extent(1));
        if column + width > COLUMNS {
            (shelf, column) = (next_shelf, 0);
            if shelf + height > ROWS {
                (block, shelf) = (block + 1, 0);
            }
            next_shelf = shelf + height + 1;
        }
        require!(
            block < usize::from(u16::MAX),
            "the grid is too large or too ragged for 32-bit keys; cut it into regions"
        );
        origins[tile] = (block * BLOCK_KEYS) as u32 + (shelf * ROW_KEYS + column) as u32;
        column += width + COLUMN_GAP;
    }
    Ok(origins)
}
