//! Benchmarks of the kernel and its stages, and of decoding alone.
//!
//!     cargo bench                      everything, on the small dataset in fixtures/
//!     cargo bench -- kernel CASE       CASE is a folder that `benches/run.py` made
//!
//! `hard` and `stages` take a case too, and `decode STORE ARRAY` prints seconds.

mod baseline;

use std::path::Path;
use std::time::{Duration, Instant};

use baseline::{Baseline, Mesh};
use cubulus::{Connectivity, Criteria, CubulateOptions, Cubulation, LabelJob, internals};
use ndarray::{Array2, ArrayView2};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const THRESHOLD: f32 = 85.0;
const CONNECTIVITIES: [Connectivity; 2] = [Connectivity::Vertex, Connectivity::Edge];

#[cfg(not(feature = "python"))]
#[global_allocator]
static BUFFERS: internals::Buffers = internals::Buffers;

fn main() -> Result {
    let _keeping = internals::keep_buffers();
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let words: Vec<&str> = words.iter().map(String::as_str).collect();
    let (path, one_thread) = (Path::new, rayon::ThreadPoolBuilder::new().num_threads(1).build()?);
    match words[..] {
        [] => one_thread.install(small_run),
        [command @ ("kernel" | "hard" | "stages"), case] => {
            let (grid, values) =
                load(&path(case).join("cubulation.zarr"), &path(case).join("field.zarr"))?;
            one_thread.install(|| match command {
                "hard" => hard_masks(&grid, &values),
                "stages" => stages(&grid, &values),
                _ => kernel(&grid, &values),
            })
        }
        ["decode", store, name] => {
            println!("{}", timed(|| Ok(internals::decode(path(store), name)?))?.as_secs_f64());
            Ok(())
        }
        _ => Err("see the top of benches/engine/main.rs for the commands".into()),
    }
}

fn small_run() -> Result {
    let (fixture, folder) = (Path::new("fixtures/clouds.zarr"), tempfile::tempdir()?);
    let (grid, values) = load(fixture, fixture)?;
    println!("speed against a union-find, by vertex and by edge");
    kernel(&grid, &values)?;
    hard_masks(&grid, &values)?;
    stages(&grid, &values)?;
    let labels = folder.path().join("labels.zarr");
    let job = LabelJob::new([fixture], &labels, "clc", Criteria::new(THRESHOLD.into())).run()?;
    let floor = timed(|| Ok(internals::decode(fixture, "clc")?))?;
    println!("whole job {:.4} s, decoding alone {:.4} s", job.seconds, floor.as_secs_f64());
    Ok(())
}

fn load(grid: &Path, field: &Path) -> Result<(Cubulation, Vec<f32>)> {
    Ok((Cubulation::open(grid, &CubulateOptions::default())?, internals::read_f32(field, "clc")?))
}

fn timed(work: impl FnOnce() -> Result) -> Result<Duration> {
    let started = Instant::now();
    work().map(|()| started.elapsed())
}

fn criteria(connectivity: Connectivity) -> Criteria {
    let mut criteria = Criteria::new(THRESHOLD.into());
    criteria.connectivity = connectivity;
    criteria
}

/// Times both labellers in turn on steps of `n_levels`, and checks that they agree.
fn compare(name: &str, grid: &Cubulation, values: &[f32], n_levels: usize) -> Result {
    let [corners, neighbours] = internals::mesh(grid)?;
    let (mesh, mut baseline, len) =
        (Mesh { corners, neighbours }, Baseline::default(), n_levels * grid.n_cells());
    let (mut ours, mut theirs) = (vec![0; len], vec![0; len]);
    let mut speeds = Vec::new();
    for connectivity in CONNECTIVITIES {
        let mut best = [Duration::MAX; 2];
        for _ in 0..5 {
            let mut total = [Duration::ZERO; 2];
            // Each labeller takes all steps in a row, so neither warms the cache for the other.
            for step in values.chunks(len) {
                let step = ArrayView2::from_shape((n_levels, grid.n_cells()), step)?;
                total[0] += timed(|| {
                    Ok(internals::label_into(step, grid, &criteria(connectivity), &mut ours)?)
                })?;
            }
            for step in values.chunks(len) {
                total[1] += timed(|| {
                    baseline.label(&mesh, step, THRESHOLD, connectivity, &mut theirs);
                    Ok(())
                })?;
            }
            assert!(ours == theirs, "{name}: the labels differ");
            best = [0, 1].map(|at| best[at].min(total[at]));
        }
        speeds.push(format!("{:.2}", best[1].div_duration_f64(best[0])));
    }
    println!("{name}: {}", speeds.join(", "));
    Ok(())
}

fn kernel(grid: &Cubulation, values: &[f32]) -> Result {
    compare("2-D", grid, values, 1)?;
    compare("3-D", grid, values, values.len() / grid.n_cells())
}

fn stages(grid: &Cubulation, values: &[f32]) -> Result {
    let mut out = vec![1; values.len()];
    for connectivity in CONNECTIVITIES {
        let runs = (0..5)
            .map(|_| internals::stages(values, grid, &criteria(connectivity), &mut out))
            .collect::<cubulus::Result<Vec<_>>>()?;
        let best = |stage: usize| {
            runs.iter().map(|run| run[stage].1).min().unwrap_or_default().as_secs_f64()
        };
        let stages: Vec<_> = (0..5)
            .map(|stage| {
                format!("{} {:.2}", runs[0][stage].0, best(stage) * 1e9 / values.len() as f64)
            })
            .collect();
        println!("3-D stages, {connectivity:?}, ns a cell: {}", stages.join("; "));
    }
    Ok(())
}

/// Four levels of masks that are made to be hard.
fn hard_masks(grid: &Cubulation, clouds: &[f32]) -> Result {
    let (n_cells, mut random) = (grid.n_cells(), fastrand::Rng::with_seed(1));
    let cube = grid.cube_coordinates()?;
    let mut mask = |is_set: &mut dyn FnMut(usize, usize, &mut fastrand::Rng) -> bool| -> Vec<f32> {
        (0..4 * n_cells)
            .map(|at| 100.0 * f32::from(is_set(at / n_cells, at % n_cells, &mut random)))
            .collect()
    };
    compare("50% noise", grid, &mask(&mut |_, _, random| random.bool()), 4)?;
    compare(
        "checkerboard",
        grid,
        &mask(&mut |level, cell, _| cube.row(cell).sum() as usize == level % 2),
        4,
    )?;
    compare("all set", grid, &mask(&mut |_, _, _| true), 4)?;
    compare("none set", grid, &mask(&mut |_, _, _| false), 4)?;

    let mut order: Vec<usize> = (0..n_cells).collect();
    random.shuffle(&mut order);
    let [corners, _] = internals::mesh(grid)?;
    let shuffled = Array2::from(order.iter().map(|&cell| corners[cell]).collect::<Vec<_>>());
    let values: Vec<f32> = clouds
        .chunks(n_cells)
        .take(4)
        .flat_map(|level| order.iter().map(|&cell| level[cell]))
        .collect();
    compare(
        "shuffled cells",
        &Cubulation::from_triangles(shuffled.view(), &CubulateOptions::default())?,
        &values,
        values.len() / n_cells,
    )
}
