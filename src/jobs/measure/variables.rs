//! Opens the variables that are summarised, and lines them up with the labels.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::path::PathBuf;

use super::MeasureJob;
use crate::control::Control;
use crate::error::{Result, invalid, require};
use crate::input::field::{
    Aligned, Datasets, Extent, FieldFile, OnNest, Order, Place, Reference, Taken, given_domains,
    promote_lone_time,
};
use crate::input::grid::domains_of;
use crate::output::labels::LabelStore;
use crate::store::{Access, Group};

/// A variable to summarise inside each component.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Variable {
    /// Zarr stores, NetCDF files, or GRIB2 files and folders of them. Several are joined in time
    /// order.
    pub inputs: Vec<PathBuf>,
    /// The variable's name, which starts the names of its columns. For one on half levels,
    /// `full(NAME)` is the mean of the two around each level. `rate(NAME)` is its change in an
    /// hour.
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

/// The inputs that have been opened, which variables mostly share.
struct Opened<'a> {
    access: Access,
    roots: BTreeMap<&'a [PathBuf], Vec<Group>>,
    control: &'a Control,
}

impl<'a> Opened<'a> {
    fn roots(&mut self, inputs: &'a [PathBuf]) -> Result<&[Group]> {
        Ok(match self.roots.entry(inputs) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(Group::open_all(&self.access, inputs, self.control)?),
        })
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
    let mut opened = Opened { access, roots: BTreeMap::new(), control };
    let mut wanted: Vec<_> =
        job.variables.iter().map(|variable| (variable, Taken::of_name(&variable.name))).collect();
    if let Some(heights) = &job.heights {
        require!(
            labels.field.axes.vertical.is_some(),
            "the labels have no levels, so objects have no volume; drop --heights"
        );
        wanted.push((
            with_heights(job, heights, &mut opened)?,
            (Taken::Heights, false, &heights.name),
        ));
    }
    let (axes, mut all) = (&labels.field.axes, Vec::<Aligned>::new());
    let own_order = Order::Labels(&labels.field.files[0], &axes.dims[axes.cell]);
    for (variable, (taken, is_rate, name)) in wanted {
        let mut reference = labels.reference(job.input_complete);
        for (number, inputs) in std::iter::once(&variable.inputs).chain(&variable.nests).enumerate()
        {
            let mut files = FieldFile::open_all(opened.roots(inputs)?, name, control)?;
            if files[0].array.is_in_pieces() {
                let of_labels = Extent::of(&labels.field.files[0], Taken::AsIs)?;
                files[0]
                    .expect(taken, Vec::from_iter((number == 0).then_some(of_labels)).as_slice())?;
            }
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
            let mut aligned =
                Aligned::new(field, taken, &Reference { nest, ..reference }, control)?;
            if is_rate {
                aligned.look_back(&labels.field)?;
                require!(
                    aligned.earlier.is_some(),
                    "`rate` needs a variable with times, and `{name}` has none; pass several times \
                     of it, with their dates"
                );
                aligned.name = format!("rate({})", aligned.name);
            }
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
    opened: &mut Opened<'a>,
) -> Result<&'a Variable> {
    if !heights.inputs.is_empty() {
        return Ok(heights);
    }
    let (name, mut places) = (&heights.name, Vec::<&Variable>::new());
    for variable in job.variables.iter().filter(|variable| !variable.inputs.is_empty()) {
        places.extend(places.iter().all(|one| one.inputs != variable.inputs).then_some(variable));
    }
    let roots = places.iter().map(|one| opened.roots(&one.inputs).map(<[_]>::to_vec));
    let datasets = Datasets(roots.collect::<Result<_>>()?);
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
