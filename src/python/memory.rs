//! Stores in memory, which jobs open by their location like any other.

use bytes::Bytes;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::Error;
use crate::store::{Loan, Supply};

#[pyclass(module = "cubulus._engine")]
pub(super) struct Memory(Option<Loan>);

#[pymethods]
impl Memory {
    /// `supply` gives the bytes for a key, or `None`. Without it the store begins empty.
    #[new]
    fn new(name: String, supply: Option<Py<PyAny>>) -> Self {
        let supply = supply.map(|supply| -> Supply {
            Box::new(move |key| {
                let call = |py: Python| {
                    supply
                        .call1(py, (key,))?
                        .extract::<Option<PyBackedBytes>>(py)
                        .map_err(PyErr::from)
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
