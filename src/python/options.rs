//! Reads the package's option classes into jobs. Each complaint names its keyword.

use std::ops::Range;
use std::path::PathBuf;
use std::str::FromStr;

use clap::ValueEnum;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;

use crate::jobs::parse_duration;
use crate::resources::parse_size;
use crate::{
    Codec, Criteria, Dimensions, LabelJob, MeasureJob, OutputOptions, PlotJob, Result,
    StorageOptions, TrackJob, Variable,
};

/// An instance of a class in `_jobs.py`. In all of them `None` stands for the default.
#[derive(FromPyObject)]
pub(super) struct Options<'py>(Bound<'py, PyAny>);

/// A variable's name, its inputs, and those of each nest.
type Named = (String, Vec<PathBuf>, Vec<Vec<PathBuf>>);

fn wrong(keyword: &str, wanted: &str, value: &Bound<PyAny>) -> PyErr {
    PyValueError::new_err(format!("{keyword} must be {wanted}, not {value:?}"))
}

/// A number of any of Python's and `NumPy`'s types that holds it exactly.
pub(super) fn number<T: FromStr>(keyword: &str, value: &Bound<PyAny>) -> PyResult<Option<T>> {
    let wanted = if "0.5".parse::<T>().is_ok() { "a number" } else { "a whole number from 0 up" };
    let parse = || value.to_string().trim().parse().map_err(|_| wrong(keyword, wanted, value));
    (!value.is_none()).then(parse).transpose()
}

pub(super) fn storage(pairs: Vec<(String, String)>) -> Result<StorageOptions> {
    pairs
        .iter()
        .try_fold(StorageOptions::default(), |options, (key, value)| options.with(key, value))
}

impl<'py> Options<'py> {
    fn given(&self, keyword: &str) -> PyResult<Option<Bound<'py, PyAny>>> {
        Ok(Some(self.0.getattr(keyword)?).filter(|value| !value.is_none()))
    }

    fn number<T: FromStr>(&self, keyword: &str) -> PyResult<Option<T>> {
        number(keyword, &self.0.getattr(keyword)?)
    }

    fn switch(&self, keyword: &str) -> PyResult<bool> {
        self.0.getattr(keyword)?.is_truthy()
    }

    fn text(&self, keyword: &str) -> PyResult<Option<String>> {
        Ok(self.given(keyword)?.map(|value| value.to_string()))
    }

    fn condition(&self, keyword: &str) -> PyResult<Option<String>> {
        let complaint =
            || PyTypeError::new_err(format!("{keyword} must be text, such as 'qc + qi > 1e-5'"));
        self.given(keyword)?.map(|value| value.extract().map_err(|_| complaint())).transpose()
    }

    fn choice<T: ValueEnum>(&self, keyword: &str) -> PyResult<Option<T>> {
        let Some(value) = self.given(keyword)? else { return Ok(None) };
        T::from_str(&value.to_string(), true).map(Some).map_err(|_| {
            let names = T::value_variants().iter().filter_map(T::to_possible_value);
            let names: Vec<_> = names.map(|name| name.get_name().to_owned()).collect();
            wrong(keyword, &format!("one of {}", names.join(", ")), &value)
        })
    }

    fn range(&self, keyword: &str) -> PyResult<Option<Range<usize>>> {
        let Some(value) = self.given(keyword)? else { return Ok(None) };
        let [start, stop] =
            [value.get_item(0)?, value.get_item(1)?].map(|end| number(keyword, &end).ok());
        let range =
            start.zip(stop).map(|(start, stop)| start.unwrap_or(0)..stop.unwrap_or(usize::MAX));
        let refusal = || wrong(keyword, "a start and a greater stop, counted from 0", &value);
        range.filter(|range| !range.is_empty()).map(Some).ok_or_else(refusal)
    }

    fn memory(&self) -> PyResult<Option<u64>> {
        let Some(value) = self.given("memory")? else { return Ok(None) };
        let wanted = "a number of bytes, or a size such as '512MiB' or '1.5G'";
        parse_size(&value.to_string()).map(Some).ok_or_else(|| wrong("memory", wanted, &value))
    }

    /// Lengths by dimension, where -1 means all of it.
    fn lengths(&self, keyword: &str) -> PyResult<Vec<(String, usize)>> {
        let pairs: Vec<(String, Bound<PyAny>)> = self.0.getattr(keyword)?.extract()?;
        let length = |(dim, len): (String, Bound<PyAny>)| match number::<i64>(keyword, &len) {
            Ok(Some(-1)) => Ok((dim, 0)),
            Ok(Some(len @ 1..)) => Ok((dim, len as usize)),
            _ => Err(wrong(&format!("{keyword}[{dim:?}]"), "a length from 1 up, or -1", &len)),
        };
        pairs.into_iter().map(length).collect()
    }

    fn storage(&self, keyword: &str) -> PyResult<Option<StorageOptions>> {
        let pairs: Vec<(String, String)> = self.0.getattr(keyword)?.extract()?;
        Ok((!pairs.is_empty()).then(|| storage(pairs)).transpose()?)
    }

    pub fn criteria(&self) -> PyResult<Criteria> {
        let usual =
            Criteria::new(self.0.getattr("threshold")?.extract::<Option<_>>()?.unwrap_or(0.0));
        Ok(Criteria {
            compare: self.choice("compare")?.unwrap_or(usual.compare),
            connectivity: self.choice("connectivity")?.unwrap_or(usual.connectivity),
            min_cells: self.number("min_cells")?.unwrap_or(usual.min_cells),
            min_area: self.number("min_area")?,
            per_level: self.switch("per_level")?,
            condition: self.condition("where")?,
            core: self.condition("core")?,
            close: self.number("close")?.unwrap_or(0),
            open: self.number("open")?.unwrap_or(0),
            ..usual
        })
    }

    pub fn label_job(&self) -> PyResult<LabelJob> {
        let inputs: Vec<PathBuf> = self.0.getattr("inputs")?.extract()?;
        let output: PathBuf = self.0.getattr("output")?.extract()?;
        let variable = self.text("var")?.unwrap_or_default();
        let criteria = Options(self.0.getattr("criteria")?).criteria()?;
        Ok(LabelJob {
            dimensions: Dimensions {
                cell: self.text("cell_dim")?,
                level: self.text("level_dim")?,
                time: self.text("time_dim")?,
            },
            fields: self.0.getattr("fields")?.extract()?,
            nests: self.0.getattr("nests")?.extract()?,
            field_storage: self.storage("field_storage")?,
            levels: self.range("levels")?,
            redo: self.range("redo")?,
            recheck: self.switch("recheck")?,
            steps: self.range("steps")?,
            input_complete: self.switch("input_complete")?,
            repeated_times: self.choice("repeated_times")?,
            ignore_uuid: self.switch("ignore_uuid")?,
            output_options: OutputOptions {
                overwrite: self.switch("overwrite")?,
                zarr_format: self.choice("zarr_format")?,
                codec: self.text("codec")?.as_deref().map(Codec::from_str).transpose()?,
                chunks: self.lengths("chunks")?,
                shards: self.lengths("shards")?,
                storage: self.storage("output_storage")?.unwrap_or_default(),
            },
            input_storage: self.storage("input_storage")?.unwrap_or_default(),
            grid_storage: self.storage("grid_storage")?,
            threads: self.number("threads")?,
            memory: self.memory()?,
            ..LabelJob::new(inputs, output, variable.trim(), criteria)
        })
    }

    pub fn plot_job(&self) -> PyResult<PlotJob> {
        Ok(PlotJob {
            labels: self.0.getattr("labels")?.extract()?,
            step: self.number("step")?.unwrap_or(0),
            level: self.number("level")?,
            component: self.number("component")?,
            steps: self.range("steps")?,
            tracks: self.0.getattr("tracks")?.extract()?,
            track: self.number("track")?,
            input_storage: self.storage("input_storage")?.unwrap_or_default(),
            grid_storage: self.storage("grid_storage")?,
            threads: self.number("threads")?,
            ..PlotJob::default()
        })
    }

    pub fn track_job(&self) -> PyResult<TrackJob> {
        let (labels, output): (PathBuf, PathBuf) =
            (self.0.getattr("labels")?.extract()?, self.0.getattr("output")?.extract()?);
        let speed = self.number("max_speed")?;
        let usual = speed.into_iter().fold(TrackJob::new(labels, output), TrackJob::with_max_speed);
        let span = |value: Bound<PyAny>| {
            parse_duration(&value.to_string()).ok_or_else(|| {
                wrong("max_gap", "a timedelta, or a time with its unit such as '3h'", &value)
            })
        };
        Ok(TrackJob {
            overlap: self.number("overlap")?.unwrap_or(usual.overlap),
            overlap_of: self.choice("overlap_of")?.unwrap_or_default(),
            bridge: self.number("bridge")?.unwrap_or(0),
            max_gap: self.given("max_gap")?.map(span).transpose()?,
            ids: !self.switch("no_ids")?,
            grid_storage: self.storage("grid_storage")?,
            overwrite: self.switch("overwrite")?,
            input_storage: self.storage("input_storage")?.unwrap_or_default(),
            output_storage: self.storage("output_storage")?.unwrap_or_default(),
            threads: self.number("threads")?,
            memory: self.memory()?,
            ..usual
        })
    }

    pub fn measure_job(&self) -> PyResult<MeasureJob> {
        let fields: Vec<Named> = self.0.getattr("fields")?.extract()?;
        let labels: PathBuf = self.0.getattr("labels")?.extract()?;
        let output: PathBuf = self.0.getattr("output")?.extract()?;
        let variable =
            |(name, inputs, nests): Named| Variable { nests, ..Variable::new(inputs, name.trim()) };
        Ok(MeasureJob {
            variables: fields.into_iter().map(variable).collect(),
            heights: self.0.getattr("heights")?.extract::<Option<_>>()?.map(variable),
            steps: self.range("steps")?,
            input_complete: self.switch("input_complete")?,
            repeated_times: self.choice("repeated_times")?,
            ignore_uuid: self.switch("ignore_uuid")?,
            overwrite: self.switch("overwrite")?,
            input_storage: self.storage("input_storage")?.unwrap_or_default(),
            field_storage: self.storage("field_storage")?,
            grid_storage: self.storage("grid_storage")?,
            output_storage: self.storage("output_storage")?.unwrap_or_default(),
            threads: self.number("threads")?,
            memory: self.memory()?,
            ..MeasureJob::new(labels, output)
        })
    }
}
