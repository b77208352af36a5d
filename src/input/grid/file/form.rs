//! Finds which arrays of a file hold a triangle mesh, in the conventions of each model.

use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid};
use crate::input::cf::bearing::{Frame, axis_of, frame_of, pairs_among};
use crate::input::cf::is_cell_dim;
use crate::store::{Attributes, Group, Header};

/// Along east, and along north.
pub(super) type Pair = [Header; 2];

type Names = &'static [[&'static str; 2]];

const VERTICES: Names = &[
    ["vlon", "vlat"],
    ["longitude_vertices", "latitude_vertices"],
    ["node_lon", "node_lat"],
    ["lonCell", "latCell"],
];
const CENTRES: Names =
    &[["clon", "clat"], ["lon_cell_centre", "lat_cell_centre"], ["lonVertex", "latVertex"]];
/// FESOM uses these for its vertices or its cells, and others for their cells.
const EITHER: Names = &[["lon", "lat"], ["grid_center_lon", "grid_center_lat"]];
const CORNERS: Names = &[
    ["clon_vertices", "clat_vertices"],
    ["clon_bnds", "clat_bnds"],
    ["clon_bounds", "clat_bounds"],
    ["lon_vertices", "lat_vertices"],
    ["lon_bnds", "lat_bnds"],
    ["grid_corner_lon", "grid_corner_lat"],
];
const PLANAR_VERTICES: Names =
    &[["cartesian_x_vertices", "cartesian_y_vertices"], ["xCell", "yCell"]];
const PLANAR_CENTRES: Names =
    &[["cell_circumcenter_cartesian_x", "cell_circumcenter_cartesian_y"], ["xVertex", "yVertex"]];

/// An array by which to know a kind of file, what that is, and what to pass if it will not do.
const KINDS: [(&str, &str, &str); 6] = [
    ("cellsOnVertex", "an MPAS mesh", MPAS_REMEDY),
    ("verticesOnCell", "an MPAS mesh", MPAS_REMEDY),
    ("xtime", "MPAS output", MPAS_REMEDY),
    ("triag_nodes", "a FESOM mesh for CDO", FESOM_REMEDY),
    ("node_node_links", "a FESOM mesh for CDO", FESOM_REMEDY),
    ("grid_corner_lon", "a SCRIP grid", "pass one of triangles, or the model's own grid file"),
];
const MPAS_REMEDY: &str =
    "its triangles are those around nVertices, so pass a mesh whose cellsOnVertex has no gaps";
const FESOM_REMEDY: &str = "pass one with triag_nodes, or fesom.mesh.diag.nc";

/// What says how the cells touch.
pub(super) enum Topology {
    Vertices(Header),
    /// The edges of each cell, and the vertices of each edge.
    Edges(Box<Pair>),
    Corners,
    Neighbours(Header),
}

#[derive(Clone, Default)]
pub(super) struct Dim {
    pub name: String,
    pub len: usize,
}

/// Coordinates that have corners.
struct Bounded {
    centres: Pair,
    corners: Pair,
}

pub(super) struct Form {
    pub topology: Topology,
    pub cells: Dim,
    pub vertices: Option<Pair>,
    pub centres: Option<Pair>,
    pub corners: Option<Pair>,
    pub areas: Option<Header>,
    /// The periods along each axis, if the file declares a plane.
    pub plane: Option<[Option<f64>; 2]>,
    /// Whether the arrays were found by the names of a model, whose units are known.
    pub is_native: bool,
    /// The name of this mesh, if the file has others.
    pub name: Option<String>,
}

/// The names by which a field points to its grid.
pub(crate) fn named_by(field: &Header) -> Vec<String> {
    let lists = ["mesh", "coordinates"].into_iter().filter_map(|name| field.attrs.text(name));
    lists.flat_map(str::split_whitespace).map(str::to_owned).collect()
}

pub(crate) fn positive(attrs: &Attributes, name: &str) -> Option<f64> {
    attrs.number(name).ok().flatten().filter(|value| value.is_finite() && *value > 0.0)
}

fn declared_plane(attrs: &Attributes) -> Option<[Option<f64>; 2]> {
    let [length, height] = ["domain_length", "domain_height"].map(|name| positive(attrs, name));
    let says = |name, word| attrs.text(name).is_some_and(|said| said.eq_ignore_ascii_case(word));
    // ICON numbers its geometries: sphere, torus, channel, plane.
    match positive(attrs, "grid_geometry").map(|code| code as u32) {
        Some(2) => Some([length, height]),
        Some(3) => Some([length, None]),
        Some(4) => Some([None, None]),
        _ => says("on_a_sphere", "no").then(|| {
            ["x_period", "y_period"]
                .map(|name| positive(attrs, name).filter(|_| says("is_periodic", "yes")))
        }),
    }
}

/// The dimensions of a grid's array. One that gained a time dimension on its way counts once.
pub(super) fn timeless(array: &Header) -> Vec<Dim> {
    let dims = array.dims.iter().zip(&array.shape).filter(|&(name, _)| name != "time");
    dims.map(|(name, &len)| Dim { name: name.clone(), len }).collect()
}

/// The dimension along which a table has its rows, where no convention says so.
pub(super) fn likely_rows(table: &Header, usual_width: usize) -> Dim {
    let likeness =
        |Dim { name, len }: &Dim| (is_cell_dim(name) || name == "edge", *len != usual_width, *len);
    timeless(table).into_iter().rev().max_by_key(likeness).unwrap_or_default()
}

/// Says what a file is beside what is wrong with it, where that helps.
pub(super) fn explained(group: &Group, error: Error) -> Error {
    let kind = KINDS.into_iter().find(|kind| group.header(kind.0).is_ok_and(|at| at.is_some()));
    match (kind, error) {
        (Some((_, kind, remedy)), Error::Invalid(cause)) => {
            invalid!("{cause}. The file is {kind}; {remedy}")
        }
        (_, error) => error,
    }
}

struct Search<'a> {
    group: &'a Group,
    /// Those that the field names come first.
    headers: Vec<Header>,
    wanted: &'a [String],
}

impl Search<'_> {
    fn header(&self, name: &str) -> Option<Header> {
        self.group.header(name).ok().flatten()
    }

    fn first_of(&self, names: &[&str]) -> Result<Option<Header>> {
        names.iter().find_map(|name| self.group.header(name).transpose()).transpose()
    }

    fn with_role(&self, role: &str) -> Option<Header> {
        self.headers.iter().find(|one| one.attrs.text("cf_role") == Some(role)).cloned()
    }

    fn named_pairs(&self, names: Names) -> impl Iterator<Item = Pair> {
        names.iter().filter_map(|[x, y]| Some([self.header(x)?, self.header(y)?]))
    }

    /// The best pair in a list of UGRID's, which may be in any order and hold more.
    fn listed_pair(&self, mesh: &Header, role: &str, frame: Option<Frame>) -> Option<Pair> {
        let names = mesh.attrs.text(role)?.split_whitespace();
        let listed: Vec<Header> = names.filter_map(|name| self.header(name)).collect();
        let is_fitting = |[x, _]: &Pair| frame.is_none_or(|frame| frame == frame_of(x));
        pairs_among(&listed).into_iter().find(is_fitting).or_else(|| {
            let [x, y] = listed.first_chunk()?.clone();
            let is_swapped =
                matches!((axis_of(&x), axis_of(&y)), (Some(1), None | Some(0)) | (None, Some(0)));
            Some(if is_swapped { [y, x] } else { [x, y] })
        })
    }

    fn ugrid_meshes(&self) -> Vec<&Header> {
        self.headers
            .iter()
            .filter(|one| one.attrs.text("face_node_connectivity").is_some())
            .collect()
    }

    /// The one that the field lies on.
    fn ugrid_mesh(&self, control: Option<&Control>) -> Option<&Header> {
        let meshes = self.ugrid_meshes();
        let is_used = |mesh: &&&Header| {
            self.headers.iter().any(|field| field.attrs.text("mesh") == Some(&mesh.name))
        };
        let used: Vec<_> = meshes.iter().filter(is_used).copied().collect();
        let wanted = meshes.first().copied().filter(|mesh| self.wanted.contains(&mesh.name));
        let mesh = wanted.or(used.first().or(meshes.first()).copied())?;
        if let Some(control) =
            control.filter(|_| wanted.is_none() && meshes.len() > 1 && used.len() != 1)
        {
            let warning = format!(
                "{} holds {} meshes, and `{}` is taken; for another, pass the file itself as the \
                 grid of a field that names it, or drop the other meshes",
                self.group,
                meshes.len(),
                mesh.name
            );
            control.warn(WarningKind::Grid, warning);
        }
        Some(mesh)
    }

    /// Triangles come first.
    fn bounded(&self) -> Vec<Bounded> {
        let bounds = |centres: &Header| {
            // The bounds of a lat-lon grid have two ends, not three corners.
            let are_corners = |bounds: &Header| {
                let others = timeless(bounds).into_iter().filter(|dim| dim.name != centres.dims[0]);
                matches!(others.collect::<Vec<_>>()[..], [Dim { len: 3.., .. }])
            };
            self.header(centres.attrs.text("bounds")?).filter(are_corners)
        };
        let mut centres = self.headers.clone();
        centres.extend(
            self.named_pairs(&CENTRES[..1])
                .flatten()
                .filter(|one| self.headers.iter().all(|other| other.name != one.name)),
        );
        centres.retain(|one| one.dims.len() == 1 && one.attrs.text("bounds").is_some());
        let with_bounds = |centres: Pair| {
            Some(Bounded { corners: [bounds(&centres[0])?, bounds(&centres[1])?], centres })
        };
        let mut found: Vec<_> = pairs_among(&centres).into_iter().filter_map(with_bounds).collect();
        found.sort_by_key(|Bounded { centres: [x, _], corners: [corners, _] }| {
            (!corners.shape.contains(&3), !self.wanted.contains(&x.name), x.name != "clon")
        });
        found
    }

    /// The table that says how cells touch, if there is one, and the dimension of its cells.
    fn table(&self, mesh: Option<&Header>) -> Result<Option<(Topology, Dim)>> {
        let stated = mesh.and_then(|mesh| mesh.attrs.text("face_node_connectivity"));
        let faces = match stated {
            Some(name) => self.group.header(name)?,
            None => self.with_role("face_node_connectivity"),
        };
        let native = || self.first_of(&["vertex_of_cell", "cellsOnVertex", "triag_nodes"]);
        let faces =
            faces.map_or_else(|| self.first_of(&["face_node_connectivity"]), |at| Ok(Some(at)))?;
        let is_wanted = mesh.is_some_and(|mesh| self.wanted.contains(&mesh.name));
        if let Some(table) = native()?.filter(|_| !is_wanted || faces.is_none()) {
            let cells = likely_rows(&table, 3);
            return Ok(Some((Topology::Vertices(table), cells)));
        }
        if let Some(table) = faces {
            let cells = face_dimension(&table, mesh);
            return Ok(Some((Topology::Vertices(table), cells)));
        }
        let edges = self.group.header("edge_of_cell")?.zip(self.group.header("edge_vertices")?);
        Ok(edges.map(|(sides, ends)| {
            let cells = likely_rows(&sides, 3);
            (Topology::Edges(Box::new([sides, ends])), cells)
        }))
    }
}

/// In UGRID it is the first, unless the mesh names it. Files that fail to are forgiven where the
/// first is too short to be the faces of so many corners.
fn face_dimension(table: &Header, mesh: Option<&Header>) -> Dim {
    let (dims, stated) = (timeless(table), mesh.and_then(|mesh| mesh.attrs.text("face_dimension")));
    let is_second = matches!(&dims[..], [first, second] if {
        let is_stated = |dim: &Dim| stated == Some(&dim.name);
        let is_likelier = first.len <= 8 && (second.len > 8 || is_cell_dim(&second.name));
        is_stated(second) || (!is_stated(first) && is_likelier)
    });
    dims.into_iter().nth(is_second.into()).unwrap_or_default()
}

impl Form {
    /// `wanted` are the names by which a field points to its grid. Doubts go to `control`.
    pub fn find(
        group: &Group,
        wanted: &[String],
        control: Option<&Control>,
    ) -> Result<Option<Self>> {
        let mut headers: Vec<_> =
            wanted.iter().filter_map(|name| group.header(name).ok()?).collect();
        headers.extend(
            group.catalogued_headers().into_iter().filter(|one| !wanted.contains(&one.name)),
        );
        let (search, plane) = (Search { group, headers, wanted }, declared_plane(&group.attrs));
        let mesh = search.ugrid_mesh(control);
        let mut name = mesh.filter(|_| search.ugrid_meshes().len() > 1).map(|at| at.name.clone());
        // Corners alone cannot show how a torus wraps around.
        let mut bounded = if plane.is_none() { search.bounded() } else { Vec::new() };
        let is_own = |Bounded { centres, corners }: &Bounded| {
            wanted.contains(&centres[0].name) && corners[0].shape.contains(&3)
        };
        let own_len =
            bounded.first().filter(|first| is_own(first)).map(|first| first.centres[0].shape[0]);
        let table = search.table(mesh)?;
        let has_others = table.is_some() || bounded.len() > 1;
        let table = table.filter(|(_, cells)| own_len.is_none_or(|len| len == cells.len));
        let fits = |x: &Header| table.as_ref().is_none_or(|(_, cells)| x.shape[0] == cells.len);
        bounded.retain(|one| fits(&one.centres[0]));
        let (centres, corners) =
            bounded.into_iter().next().map(|one| (one.centres, one.corners)).unzip();
        let corners = corners.or_else(|| {
            let are_corners = |[x, _]: &Pair| !x.shape.contains(&2) || x.shape.contains(&3);
            search.named_pairs(CORNERS).find(are_corners).filter(|_| plane.is_none())
        });
        let neighbours =
            || search.with_role("face_face_connectivity").or(search.header("neighbor_cell_index"));
        let (topology, cells) = match (table, &centres, &corners) {
            (Some(table), ..) => table,
            (_, Some([x, _]), _) => {
                name = has_others.then(|| x.name.clone());
                (Topology::Corners, Dim { name: x.dims[0].clone(), len: x.shape[0] })
            }
            (_, _, Some([x, _])) => (Topology::Corners, likely_rows(x, 3)),
            _ => match neighbours() {
                Some(table) => (Topology::Neighbours(table.clone()), likely_rows(&table, 3)),
                None => return Ok(None),
            },
        };

        let is_on_cells = |one: &Header| timeless(one).iter().all(|dim| dim.len == cells.len);
        let listed = |role, frame| mesh.and_then(|mesh| search.listed_pair(mesh, role, frame));
        let nodes = listed("node_coordinates", None);
        let faces = listed("face_coordinates", nodes.as_ref().map(|[x, _]| frame_of(x)));
        let is_native = nodes.is_none() && centres.as_ref().is_none_or(|[x, _]| x.name == "clon");
        let [of_vertices, of_centres] =
            if plane.is_some() { [PLANAR_VERTICES, PLANAR_CENTRES] } else { [VERTICES, CENTRES] };
        let either = || search.named_pairs(if plane.is_some() { &[] } else { EITHER });
        let vertices = nodes.or_else(|| search.named_pairs(of_vertices).next()).or_else(|| {
            let is_fesom = matches!(&topology, Topology::Vertices(at) if at.name == "triag_nodes");
            either().find(|[x, _]| is_fesom && !is_on_cells(x))
        });
        // In a file with several meshes, the usual names may be those of another.
        let is_ours = |one: &Header| name.is_none() || one.axis(&cells.name).is_some();
        let centres = (faces.or(centres))
            .or_else(|| search.named_pairs(of_centres).find(|[x, _]| is_ours(x)))
            .or_else(|| either().find(|[x, _]| x.dims == [cells.name.clone()]));
        let areas = search.header("cell_area").filter(|areas| {
            is_ours(areas)
                && (is_on_cells(areas)
                    || vertices.as_ref().is_none_or(|[x, _]| x.dims != areas.dims))
        });
        let vertices =
            vertices.filter(|_| matches!(topology, Topology::Vertices(_) | Topology::Edges(_)));
        Ok(Some(Self {
            topology,
            cells,
            vertices,
            centres,
            corners,
            areas,
            plane,
            is_native,
            name,
        }))
    }
}
