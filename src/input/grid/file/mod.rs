//! Reads a grid file into a mesh and its geometry.

mod doubts;
mod form;
mod positions;
mod scale;
mod topology;

use rayon::prelude::*;

pub(crate) use self::form::named_by;
pub(super) use self::form::positive;
use self::form::{Form, Topology, explained, likely_rows};
use self::scale::{Scaling, Stored};
pub(super) use self::topology::read_timeless;
use self::topology::{Table, from_neighbours};
use super::CubulateOptions;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid};
use crate::mesh::{Geometry, MAX_CELLS, Mesh, Point, weld};
use crate::store::{Group, Header};

pub(super) fn has_mesh(group: &Group, wanted: &[String]) -> Result<bool> {
    Ok(Form::find(group, wanted, None)?.is_some())
}

/// Adds to a complaint about a file what the file is, if that is known.
pub(crate) fn no_grid(group: &Group, complaint: &str) -> Error {
    explained(group, invalid!("{group} holds no grid{complaint}"))
}

/// Labelling needs no geometry, so a part of it that makes no sense is only left out.
fn if_usable<T>(
    read: Result<Option<Vec<T>>>,
    what: &str,
    is_sound: impl Fn(&[T]) -> bool,
    control: &Control,
) -> Result<Option<Vec<T>>> {
    let cause = match read {
        Ok(Some(values)) if !is_sound(&values) => "they are incomplete".to_owned(),
        Err(Error::Invalid(cause)) => cause,
        other => return other,
    };
    control.warn(WarningKind::Grid, format!("the grid's {what} are ignored: {cause}"));
    Ok(None)
}

fn all_finite(values: &[f64]) -> bool {
    values
        .par_chunks(1 << 16)
        .all(|values| values.iter().fold(true, |all, value| all & value.is_finite()))
}

fn are_finite(points: &[Point]) -> bool {
    all_finite(points.as_flattened())
}

pub(super) struct MeshFile {
    pub mesh: Mesh,
    pub geometry: Geometry,
    /// Of the mesh, if the file has several.
    pub name: Option<String>,
}

/// What a file says, before it is known which cells are neighbours.
pub(super) struct Triangles {
    /// The vertices of each cell.
    pub corners: Vec<[u32; 3]>,
    pub geometry: Geometry,
    form: Form,
}

impl Triangles {
    /// Of the geometry, only the vertices need to be left.
    pub fn connect(self, control: &Control) -> Result<MeshFile> {
        let Self { corners, geometry, form } = self;
        let mesh = Mesh::new(corners)?;
        doubts::of_mesh(&form.topology, &mesh, &geometry, control);
        Ok(MeshFile { mesh, geometry, name: form.name })
    }
}

pub(super) fn read_mesh(group: &Group, options: &CubulateOptions) -> Result<MeshFile> {
    read_triangles(group, options)?.connect(&options.control)
}

pub(super) fn read_triangles(group: &Group, options: &CubulateOptions) -> Result<Triangles> {
    let control = &options.control;
    let form = Form::find(group, &options.wanted, Some(control))?.ok_or_else(|| {
        no_grid(
            group,
            ": it needs vertex_of_cell, edge_of_cell with edge_vertices, UGRID's \
             face_node_connectivity, coordinates with bounds, or neighbor_cell_index; pass the \
             model's grid file",
        )
    })?;
    // Reading refuses a table beyond the limit, for which no memory is the remedy.
    let n_cells = Some(form.cells.len).filter(|&len| len <= MAX_CELLS).unwrap_or(0);
    let is_welded = matches!(form.topology, Topology::Corners);
    control.ledger.spare_after(n_cells * if is_welded { 200 } else { 120 })?;
    let reader = Reader { group, form: &form, control };
    let read = if is_welded { reader.welded() } else { reader.tabled() };
    let (corners, mut geometry) = read.map_err(|error| explained(group, error))?;
    control.check()?;
    if let Some(vertices) = &geometry.vertices {
        geometry.surface = positions::with_shear(geometry.surface, &corners, vertices);
    }
    if let Some((areas, header)) = geometry.areas.as_mut().zip(form.areas.as_ref()) {
        positions::to_square_metres(areas, header, geometry.surface);
    }
    geometry.centres.take_if(|centres| centres.is_empty());
    doubts::of_centres(&corners, &mut geometry, control);
    geometry.complete(&corners);
    Ok(Triangles { corners, geometry, form })
}

struct Reader<'a> {
    group: &'a Group,
    form: &'a Form,
    control: &'a Control,
}

impl Reader<'_> {
    /// What is known of each cell, as it is stored.
    fn of_cells(&self) -> Result<Geometry> {
        let Self { group, form, control } = *self;
        let are_centres = |points: &[Point]| points.len() == form.cells.len && are_finite(points);
        let are_areas = |areas: &[f64]| areas.len() == form.cells.len && all_finite(areas);
        let centres = positions::points(group, form.centres.as_ref());
        let areas = positions::areas(group, form.areas.as_ref());
        Ok(Geometry {
            centres: if_usable(centres, "cell centres", are_centres, control)?,
            areas: if_usable(areas, "cell areas", are_areas, control)?,
            ..Geometry::UNKNOWN
        })
    }

    fn corners(&self) -> Result<Option<Vec<Point>>> {
        positions::corners(self.group, self.form.corners.as_ref(), &self.form.cells.name)
    }

    /// Brings the vertices or corners, and the centres, to the units of their surface.
    fn scale(&self, outline: Option<Stored>, geometry: &mut Geometry) {
        let Self { group, form, control } = *self;
        let centres = Stored::of(geometry.centres.as_mut(), form.centres.as_ref());
        geometry.surface = Scaling { form, attrs: &group.attrs, control }.apply(outline, centres);
    }

    fn welded(&self) -> Result<(Vec<[u32; 3]>, Geometry)> {
        let within = |error: Error| error.within(self.group);
        let (mut corners, mut geometry) = (self.corners().map_err(within)?, self.of_cells()?);
        self.scale(Stored::of(corners.as_mut(), self.form.corners.as_ref()), &mut geometry);
        let welded = weld(corners.unwrap_or_default().as_chunks().0, geometry.surface);
        let welded = welded.map_err(within)?;
        geometry.vertices = Some(welded.positions);
        self.control.check()?;
        Mesh::count_vertices(&welded.cells).map_err(within)?;
        Ok((welded.cells, geometry))
    }

    fn tabled(&self) -> Result<(Vec<[u32; 3]>, Geometry)> {
        let Self { group, form, control } = *self;
        let vertices = positions::points(group, form.vertices.as_ref());
        let mut vertices = if_usable(vertices, "vertex positions", are_finite, control)?;
        let cells = self.cells(vertices.as_deref())?;
        control.check()?;
        let n_vertices = Mesh::count_vertices(&cells).map_err(|error| error.within(group))?;
        let mut geometry = self.of_cells()?;
        if vertices.is_some() {
            self.scale(Stored::of(vertices.as_mut(), form.vertices.as_ref()), &mut geometry);
        } else {
            let mut corners = if_usable(self.corners(), "corner positions", are_finite, control)?;
            self.scale(Stored::of(corners.as_mut(), form.corners.as_ref()), &mut geometry);
            vertices = corners.and_then(|corners| {
                positions::vertices_from_corners(&corners, &cells, n_vertices, geometry.surface)
            });
        }
        geometry.vertices = vertices;
        Ok((cells, geometry))
    }

    /// The vertices of each cell.
    fn cells(&self, vertices: Option<&[Point]>) -> Result<Vec<[u32; 3]>> {
        let dim = &self.form.cells.name;
        let open = |table: &Header| self.group.array(&table.name);
        match &self.form.topology {
            Topology::Vertices(table) => {
                let table = open(table)?;
                let cells = Table::read(&table, dim).and_then(|read| read.into_vertices(vertices));
                cells.map_err(|error| error.within(&table.place))
            }
            Topology::Edges(tables) => {
                let (sides, ends) = (open(&tables[0])?, open(&tables[1])?);
                let edges = Table::read(&ends, &likely_rows(&ends, 2).name);
                let edges = edges.and_then(|read| read.into_vertices(vertices));
                let edges = edges.map_err(|error| error.within(&ends.place))?;
                let cells = Table::read(&sides, dim).and_then(|read| read.through_edges(&edges));
                cells.map_err(|error| error.within(&sides.place))
            }
            Topology::Neighbours(table) => {
                let table = open(table)?;
                from_neighbours(&table, dim).map_err(|error| error.within(&table.place))
            }
            Topology::Corners => Err(Error::Internal("corners are no table".to_owned())),
        }
    }
}
