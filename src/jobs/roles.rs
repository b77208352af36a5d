//! Says what each variable of a dataset would be read as.

use std::collections::BTreeSet;

use crate::control::Control;
use crate::error::Result;
use crate::input::cf::{Dimensions, Series, is_cell_dim, is_independent, is_vertical};
use crate::input::field::{Field, FieldFile};
use crate::store::{Attributes, Group, Header};

/// Without a grid: the axis that is named as that of cells, or else the longest of the dataset.
fn cell_axis(header: &Header, longest: usize) -> Option<usize> {
    let is_likely = |&axis: &usize| {
        let (dim, blank) = (&header.dims[axis], Attributes::default());
        header.shape[axis] == longest && !is_independent(dim, &blank) && !is_vertical(dim, &blank)
    };
    header.dims.iter().position(|dim| is_cell_dim(dim)).or((0..header.dims.len()).find(is_likely))
}

fn roles(root: &Group, name: &str, n_cells: usize, control: &Control) -> Result<Option<String>> {
    let files = vec![FieldFile::open(root, name, control)?];
    let axes = files[0].axes(&Dimensions::default(), true, n_cells)?;
    if axes.time.or(axes.vertical).is_none() {
        return Ok(None);
    }
    let field = Field::new(files, &Dimensions::default(), false, n_cells, None, control)?;
    Ok(Some(Series::of(field.dating()?, &field.axes).roles()))
}

/// A line for each set of variables with times or levels that are read alike.
pub(super) fn of_dataset(root: &Group, names: &[String], control: &Control) -> Vec<String> {
    let headers: Vec<_> =
        names.iter().filter_map(|name| Some((name, root.header(name).ok()??))).collect();
    let has_no_role = |dim: &str| !is_independent(dim, &Attributes::default());
    let sizes = headers.iter().flat_map(|(_, header)| header.dims.iter().zip(&header.shape));
    let longest = sizes.filter(|size| has_no_role(size.0)).map(|size| *size.1).max().unwrap_or(0);
    let (mut lines, mut seen) = (Vec::new(), BTreeSet::new());
    for (name, header) in &headers {
        let Some(axis) = cell_axis(header, longest).filter(|_| seen.insert(&header.dims)) else {
            continue;
        };
        let text = match roles(root, name, header.shape[axis], control) {
            Ok(Some(text)) => text,
            Err(error) if error.to_string().contains("--level-dim") => error.to_string(),
            _ => continue,
        };
        let alike = headers.iter().filter(|other| other.1.dims == header.dims);
        let alike: Vec<_> = alike.map(|other| other.0.as_str()).collect();
        lines.extend([format!("roles in {}:", alike.join(", ")), format!("  {text}")]);
    }
    lines
}
