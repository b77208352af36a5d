//! Stores in memory, which jobs open by their location like any other, and the way back.

use std::path::PathBuf;

use bytes::Bytes;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use super::options::storage;
use crate::store::{Access, Loan, Store, Supply};
use crate::{Control, Error};

#[pyclass(module = "cubulus._engine")]
pub(super) struct Memory(Option<Loan>);

#[pymethods]
impl Memory {
    /// `supply` gives the bytes for a key, or `None`. Without it the store begins empty.
    #[new]
    fn new(name: String, supply: Option<Py<PyAny>>) -> Self {
        let supply = supply.map(|supply| -> Supply {
            Box::new(move |key| {
                let call = |py: Python| -> PyResult<Option<PyBackedBytes>> {
                    Ok(supply.call1(py, (key,))?.extract(py)?)
                };
                let supplied =
                    Python::attach(call).map_err(|cause| Error::storage("load", key, cause));
                Ok(supplied?.map(Bytes::from_owner))
            })
        });
        Self(Some(Loan::new(name, supply)))
    }

    #[getter]
    fn location(&self) -> Option<&str> {
        Some(&self.0.as_ref()?.location)
    }

    /// The collector cannot see a circle that leads through `supply`.
    fn close(&mut self) {
        self.0 = None;
    }
}

/// Lets Python read any store as the jobs do.
#[pyclass(frozen, module = "cubulus._engine")]
pub(super) struct Objects(Store);

#[pymethods]
impl Objects {
    #[new]
    fn new(location: PathBuf, options: Vec<(String, String)>) -> PyResult<Self> {
        Ok(Self(Access::new(&storage(options)?, &Control::default()).open(&location)?))
    }

    fn get(&self, py: Python, key: &str) -> PyResult<Option<Vec<u8>>> {
        Ok(py.detach(|| self.0.get(key))?.map(Vec::from))
    }

    /// The names directly in a folder.
    fn list(&self, py: Python, folder: &str) -> PyResult<Vec<String>> {
        Ok(py.detach(|| self.0.list(folder))?.unwrap_or_default())
    }
}
