//! The public jobs, each a short composition of the rooms below.

mod cubulate;
mod in_memory;
pub(crate) mod info;
mod label;
mod measure;
mod plot;
mod report;
mod roles;
mod run;
mod tasks;
mod track;

pub(crate) use cubulate::cubulate_into;
pub use cubulate::{Cubulation, GridSource};
pub(crate) use in_memory::InMemory;
pub use in_memory::{Element, Labels, Values, label, label_where};
pub use label::LabelJob;
pub use measure::{MeasureJob, Variable};
pub use plot::PlotJob;
#[cfg(feature = "python")]
pub(crate) use plot::save_picture;
pub use report::Report;
#[cfg(feature = "python")]
pub(crate) use tasks::{Cluster, Ran, Reply, Role, from_json, to_json};
pub use track::TrackJob;
pub(crate) use track::parse_duration;
