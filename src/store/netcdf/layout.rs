//! What a file's header says, in a form that tells growth from any other change.

use std::hash::{Hash, Hasher};

use netcdf_reader::{NcAttribute, NcDimension, NcGroup};
use rustc_hash::FxHasher;

const VARIABLE_BYTES: usize = 900;
const ATTRIBUTE_BYTES: usize = 300;

#[derive(Clone, PartialEq)]
pub(super) struct Layout {
    /// A hash of everything but `records`.
    fixed: u64,
    /// The lengths of each variable's unlimited dimensions.
    records: Vec<u64>,
    /// About what one copy of the parsed header takes.
    pub parsed_bytes: usize,
}

/// The unlimited dimensions of all variables, always in the same order.
fn unlimited(group: &mut NcGroup) -> Vec<&mut NcDimension> {
    let own = group.variables.iter_mut().flat_map(|variable| &mut variable.dimensions);
    own.filter(|dim| dim.is_unlimited).chain(group.groups.iter_mut().flat_map(unlimited)).collect()
}

/// Also returns about what the group takes in memory.
fn hash(group: &NcGroup, is_classic: bool, state: &mut FxHasher) -> usize {
    let mut bytes = VARIABLE_BYTES * group.variables.len();
    let mut text = |attributes: &[NcAttribute]| {
        // As text, NaN equals itself.
        let text = format!("{attributes:?}");
        bytes += text.len() + ATTRIBUTE_BYTES * attributes.len();
        text
    };
    (&group.name, text(&group.attributes)).hash(state);
    for variable in &group.variables {
        (&variable.name, format!("{:?}", variable.dtype), text(&variable.attributes)).hash(state);
        is_classic.then_some(variable.data_offset).hash(state);
        for dim in &variable.dimensions {
            (&dim.name, (!dim.is_unlimited).then_some(dim.size)).hash(state);
        }
    }
    bytes + group.groups.iter().map(|child| hash(child, is_classic, state)).sum::<usize>()
}

impl Layout {
    pub fn of(root: &mut NcGroup, is_classic: bool) -> Self {
        let mut state = FxHasher::default();
        let parsed_bytes = hash(root, is_classic, &mut state);
        let records = unlimited(root).iter().map(|dim| dim.size).collect();
        Self { fixed: state.finish(), records, parsed_bytes }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.records[..])
    }

    /// Whether the two differ at most by more records in this one.
    pub fn extends(&self, old: &Self) -> bool {
        self.fixed == old.fixed
            && self.records.iter().zip(&old.records).all(|(new, old)| new >= old)
    }

    /// Hides the records that have been added since.
    pub fn impose(&self, root: &mut NcGroup) {
        for (dim, &size) in unlimited(root).into_iter().zip(&self.records) {
            dim.size = size;
        }
    }
}
