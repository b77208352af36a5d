//! The extension module behind the Python package.

#![allow(clippy::needless_pass_by_value, reason = "PyO3 hands arguments over by value")]

mod arrays;
mod attend;
mod grid;
mod jobs;
mod memory;
mod messages;
mod options;

use std::ffi::OsString;

use pyo3::prelude::*;

/// The console script.
#[pyfunction]
fn main(py: Python, words: Vec<OsString>) -> u8 {
    py.detach(|| crate::cli::main(words))
}

#[global_allocator]
static BUFFERS: crate::resources::Buffers = crate::resources::Buffers;

#[pymodule]
fn _engine(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("CubulusWarning", module.py().get_type::<messages::CubulusWarning>())?;
    module.add_class::<grid::PyGrid>()?;
    module.add_class::<memory::Memory>()?;
    module.add_class::<memory::Objects>()?;
    module.add_function(wrap_pyfunction!(arrays::examine, module)?)?;
    module.add_function(wrap_pyfunction!(arrays::is_independent, module)?)?;
    module.add_function(wrap_pyfunction!(arrays::label_arrays, module)?)?;
    module.add_function(wrap_pyfunction!(arrays::line_up, module)?)?;
    module.add_function(wrap_pyfunction!(arrays::seconds_of, module)?)?;
    module.add_function(wrap_pyfunction!(jobs::check_tracks, module)?)?;
    module.add_function(wrap_pyfunction!(jobs::plot, module)?)?;
    module.add_function(wrap_pyfunction!(jobs::save_picture, module)?)?;
    module.add_function(wrap_pyfunction!(jobs::run, module)?)?;
    module.add_function(wrap_pyfunction!(jobs::work, module)?)?;
    module.add_function(wrap_pyfunction!(jobs::table_parts, module)?)?;
    module.add_function(wrap_pyfunction!(main, module)?)
}
