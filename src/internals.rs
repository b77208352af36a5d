//! What the command and the benchmarks need from inside the crate. It is no part of the library's
//! interface.

#![allow(
    missing_docs,
    clippy::missing_errors_doc,
    clippy::must_use_candidate,
    clippy::needless_pass_by_value
)]

use std::path::Path;
use std::time::{Duration, Instant};

use ndarray::ArrayView2;
use rayon::prelude::*;

use crate::input::cf::Decoding;
use crate::input::field::Threshold;
use crate::jobs::InMemory;
use crate::label::{Level, Marks, Step};
pub use crate::resources::Buffers;
use crate::store::{Access, Array, Attributes, DType, Group, Store};
use crate::{Control, Criteria, Cubulation, Result, StorageOptions};

/// Keeps freed buffers, as a job does, until the result is dropped.
pub fn keep_buffers() -> impl Sized {
    crate::resources::Keeping::new()
}

fn store(path: &Path) -> Result<Store> {
    Access::new(&StorageOptions::default(), &Control::default()).open(path)
}

fn array(path: &Path, name: &str) -> Result<Array> {
    Group::open(&store(path)?)?.array(name)
}

/// Each cell's vertices, and each cell's neighbours.
pub fn mesh(grid: &Cubulation) -> Result<[Vec<[u32; 3]>; 2]> {
    let mut tables = None;
    grid.0.details.lend(0..grid.n_cells(), &mut |cells| {
        let rows = |table: &[u32]| table.as_chunks().0.to_vec();
        tables = (cells.n_sides == 3).then(|| [cells.corners, cells.neighbours].map(rows));
    })?;
    tables.ok_or_else(|| crate::error::invalid!("it has no triangles"))
}

pub fn read_f32(path: &Path, name: &str) -> Result<Vec<f32>> {
    array(path, name)?.read_own(DType::F32)
}

/// [`crate::label`] into a buffer that exists already.
pub fn label_into(
    values: ArrayView2<f32>,
    grid: &Cubulation,
    criteria: &Criteria,
    out: &mut [u32],
) -> Result<()> {
    InMemory::new(&[&values.into()], &[], "", &grid.0, criteria)?
        .label(&Control::default(), out)
        .map(drop)
}

/// The time of each stage of labelling one step.
pub fn stages(
    values: &[f32],
    grid: &Cubulation,
    criteria: &Criteria,
    out: &mut [u32],
) -> Result<[(&'static str, Duration); 5]> {
    fn timed<T>(total: &mut Duration, work: impl FnOnce() -> T) -> T {
        let (started, result) = (Instant::now(), work());
        *total += started.elapsed();
        result
    }
    let (layout, n_cells) = (grid.0.layout(&Control::default())?, grid.n_cells());
    let threshold = Threshold::new(&Decoding::new(DType::F32, &Attributes::default())?, criteria);
    let [mut bits_time, mut mask_time, mut level_time, mut step_time, mut paint_time] =
        [Duration::ZERO; 5];
    let mut levels = Vec::new();
    for row in values.chunks(n_cells) {
        let mut marks = Marks::of(vec![0; n_cells.div_ceil(64)]);
        timed(&mut bits_time, || threshold.apply(bytemuck::cast_slice(row), &mut marks.foreground));
        let mask = timed(&mut mask_time, || marks.make_mask(layout, criteria));
        let label = || Level::new(layout, marks, mask, criteria.connectivity);
        levels.push(timed(&mut level_time, label));
    }
    let step = timed(&mut step_time, || Step::new(levels, grid.0.minimum(criteria)?))?;
    timed(&mut paint_time, || {
        out.chunks_mut(n_cells)
            .enumerate()
            .for_each(|(level, out)| step.paint(level, 0..n_cells, out));
    });
    Ok([
        ("threshold", bits_time),
        ("mask", mask_time),
        ("blocks, seams, spans", level_time),
        ("merge, number", step_time),
        ("paint", paint_time),
    ])
}

/// The values of the fields in a GRIB file, for the fuzzer.
pub fn read_grib(bytes: &[u8], most_cells: usize) -> Result<Vec<Vec<f32>>, String> {
    crate::store::read_grib(bytes, most_cells)
}

/// Reads and decodes every chunk of an array, and drops it.
pub fn decode(path: &Path, name: &str) -> Result<()> {
    let array = array(path, name)?;
    array.chunks_in(&array.whole()).par_bridge().try_for_each(|index| array.chunk(&index).map(drop))
}
