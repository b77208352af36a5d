//! Notices a field whose own coordinates say that its cells are not in the order of the grid.

use std::f64::consts::TAU;
use std::ops::Range;

use super::joined::{Field, FieldFile};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result};
use crate::input::cf::bearing::{Frame, axis_of, frame_of, pairs_among};
use crate::input::cf::{Decoding, units};
use crate::input::grid::Grid;
use crate::mesh::Surface;
use crate::store::{Array, Header, Values};

/// Up to so many cells are all compared. Of more, a few stretches are.
const ALL_CELLS: usize = 1 << 20;
const STRETCH: usize = 1 << 15;
const STRETCHES: usize = 8;

/// What knows where the cells should lie.
#[derive(Clone, Copy)]
pub(crate) enum Order<'a> {
    Grid(&'a Grid),
    /// Where there is no grid: the labels, and their cell dimension.
    Labels(&'a FieldFile, &'a str),
}

/// A file's coordinates that point east and north, if it has them in this kind of frame.
fn positions(file: &FieldFile, dim: &str, is_plane: bool) -> Result<[Option<Array>; 2]> {
    let names = file.auxiliary_names().into_iter().chain([dim.to_owned()]);
    let stated = names.filter_map(|name| file.group.header(&name).ok()?).collect();
    let fits = |one: &Header| {
        let frame = frame_of(one);
        one.dims == [dim]
            && one.name != file.array.name
            && frame != Frame::Unknown
            && (frame == Frame::Projected) == is_plane
    };
    for mut headers in [stated, file.group.catalogued_headers()] {
        headers.retain(fits);
        let pair = pairs_among(&headers).into_iter().next().map(|pair| pair.map(Some));
        let lone = |axis| headers.iter().find(|one| axis_of(one) == Some(axis)).cloned();
        let [x, y] = pair.unwrap_or_else(|| [lone(0), lone(1)]);
        if x.is_some() || y.is_some() {
            let open = |one: Option<Header>| one.map_or(Ok(None), |one| file.coordinate(&one.name));
            return Ok([open(x)?, open(y)?]);
        }
    }
    Ok([None, None])
}

fn values(array: &Array, stretches: &[Range<usize>]) -> Result<Vec<f64>> {
    let decoding = Decoding::new(array.dtype, &array.attrs)?;
    let mut values = Vec::new();
    // Stretches that begin in one chunk are read together, so that it is decoded once.
    for near in stretches.chunk_by(|a, b| a.start / array.chunks[0] == b.start / array.chunks[0]) {
        let all = near[0].start..near[near.len() - 1].end;
        let stored = array.read(std::slice::from_ref(&all))?;
        for cells in near {
            let [from, to] =
                [cells.start, cells.end].map(|at| (at - all.start) * array.dtype.size());
            values.extend(decoding.values(&Values::of(stored.bytes()[from..to].to_vec())));
        }
    }
    Ok(values)
}

/// How far each value is from the expected one, in the units that fit best: stated ones are often
/// wrong, and say nothing about the order. Nor does a shift of all values, if `may_shift`.
fn misses(
    found: &[f64],
    expected: &[f64],
    scales: &[f64],
    period: Option<f64>,
    may_shift: bool,
) -> Vec<f64> {
    let miss = move |(scale, shift): (f64, f64), at: usize| {
        let miss = found[at] * scale - shift - expected[at];
        let miss = period
            .filter(|period| miss.abs() > period / 2.0)
            .map_or(miss, |period| miss - period * (miss / period).round());
        // What is missing shows nothing.
        miss.abs().max(0.0)
    };
    let sample = || (0..found.len()).step_by((found.len() / 256) | 1);
    let total = |way| sample().map(|at| miss(way, at)).sum::<f64>();
    let shift = |scale: f64| {
        let mut shifts: Vec<f64> = sample().map(|at| found[at] * scale - expected[at]).collect();
        shifts.sort_by(f64::total_cmp);
        Some(shifts[shifts.len() / 2]).filter(|shift| may_shift && shift.is_finite()).unwrap_or(0.0)
    };
    let ways = scales.iter().flat_map(|&scale| [(scale, 0.0), (scale, shift(scale))]);
    let best = ways.min_by(|&a, &b| total(a).total_cmp(&total(b))).unwrap_or((1.0, 0.0));
    (0..found.len()).map(|at| miss(best, at)).collect()
}

impl Order<'_> {
    fn surface(self) -> Result<Surface> {
        Ok(match self {
            Self::Grid(grid) => grid.surface,
            Self::Labels(file, dim) if positions(file, dim, false)?[1].is_none() => {
                Surface::Plane { periods: [None; 2], shear: 0.0 }
            }
            Self::Labels(..) => Surface::Sphere { radius: 1.0 },
        })
    }

    /// Along each axis, in radians or metres; none if they are unknown.
    fn centres(self, stretches: &[Range<usize>], is_plane: bool) -> Result<[Vec<f64>; 2]> {
        match self {
            Self::Grid(grid) => {
                let some = |cells: &Range<usize>| grid.details.some_centres(cells.clone());
                let centres = stretches.iter().map(some).collect::<Result<Vec<_>>>()?;
                Ok([0, 1].map(|axis| centres.iter().flatten().map(|at| at[axis]).collect()))
            }
            Self::Labels(file, dim) => {
                let size_of = if is_plane { units::in_metres } else { units::in_radians };
                let [x, y] = positions(file, dim, is_plane)?.map(|array| -> Result<_> {
                    let Some(array) = array else { return Ok(Vec::new()) };
                    let scale = array.attrs.text("units").and_then(size_of).unwrap_or(1.0);
                    Ok(values(&array, stretches)?.into_iter().map(|value| value * scale).collect())
                });
                Ok([x?, y?])
            }
        }
    }

    /// The width of each of these cells, which lie at `centres`.
    fn widths(self, stretches: &[Range<usize>], centres: &[Vec<f64>; 2]) -> Result<Vec<f64>> {
        if let Self::Grid(grid) = self
            && let Some(areas) = grid.details.areas()?
        {
            let unit = if let Surface::Sphere { radius } = grid.surface { radius } else { 1.0 };
            return Ok(stretches
                .iter()
                .cloned()
                .flatten()
                .map(|at| areas.of(&(at..at + 1))[0].sqrt() / unit)
                .collect());
        }
        let extent = |values: &Vec<f64>| {
            values.iter().copied().fold(f64::MIN, f64::max)
                - values.iter().copied().fold(f64::MAX, f64::min)
        };
        let count = centres[1].len();
        Ok(vec![(extent(&centres[0]) * extent(&centres[1]) / count as f64).sqrt(); count])
    }

    /// Whether `own` positions contradict these; `None` if they cannot be compared.
    fn contradicts(
        self,
        own: &[Option<Array>; 2],
        stretches: &[Range<usize>],
        first_cell: usize,
        surface: Surface,
    ) -> Result<Option<bool>> {
        let shift = |cells: &Range<usize>| first_cell + cells.start..first_cell + cells.end;
        let in_grid = &stretches.iter().map(shift).collect::<Vec<_>>();
        let is_plane = !surface.is_sphere();
        if own.iter().all(Option::is_none) {
            return Ok(None);
        }
        let centres = self.centres(in_grid, is_plane)?;
        if centres.iter().any(Vec::is_empty) {
            return Ok(None);
        }
        let mut apart = vec![0.0_f64; centres[1].len()];
        for (axis, array) in
            own.iter().enumerate().filter_map(|(axis, own)| Some((axis, own.as_ref()?)))
        {
            let stated = array.attrs.text("units").and_then(units::in_metres);
            let scales = [1.0, if is_plane { stated.unwrap_or(1e3) } else { TAU / 360.0 }];
            let (found, period) = (values(array, stretches)?, surface.periods()[axis]);
            let misses = misses(&found, &centres[axis], &scales, period, is_plane || axis == 0);
            for ((apart, miss), latitude) in apart.iter_mut().zip(misses).zip(&centres[1]) {
                let shrinks = axis == 0 && !is_plane && miss > 1e-6;
                *apart += (miss * if shrinks { latitude.cos() } else { 1.0 }).powi(2);
            }
        }
        let largest = centres.iter().flatten().fold(0.0, |most: f64, at| most.max(at.abs()));
        let rounding = 3e-7 * if is_plane { largest } else { TAU };
        if apart.iter().all(|&square| square <= rounding * rounding) {
            return Ok(Some(false));
        }
        let widths = self.widths(in_grid, &centres)?;
        let beyond = |share: f64| {
            let is_beyond =
                |&(square, width): &(&f64, &f64)| square.sqrt() > rounding + share * width;
            apart.iter().zip(&widths).filter(is_beyond).count()
        };
        // Unless most agree closely, the two may only define a cell's centre in different ways.
        Ok(Some(if 2 * beyond(1e-3) <= apart.len() {
            beyond(0.5) > 0
        } else {
            10 * beyond(0.8) > apart.len() || beyond(20.0) > 0
        }))
    }

    /// Warns if one of a field's files is in another order. All but the first get a shorter look.
    pub fn check(self, field: &Field, number: usize, control: &Control) -> Result<()> {
        let (file, dim) = (&field.files[number], &field.axes.dims[field.axes.cell]);
        if let Self::Grid(grid) = self {
            let declared = file.declared();
            grid.details.check_field(grid, &declared, dim)?;
            if let Some(doubt) = grid.details.doubt_of(&declared) {
                control.warn(WarningKind::Grid, doubt);
            }
        }
        if let Some(doubt) = self.doubt(file, dim, field.first_cell, number > 0)? {
            let warning = format!(
                "in {}, {doubt}; if the cells of `{}` were sorted or are from another grid, the \
                 results are wrong",
                file.group, file.array.name
            );
            control.warn(WarningKind::Coordinates, warning);
        }
        Ok(())
    }

    /// What says that a file's cells are not those from `first_cell` on.
    pub(super) fn doubt(
        self,
        file: &FieldFile,
        dim: &str,
        first_cell: usize,
        is_one_of_many: bool,
    ) -> Result<Option<String>> {
        let n_cells = file.array.axis(dim).map_or(0, |axis| file.array.shape[axis]);
        let stretch = |start: usize| start..n_cells.min(start + STRETCH);
        let stretches: Vec<_> = match n_cells {
            _ if is_one_of_many && n_cells > 2 * STRETCH => vec![stretch(n_cells / 2)],
            ..=ALL_CELLS => std::iter::once(0..n_cells).collect(),
            _ => (0..STRETCHES)
                .map(|at| stretch((n_cells - STRETCH) * at / (STRETCHES - 1)))
                .collect(),
        };
        let doubt = || {
            let surface = self.surface()?;
            let own = positions(file, dim, !surface.is_sphere())?;
            let whose = if matches!(self, Self::Grid(_)) { "grid's" } else { "labels'" };
            Ok(match self.contradicts(&own, &stretches, first_cell, surface)? {
                Some(differs) => differs.then(|| {
                    let names: Vec<_> = own.iter().flatten().map(|own| own.name.as_str()).collect();
                    format!("{} does not match the {whose}", names.join(" or "))
                }),
                None => self
                    .is_renumbered(file, dim, &stretches)?
                    .then(|| format!("index `{dim}` is out of order")),
            })
        };
        match doubt() {
            // Such a coordinate gets a warning of its own.
            Err(Error::Invalid(_) | Error::Damaged { .. }) => Ok(None),
            other => other,
        }
    }

    /// Whether the cells' own numbers are out of order, in a file that does not hold the grid too.
    fn is_renumbered(
        self,
        file: &FieldFile,
        dim: &str,
        stretches: &[Range<usize>],
    ) -> Result<bool> {
        let Self::Grid(grid) = self else { return Ok(false) };
        // Indices that place the cells have been compared already.
        let is_own = grid.is_from(&file.group) || grid.details.is_placed_by_index();
        let Some(index) = file.coordinate(dim)?.filter(|index| !is_own && !index.dtype.is_float())
        else {
            return Ok(false);
        };
        let numbers = values(&index, stretches)?;
        Ok(!numbers.is_sorted() && numbers.iter().all(|&number| number <= grid.n_cells() as f64))
    }
}
