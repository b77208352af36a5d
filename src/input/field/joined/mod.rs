//! One variable of a dataset, which may be spread over many files.

mod file;
mod joining;
mod times;

use std::ops::Range;
use std::sync::OnceLock;

pub(crate) use self::file::FieldFile;
pub use self::joining::RepeatedTimes;
pub(crate) use self::joining::promote_lone_time;
use self::joining::{
    Timeline, check_agreement, dim_to_join, no_time, order_in_time, promote_scalar_time,
};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::{
    Axes, Coordinate, Dating, Dimensions, between_halves, is_time, names_lead_time, units,
};
use crate::input::grid::Declared;
use crate::store::{Array, Header};

/// Coordinates with more values than this and the grid's cells are left out of the output.
const MAX_COORDINATE: usize = 1 << 26;

pub(crate) struct Field {
    /// In time order.
    pub files: Vec<FieldFile>,
    /// Of the joined field, with only the chosen levels.
    pub axes: Axes,
    pub first_level: usize,
    /// Where its cells begin among the grid's, if it is on a nest.
    pub first_cell: usize,
    /// Whether its levels are those between the half levels that the files hold.
    pub is_halved: bool,
    /// Of a variable without time: the other files of the series, which repeat it.
    pub copies: Vec<FieldFile>,
    /// Empty if the times are just those of one file.
    timeline: Timeline,
    dating: OnceLock<Dating>,
    /// The same with the times whose input is gone, as a store remembers them.
    pub recalled: Option<Dating>,
}

pub(crate) struct Coordinates {
    /// Those without the cell dimension.
    pub small: Vec<Coordinate>,
    /// The others, which are not read yet.
    pub on_cells: Vec<Array>,
    /// The variable that declares a HEALPix grid.
    pub mapping: Option<Array>,
}

impl Field {
    pub(crate) fn of_file(file: FieldFile, axes: Axes) -> Self {
        Self {
            files: vec![file],
            axes,
            first_level: 0,
            first_cell: 0,
            is_halved: false,
            copies: Vec::new(),
            timeline: Timeline::default(),
            dating: OnceLock::new(),
            recalled: None,
        }
    }

    pub fn new(
        mut files: Vec<FieldFile>,
        named: &Dimensions,
        per_level: bool,
        n_cells: usize,
        repeated: Option<RepeatedTimes>,
        control: &Control,
    ) -> Result<Self> {
        let mut axes = files[0].axes(named, per_level, n_cells)?;
        axes.check_fits(control)?;
        if files.len() == 1 {
            return Ok(Self::of_file(files.remove(0), axes));
        }
        if axes.time.is_none() {
            promote_scalar_time(&mut files)?;
            let promoted = Dimensions { time: files[0].promoted.clone(), ..named.clone() };
            axes = files[0].axes(&promoted, per_level, n_cells)?;
        } else if let Some(dim) = dim_to_join(&files, &axes)? {
            let named = Dimensions { time: Some(dim), ..named.clone() };
            axes = files[0].axes(&named, per_level, n_cells)?;
        }
        let time = axes.time.ok_or_else(|| no_time(&files[0]))?;
        check_agreement(&files, &axes, time)?;
        let claimed = files.iter().map(|file| file.array.shape[time]);
        axes.shape[time] = claimed.fold(0, usize::saturating_add);
        axes.check_limits().and_then(|()| axes.check_fits(control))?;
        let mut timeline = order_in_time(&files, &axes, time, repeated)?;
        if let Some(&(first, _)) = timeline.places.first() {
            // Whatever is taken from "the" input comes from the earliest, in any order of naming.
            files.swap(0, first);
            for (file, _) in &mut timeline.places {
                *file = if *file == first {
                    0
                } else if *file == 0 {
                    first
                } else {
                    *file
                };
            }
        }
        axes.shape[time] = timeline.places.len();
        Ok(Self {
            files,
            axes,
            first_level: 0,
            first_cell: 0,
            is_halved: false,
            copies: Vec::new(),
            timeline,
            dating: OnceLock::new(),
            recalled: None,
        })
    }

    pub fn select_levels(&mut self, levels: &Range<usize>) -> Result<()> {
        let shown = format!("`{}` {}", self.files[0].array.name, self.files[0].array.sizes());
        let axis = self.axes.vertical.ok_or_else(|| {
            invalid!("{shown} has no level dimension; drop --levels, or pass --level-dim")
        })?;
        let len = self.input_levels().unwrap_or(0);
        let end = if levels.end == usize::MAX { len } else { levels.end };
        require!(
            levels.start < end && end <= len,
            "--levels {}:{end} is empty or out of range: {shown} has levels 0:{len}, counted from \
             0 and without the end",
            levels.start
        );
        (self.first_level, self.axes.shape[axis]) = (levels.start, end - levels.start);
        Ok(())
    }

    /// Among the grid's.
    pub fn cells(&self) -> Range<usize> {
        self.first_cell..self.first_cell + self.axes.n_cells()
    }

    /// The coordinate of its levels.
    pub fn levels(&self) -> Result<Option<Coordinate>> {
        self.axes.vertical.map_or(Ok(None), |axis| self.coordinate(&self.axes.dims[axis]))
    }

    /// ICON counts model levels, pressure and depth from the top down; only true heights rise.
    pub fn top_is_first(&self) -> Result<bool> {
        let Some(coordinate) = self.levels()? else { return Ok(true) };
        let (Header { name, attrs, .. }, values) = (&coordinate.header, coordinate.meanings());
        let is_height =
            attrs.text("units").and_then(units::in_metres).is_some() && !name.contains("depth");
        let rises = attrs
            .text("positive")
            .map_or(is_height || name.starts_with("alt"), |way| way.eq_ignore_ascii_case("up"));
        Ok(rises == (values.first() > values.last()))
    }

    /// The levels of the data, before any were chosen.
    pub fn input_levels(&self) -> Option<usize> {
        self.axes.vertical.map(|axis| self.files[0].array.shape[axis] - usize::from(self.is_halved))
    }

    fn is_on_half_levels(&self, coordinate: &Header) -> bool {
        let vertical = self.axes.vertical.filter(|_| self.is_halved);
        vertical.is_some_and(|axis| coordinate.axis(&self.axes.dims[axis]).is_some())
    }

    /// Fails if an input says that it belongs to another grid.
    pub fn check_uuid(&self, grid: Option<&str>) -> Result<()> {
        self.files.iter().try_for_each(|file| {
            crate::input::grid::check_uuid(&file.group, file.uuid().as_deref(), grid)
        })
    }

    /// Whether its times are just those of one file.
    pub fn is_one_file(&self) -> bool {
        self.timeline.places.is_empty()
    }

    /// Moves the times to the indices that they have in a store. `order` has, for each of those,
    /// the field's own index, or `None` where the input is gone.
    pub fn renumber_times(&mut self, order: &[Option<usize>]) -> Result<()> {
        let Some(axis) = self.axes.time else { return Ok(()) };
        let Timeline { places, repeated, .. } = &self.timeline;
        let place = |own: usize| if places.is_empty() { (0, own) } else { places[own] };
        let is_repeated =
            |at: &usize| order[*at].is_some_and(|own| repeated.binary_search(&own).is_ok());
        self.timeline = Timeline {
            places: order.iter().map(|own| place(own.unwrap_or(0))).collect(),
            repeated: (0..order.len()).filter(is_repeated).collect(),
            is_gone: order.iter().map(Option::is_none).collect(),
        };
        (self.axes.shape[axis], self.dating) = (order.len(), OnceLock::new());
        self.axes.check_limits()
    }

    /// Whether an input holds this time.
    pub fn has_time(&self, time: usize) -> bool {
        self.timeline.is_gone.get(time) != Some(&true)
    }

    pub fn has_step(&self, step: usize) -> bool {
        self.has_time(step / self.axes.steps_per_time())
    }

    /// The steps that more than one file holds.
    pub fn repeated_steps(&self) -> impl Iterator<Item = usize> {
        let per_time = self.axes.steps_per_time();
        self.timeline.repeated.iter().flat_map(move |time| time * per_time..(time + 1) * per_time)
    }

    /// The file that holds an element, and the element's index in it.
    pub fn locate(&self, mut position: Vec<usize>) -> (usize, Vec<usize>) {
        if let Some(axis) = self.axes.vertical {
            position[axis] += self.first_level;
        }
        let mut file = 0;
        if let Some(axis) = self.axes.time.filter(|_| !self.timeline.places.is_empty()) {
            (file, position[axis]) = self.timeline.places[position[axis]];
        }
        (file, position)
    }

    /// The stretch of a coordinate that belongs to the chosen levels.
    pub fn region_of(&self, coordinate: &Header) -> Vec<Range<usize>> {
        let along = |(dim, &len): (&String, &usize)| match self.axes.vertical {
            Some(axis) if self.axes.dims[axis] == *dim => {
                self.first_level..self.first_level + self.axes.shape[axis]
            }
            _ => 0..len,
        };
        coordinate.dims.iter().zip(&coordinate.shape).map(along).collect()
    }

    /// The coordinate of this name, if it has a single value and no dimension.
    pub fn scalar(&self, name: &str) -> Result<Option<Coordinate>> {
        let is_scalar = self.files[0].auxiliary_names().contains(name)
            && self.files[0].group.header(name)?.is_some_and(|header| header.dims.is_empty());
        let found = if is_scalar { self.coordinate(name)? } else { None };
        Ok(found.filter(|found| found.header.dims.is_empty()))
    }

    /// A coordinate of the joined field.
    pub fn coordinate(&self, name: &str) -> Result<Option<Coordinate>> {
        self.joined(name, |file| file.coordinate(name))
    }

    /// Joins the arrays that `open` finds in each file, which belong to the coordinate `name`.
    fn joined(
        &self,
        name: &str,
        open: impl Fn(&FieldFile) -> Result<Option<Array>> + Sync,
    ) -> Result<Option<Coordinate>> {
        let Some(first) = open(&self.files[0])? else { return Ok(None) };
        if self.is_on_half_levels(&first) {
            return between_halves(&first, &self.region_of(&first));
        }
        let time = self.axes.time.and_then(|axis| first.axis(&self.axes.dims[axis]));
        let read = |file: &FieldFile| {
            let array = open(file)?.filter(|array| array.dims == first.dims);
            let array = array.ok_or_else(|| {
                invalid!("{} lacks the coordinate `{name}` of the other inputs", file.group)
            })?;
            Coordinate::read(&array, &self.region_of(&array))
        };
        let Some(axis) = time else {
            let files = FieldFile::map(
                if first.dims.is_empty() { &self.files } else { &self.files[..1] },
                read,
            )?;
            if files.iter().all(|file| file.means_the_same_as(&files[0])) {
                return Ok(files.into_iter().next());
            }
            let dates_steps = is_time(name, &first.attrs) || names_lead_time(name, &first.attrs);
            let Some(axis) = self.axes.time.filter(|_| dates_steps) else {
                return Err(invalid!("it differs between the inputs"));
            };
            let parts: Vec<_> =
                files.iter().map(|file| file.along(&self.axes.dims[axis], 1)).collect();
            let order: Vec<_> = self.timeline.places.iter().map(|place| (place.0, 0)).collect();
            return Coordinate::join(&parts, 0, &order).map(Some);
        };
        let own_order: Vec<_> = (0..first.shape[axis]).map(|at| (0, at)).collect();
        let order =
            if self.timeline.places.is_empty() { &own_order } else { &self.timeline.places };
        Coordinate::join(&FieldFile::map(&self.files, read)?, axis, order).map(Some)
    }

    pub fn coordinates(&self, control: &Control) -> Result<Coordinates> {
        let (first, cell_dim) = (&self.files[0], &self.axes.dims[self.axes.cell]);
        let load = |name: &String| {
            let is_kept = |array: &Array| array.dims.len() == 1 || !self.is_on_half_levels(array);
            let Some(array) = first.coordinate(name)?.filter(is_kept) else {
                return Ok((None, None));
            };
            require!(
                !matches!(name.as_str(), "labels" | "n_components"),
                "the output needs that name; rename the coordinate"
            );
            let size: usize = array.shape.iter().product();
            require!(size <= MAX_COORDINATE.max(self.axes.n_cells()), "it is too large to copy");
            if array.axis(cell_dim).is_none() {
                control.ledger.spare_after(size * (100 + array.dtype.size()))?;
                return Ok((self.coordinate(name)?, None));
            }
            require!(
                self.axes.growth().is_none_or(|axis| array.axis(&self.axes.dims[axis]).is_none()),
                "it varies with both cells and steps"
            );
            Ok((None, Some(array)))
        };
        let load_or_leave_out = |name: &String| match load(name) {
            Err(error @ (Error::Invalid(_) | Error::Damaged { .. }))
                if first.array.axis(name).is_none() =>
            {
                control.warn(
                    WarningKind::Coordinates,
                    format!("the coordinate `{name}` is left out of the output: {error}"),
                );
                Ok((None, None))
            }
            loaded => loaded.map_err(|error| error.within(format_args!("the coordinate `{name}`"))),
        };
        let declared = first.declared();
        let Declared { mapping, index, .. } = &declared;
        let mut others = first.auxiliary_names();
        others.extend(index.iter().map(|index| index.name.clone()).filter(|name| name != cell_dim));
        others.retain(|name| mapping.as_ref().is_none_or(|mapping| mapping.name != *name));
        let names: Vec<String> = self.axes.dims.iter().cloned().chain(others).collect();
        let loaded = first.group.store.map(&names, load_or_leave_out)?;
        let (small, large): (Vec<_>, Vec<_>) = loaded.into_iter().unzip();
        let mut small = small.into_iter().flatten().collect();
        self.add_bounds(&mut small)?;
        let mut on_cells: Vec<Array> = large.into_iter().flatten().collect();
        for array in &mut on_cells {
            declared.mark_if_index(&mut array.header);
        }
        let mapping = mapping.as_ref().map(|mapping| first.group.array(&mapping.name));
        Ok(Coordinates { small, on_cells, mapping: mapping.transpose()? })
    }
}
