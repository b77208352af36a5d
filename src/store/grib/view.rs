//! One variable with its coordinates, since each has its own times, members and levels.

use std::sync::Arc;

use serde_json::{Value, json};

use super::heading::{Grid, show_date};
use super::variable::Variable;
use crate::error::Result;
use crate::store::array::{Array, Chunk, ChunkSource, Fetched, Header, check_limits};
use crate::store::attributes::Attributes;
use crate::store::container::Container;
use crate::store::values::{DType, Values};

const START: &str = "forecast_reference_time";
const LEAD: &str = "lead_time";
/// Longer lists are shown by their ends.
const MOST_LISTED: usize = 12;

pub(super) struct View {
    variable: Arc<Variable>,
    /// The variable's comes first.
    arrays: Vec<Array>,
}

struct Held(Chunk);

impl ChunkSource for Held {
    fn describe(&self, _index: &[usize]) -> String {
        "of a coordinate".to_owned()
    }

    fn fetch(&self, _index: &[usize]) -> Result<Fetched> {
        Ok(Fetched::Decoded(self.0.clone()))
    }

    fn version(&self, _index: &[usize]) -> Result<u64> {
        Ok(self.0.version)
    }
}

fn coordinate(name: &str, dim: Option<&str>, dtype: DType, values: Values, attrs: &Value) -> Array {
    let shape = Vec::from_iter(dim.map(|_| values.len(dtype)));
    let (dims, attrs) = (Vec::from_iter(dim.map(str::to_owned)), Attributes::of(attrs));
    let chunk = Chunk { values, strides: vec![1; dims.len()], is_absent: false, version: 1 };
    Array {
        header: Header { name: name.to_owned(), dims, shape: shape.clone(), attrs },
        dtype,
        chunks: shape,
        fill: Values::blank(dtype),
        place: format!("`{name}` of the GRIB messages"),
        is_far: false,
        shows_absence: true,
        source: Arc::new(Held(chunk)),
    }
}

fn coordinates(variable: &Variable) -> Vec<Array> {
    let along_time = |name: &str, value: fn(&(i64, i64)) -> i64, attrs: Value| {
        let values = Values::of(variable.times.iter().map(value).collect());
        coordinate(name, Some("time"), DType::I64, values, &attrs)
    };
    let dates = |standard_name: &str| {
        let (units, calendar) = ("seconds since 1970-01-01", "proleptic_gregorian");
        json!({"standard_name": standard_name, "units": units, "calendar": calendar})
    };
    let lead =
        json!({"standard_name": "forecast_period", "units": "seconds", "dtype": "timedelta64[ns]"});
    let mut all = vec![
        along_time("time", |time| time.1, dates("time")),
        along_time(START, |time| time.0, dates(START)),
        along_time(LEAD, |time| time.1 - time.0, lead),
    ];
    let Variable { members, levels, quantity, grid, .. } = variable;
    let mut add = |name: &str, values: &[f64], counts: bool, attrs: Value| {
        let whole = || (DType::I64, Values::of(values.iter().map(|&own| own as i64).collect()));
        let is_whole = counts && values.iter().all(|value| value.fract() == 0.0);
        let (dtype, own) =
            if is_whole { whole() } else { (DType::F64, Values::of(values.to_vec())) };
        all.extend((!values.is_empty()).then(|| coordinate(name, Some(name), dtype, own, &attrs)));
    };
    add("member", members, true, json!({"standard_name": "realization"}));
    add("level", levels, quantity.level_type.counts(), quantity.level_type.attrs());
    if matches!(grid, Grid::Healpix { .. }) {
        let mut attrs = json!({"grid_mapping_name": "healpix"});
        grid.attrs().into_iter().for_each(|(name, value)| attrs[name] = value);
        all.push(coordinate("crs", None, DType::I32, Values::blank(DType::I32), &attrs));
    }
    all
}

fn attrs_of(Variable { quantity, grid, .. }: &Variable) -> Attributes {
    let mut attrs = json!({"coordinates": format!("{START} {LEAD}")});
    if let Some(entry) = quantity.entry() {
        (attrs["long_name"], attrs["units"]) = (entry.description.into(), entry.units.into());
    }
    if let Some(word) = quantity.statistic_word() {
        attrs["cell_methods"] = format!("time: {word}").into();
    }
    match grid {
        Grid::Healpix { .. } => attrs["grid_mapping"] = "crs".into(),
        Grid::Triangles { .. } => grid.attrs().into_iter().for_each(|own| attrs[own.0] = own.1),
    }
    Attributes::of(&attrs)
}

fn listed<T>(all: &[T], show: impl Fn(&T) -> String, most: usize) -> String {
    match all {
        [first, .., last] if all.len() > most => {
            format!("{} from {} to {}", all.len(), show(first), show(last))
        }
        _ => all.iter().map(show).collect::<Vec<_>>().join(", "),
    }
}

impl View {
    pub fn of(variable: Variable) -> Self {
        let Variable { name, times, members, levels, grid, files, .. } = &variable;
        let lens = [times.len(), members.len(), levels.len(), grid.n_cells()];
        let sizes = ["time", "member", "level", "cell"].map(str::to_owned).into_iter().zip(lens);
        let (dims, shape): (Vec<_>, Vec<_>) = sizes.filter(|size| size.1 > 0).unzip();
        let mut chunks = vec![1; shape.len() - 1];
        chunks.push(grid.n_cells());
        let header = Header { name: name.clone(), dims, shape, attrs: attrs_of(&variable) };
        let (place, is_far) = (format!("`{name}` in {}", files.name), variable.is_far());
        let (mut arrays, variable) = (coordinates(&variable), Arc::new(variable));
        let (dtype, fill, source) = (DType::F32, Values::of(vec![f32::NAN]), variable.clone());
        arrays.insert(
            0,
            Array { header, dtype, chunks, fill, place, is_far, shows_absence: true, source },
        );
        Self { variable, arrays }
    }

    /// What `info` says of its grid and its coordinates.
    pub fn summary(&self) -> Vec<String> {
        let Variable { times, members, levels, grid, .. } = &*self.variable;
        let mut starts: Vec<_> = times.iter().map(|time| time.0).collect();
        starts.dedup();
        let mut lines = vec![
            format!("grid: {grid}"),
            format!("forecasts: {}", listed(&starts, |&start| show_date(start), 2)),
            format!("times: {}", listed(times, |time| show_date(time.1), 2)),
        ];
        for (name, all) in [("members", members), ("levels", levels)] {
            let line = format!("{name}: {}", listed(all, f64::to_string, MOST_LISTED));
            lines.extend((!all.is_empty()).then_some(line));
        }
        let n_wanted = times.len() * members.len().max(1) * levels.len().max(1);
        let n_lacking = n_wanted - self.variable.n_fields();
        let lacking = format!("lacking or cut short: {n_lacking} of {n_wanted} messages");
        lines.extend((n_lacking > 0).then_some(lacking));
        lines.extend(self.variable.files.doubt());
        lines
    }
}

impl Container for View {
    fn attrs(&self, _group: &str) -> Result<Option<Attributes>> {
        Ok(None)
    }

    fn paths(&self, _group: &str) -> Result<Option<Vec<String>>> {
        Ok(Some(self.arrays.iter().map(|array| array.name.clone()).collect()))
    }

    fn header(&self, path: &str) -> Result<Option<Header>> {
        Ok(self.array(path)?.map(|array| array.header))
    }

    fn array(&self, path: &str) -> Result<Option<Array>> {
        let Some(array) = self.arrays.iter().find(|array| array.name == path) else {
            return Ok(None);
        };
        check_limits(&array.shape, &array.chunks, array.dtype.size()).map(|()| Some(array.clone()))
    }

    fn doubt(&self, _path: &str) -> Option<String> {
        self.variable.files.doubt()
    }

    fn widened(&self, members: &[f64], levels: &[f64]) -> Option<Arc<dyn Container>> {
        Some(Arc::new(Self::of(self.variable.widened(members, levels))))
    }
}
