//! Reads a parent and its nests as one grid.

use std::path::{Path, PathBuf};

use serde_json::json;

use super::centres::on_cells;
use super::file::{MeshFile, read_mesh, read_timeless};
use super::uuid::{parent_uuid_of, uuid_of};
use super::{CubulateOptions, DOMAINS, Grid};
use crate::control::WarningKind;
use crate::cubulation::Nesting;
use crate::error::{Error, Result, invalid, require};
use crate::input::cf::Coordinate;
use crate::mesh::{Domain, Domains, Geometry, Mesh, NONE, mix};
use crate::store::{Access, DType, Group};

pub(crate) const DOMAIN_COORDINATES: [&str; 2] = ["domain", "domain_cell"];
const PARENT_CELLS: &str = "parent_cell_index";

/// Those of a store with so many cells.
pub(crate) fn domains_of(group: &Group, n_cells: usize) -> Result<Domains> {
    let Some(text) = group.attrs.text(DOMAINS) else {
        return Ok(Domains::one(n_cells, uuid_of(&group.attrs)));
    };
    let domains = serde_json::from_str(text).ok().filter(|all: &Domains| all.are_sound(n_cells));
    domains.ok_or_else(|| {
        invalid!("the {DOMAINS} of {group} do not fit its cells; keep all cells, or make it again")
    })
}

/// The coordinates that say which cell of which domain each cell is.
pub(crate) fn domain_coordinates(domains: &Domains, dim: &str) -> [Coordinate; 2] {
    let all =
        || {
            domains.0.iter().zip(1..).flat_map(|(domain, number)| {
                (0..domain.cells as i32).map(move |cell| [number, cell])
            })
        };
    let long_names = ["domain, counted from 1", "cell in its domain, counted from 0"];
    [0, 1].map(|at| {
        let values: Vec<i32> = all().map(|both| both[at]).collect();
        let attrs = json!({"long_name": long_names[at]});
        on_cells(DOMAIN_COORDINATES[at], dim, &attrs, DType::I32, values)
    })
}

/// What ties a nest to its parent.
struct Descent {
    /// Counted from 1.
    cells: Vec<f64>,
    uuid: Option<String>,
}

/// Where older grids keep that: `NAME-grfinfo.nc` beside `NAME.nc`.
fn beside(location: &Path) -> Option<PathBuf> {
    let (stem, rest) = location.to_str()?.rsplit_once(".nc")?;
    (!rest.contains('/')).then(|| format!("{stem}-grfinfo.nc{rest}").into())
}

fn descent(nest: &Group, location: &Path, access: &Access) -> Result<Descent> {
    let cells_in = |group: &Group| {
        let Some(array) = group.find(PARENT_CELLS)? else { return Ok(None) };
        let cells = read_timeless(&array).map_err(|error| error.within(&array.place))?;
        let cells = cells.to_f64(array.dtype);
        // A grid that keeps them elsewhere may still have the array, unfilled.
        Ok::<_, Error>(Some(cells).filter(|cells| cells.iter().any(|&cell| cell > 0.0)))
    };
    let (mut cells, mut uuid) = (cells_in(nest)?, parent_uuid_of(&nest.attrs));
    if let Some(other) = beside(location).filter(|_| cells.is_none() || uuid.is_none()) {
        match access.open(&other).and_then(|store| Group::open(&store)) {
            Err(Error::NotFound(_)) => {}
            info => {
                let info = info?;
                let uuids = uuid_of(&info.attrs).zip(uuid_of(&nest.attrs));
                require!(
                    uuids.is_none_or(|(a, b)| a == b),
                    "{info} has another uuidOfHGrid than {nest}; put the one that belongs to it \
                     there"
                );
                cells = cells.map_or_else(|| cells_in(&info), |own| Ok(Some(own)))?;
                uuid = uuid.or(parent_uuid_of(&info.attrs));
            }
        }
    }
    let cells = cells.ok_or_else(|| {
        invalid!(
            "the nest {nest} has no {PARENT_CELLS}, nor has a -grfinfo file beside it; pass the \
             parent first, and then its nests' whole grid files"
        )
    })?;
    Ok(Descent { cells, uuid })
}

/// The domain that a nest refines.
fn parent_of(
    nest: usize,
    groups: &[Group],
    wanted: Option<&String>,
    options: &CubulateOptions,
) -> Result<usize> {
    let uuids: Vec<_> = groups.iter().map(|group| uuid_of(&group.attrs)).collect();
    let is_parent = |&at: &usize| at != nest && wanted.is_some() && uuids[at].as_ref() == wanted;
    if let Some(parent) = (0..groups.len()).find(is_parent) {
        return Ok(parent);
    }
    let (outermost, name) = (&groups[0], &groups[nest]);
    require!(
        uuids[nest].is_none() || parent_uuid_of(&outermost.attrs) != uuids[nest],
        "{outermost} is a nest of {name}; pass the parent first, and the nest with --nest"
    );
    if let Some((wanted, own)) = wanted.zip(uuids[0].as_ref()) {
        return Err(invalid!(
            "{name} is a nest of another parent: its uuidOfParHGrid is {wanted}, but {outermost} \
             has the uuidOfHGrid {own}, and no other nest has it; pass that parent too"
        ));
    }
    let warning =
        format!("no UUID ties the nest {name} to a parent, so it is taken to refine {outermost}");
    options.control.warn(WarningKind::Grid, warning);
    Ok(0)
}

/// What all domains know, one after the other.
fn append<T>(all: &mut Option<Vec<T>>, more: Option<Vec<T>>) {
    *all = all.take().zip(more).map(|(mut all, more)| {
        all.extend(more);
        all
    });
}

/// One mesh of all domains, which have no vertex in common. Fills in how many cells each has.
fn read_all(
    groups: &[Group],
    domains: &mut Domains,
    options: &CubulateOptions,
) -> Result<MeshFile> {
    let (mut corners, mut n_vertices) = (Vec::new(), 0);
    let mut all: Option<Geometry> = None;
    for (group, domain) in groups.iter().zip(&mut domains.0) {
        let MeshFile { mesh, geometry: mut own, .. } = read_mesh(group, options)?;
        corners.extend(
            mesh.corners.iter().map(|cell| cell.map(|vertex| vertex.saturating_add(n_vertices))),
        );
        domain.cells = mesh.n_cells();
        n_vertices = n_vertices.saturating_add(mesh.n_vertices() as u32);
        own.vertices.iter_mut().for_each(|vertices| vertices.truncate(mesh.n_vertices()));
        let Some(all) = &mut all else {
            all = Some(own);
            continue;
        };
        require!(
            own.vertices.is_none()
                || all.vertices.is_none()
                || own.surface.is_sphere() == all.surface.is_sphere(),
            "the nest {group} lies on a {}, and its parent on a {}; pass the parent that it was \
             made for",
            own.surface,
            all.surface
        );
        append(&mut all.vertices, own.vertices);
        append(&mut all.centres, own.centres);
        append(&mut all.areas, own.areas);
    }
    let geometry = all.unwrap_or(Geometry::UNKNOWN);
    Ok(MeshFile { mesh: Mesh::new(corners)?, geometry, name: None })
}

impl Grid {
    /// The grid in a file, with the nests of the options.
    pub(super) fn of_nested(outermost: &Group, options: &CubulateOptions) -> Result<Self> {
        require!(options.radius.is_none(), "--radius and --nest do not go together; drop one");
        let (access, mut groups) =
            (Access::new(&options.storage, &options.control), vec![outermost.clone()]);
        for nest in &options.nests {
            groups.push(Group::open(&access.open(nest)?)?);
        }
        let (mut domains, mut descents) = (Domains::one(0, uuid_of(&outermost.attrs)), Vec::new());
        for (location, nest) in options.nests.iter().zip(1..) {
            let descent = descent(&groups[nest], location, &access)?;
            let parent = 1 + parent_of(nest, &groups, descent.uuid.as_ref(), options)?;
            domains.0.push(Domain { cells: 0, uuid: uuid_of(&groups[nest].attrs), parent });
            descents.push(descent.cells);
        }
        let MeshFile { mesh, geometry, .. } = read_all(&groups, &mut domains, options)?;
        require!(
            domains.are_sound(mesh.n_cells()),
            "the nests name each other as their parents; pass the original grid files"
        );
        let mut parents = vec![NONE; domains.0[0].cells];
        for (indices, nest) in descents.into_iter().zip(1..) {
            let (name, cells) = (&groups[nest], domains.cells(domains.0[nest].parent - 1));
            require!(
                indices.len() == domains.0[nest].cells,
                "the {PARENT_CELLS} of {name} does not fit its cells; pass the original grid file"
            );
            for index in indices {
                require!(
                    index.fract() == 0.0 && (1.0..=cells.len() as f64).contains(&index),
                    "{name} has the {PARENT_CELLS} {index}, but its parent has the cells 1 to {}; \
                     pass the parent that it was made for",
                    cells.len()
                );
                parents.push((cells.start + index as usize - 1) as u32);
            }
        }
        let names: Vec<_> = groups.iter().map(Group::to_string).collect();
        let nesting = Nesting::new(&mesh, &geometry, &domains, &parents, &names)?;
        let fingerprint =
            parents.iter().fold(mesh.fingerprint(), |hash, &parent| mix(hash ^ u64::from(parent)));
        Ok(Self {
            uuid: domains.0[0].uuid.clone(),
            fingerprint: format!("{fingerprint:016x}"),
            nests: Some(domains),
            ..Self::of_mesh(mesh, geometry, Some(nesting), options)?
        })
    }
}
