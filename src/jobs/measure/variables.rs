//! Opens the variables that are summarised, and lines them up with the labels.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::MeasureJob;
use crate::control::Control;
use crate::error::{Result, invalid, require};
use crate::input::field::{
    Aligned, Datasets, FieldFile, OnNest, Order, Place, Reference, Taken, given_domains,
    promote_lone_time,
};
use crate::input::grid::domains_of;
use crate::output::labels::LabelStore;
use crate::store::Access;

/// A variable to summarise inside each component.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Variable {
    /// Zarr stores or NetCDF files. Several are joined in time order.
    pub inputs: Vec<PathBuf>,
    /// The variable's name, which starts the names of its columns. For one on half levels,
    /// `full(NAME)` is the mean of the two around each level.
    pub name: String,
    /// For labels on a nested grid: the `inputs` of each nest, in their order.
    pub nests: Vec<Vec<PathBuf>>,
}

impl Variable {
    /// The variable `name` in these inputs.
    pub fn new(inputs: impl IntoIterator<Item = impl Into<PathBuf>>, name: &str) -> Self {
        Self {
            inputs: inputs.into_iter().map(Into::into).collect(),
            name: name.to_owned(),
            nests: Vec::new(),
        }
    }
}

/// One for each variable and domain, with each variable's domains together.
pub(super) fn open(
    job: &MeasureJob,
    labels: &LabelStore,
    is_continued: bool,
    control: &Control,
) -> Result<Vec<Aligned>> {
    let access = Access::new(job.field_storage.as_ref().unwrap_or(&job.input_storage), control);
    let mut wanted: Vec<_> =
        job.variables.iter().map(|variable| (variable, Taken::of_name(&variable.name))).collect();
    if let Some(heights) = &job.heights {
        require!(
            labels.field.axes.vertical.is_some(),
            "the labels have no levels, so objects have no volume; drop --heights"
        );
        wanted
            .push((with_heights(job, heights, &access, control)?, (Taken::Heights, &heights.name)));
    }
    let (axes, mut all) = (&labels.field.axes, Vec::<Aligned>::new());
    let own_order = Order::Labels(&labels.field.files[0], &axes.dims[axes.cell]);
    for (variable, (taken, name)) in wanted {
        let mut reference = labels.reference(job.input_complete);
        for (number, inputs) in std::iter::once(&variable.inputs).chain(&variable.nests).enumerate()
        {
            let mut files = FieldFile::open_all(&access, inputs, name, control)?;
            if let Some(axis) = axes.time.filter(|_| is_continued) {
                promote_lone_time(&mut files, &axes.dims[axis])?;
            }
            let domains = given_domains(
                domains_of(labels.group(), axes.n_cells())?,
                variable.nests.len(),
                &files[0],
            )?;
            let place = Place { domains: &domains, number, ignores_uuid: job.ignore_uuid };
            let field =
                Aligned::open(files, taken, &labels.field, place, job.repeated_times, control)?;
            place.check_positions(&field, own_order)?;
            let on_nest = || OnNest {
                parent: &all[all.len() - number].field,
                level_shift: labels.level_shift(number),
            };
            let nest = (number > 0).then(on_nest);
            let aligned = Aligned::new(field, taken, &Reference { nest, ..reference }, control)?;
            // Labels in memory know their levels only by the parent's coordinate.
            if number == 0 && aligned.n_levels() == reference.input_levels {
                reference.first_level = reference.first_level.or(aligned.first_level());
            }
            let is_namesake =
                |other: &Aligned| (&other.name, other.taken) == (&aligned.name, taken);
            require!(
                number > 0 || !all.iter().any(is_namesake),
                "a variable is named twice, so its columns would be too; leave one out"
            );
            all.push(aligned);
        }
    }
    Ok(all)
}

/// The variable whose inputs have the heights.
fn with_heights<'a>(
    job: &'a MeasureJob,
    heights: &'a Variable,
    access: &Access,
    control: &Control,
) -> Result<&'a Variable> {
    if !heights.inputs.is_empty() {
        return Ok(heights);
    }
    let (name, mut seen) = (&heights.name, BTreeSet::new());
    let places: Vec<_> =
        job.variables.iter().filter(|variable| seen.insert(&variable.inputs)).collect();
    let datasets = Datasets::open(
        &places.iter().map(|one| (access, &one.inputs[..])).collect::<Vec<_>>(),
        control,
    )?;
    match datasets.holding(name)?[..] {
        [only] => Ok(places[only]),
        [] => Err(datasets
            .explain(invalid!("no field has the heights `{name}`; add their file with --field"))),
        _ => Err(invalid!(
            "several fields have the heights `{name}`; name the one that is meant again, just \
             before --heights"
        )),
    }
}
