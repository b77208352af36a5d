//! Runs a job on behalf of Python.

use pyo3::prelude::*;

use super::messages::warning_object;
use crate::resources::Workers;
use crate::{Control, Result};

/// Runs a job without the GIL, lets Ctrl-C stop it, and passes on its warnings.
pub(super) fn attend<T: Send>(
    py: Python,
    threads: Option<usize>,
    job: impl FnOnce(&Control) -> Result<T> + Send,
) -> PyResult<T> {
    let (result, warnings) = attend_quietly(py, threads, job)?;
    warn(py, &warnings)?;
    Ok(result?)
}

pub(super) fn warn(py: Python, warnings: &[Bound<PyAny>]) -> PyResult<()> {
    for warning in warnings {
        py.import("warnings")?.call_method1("warn", (warning, py.None(), users_level(py)?))?;
    }
    Ok(())
}

/// The stack level of the innermost call from outside the package.
fn users_level(py: Python) -> PyResult<usize> {
    let (mut frame, mut level) = (py.import("sys")?.call_method0("_getframe")?, 1);
    while !frame.is_none() {
        let module = frame.getattr("f_globals")?.call_method1("get", ("__name__",))?;
        if !module.to_string().starts_with("cubulus.") {
            break;
        }
        (frame, level) = (frame.getattr("f_back")?, level + 1);
    }
    Ok(level)
}

/// [`attend`] that returns the warnings instead.
pub(super) fn attend_quietly<T: Send>(
    py: Python,
    threads: Option<usize>,
    job: impl FnOnce(&Control) -> Result<T> + Send,
) -> PyResult<(Result<T>, Vec<Bound<PyAny>>)> {
    let (control, mut interruption) = (Control::default(), None);
    let result = py.detach(|| {
        // A pool of its own, unlike rayon's global one, also works in a forked process.
        crate::control::supervise(
            || Workers::as_asked(threads)?.run(|| job(&control)),
            || {
                if let Err(signal) = {
                    #[expect(
                        clippy::redundant_closure_for_method_calls,
                        reason = "its lifetime must stay generic"
                    )]
                    Python::attach(|py| py.check_signals())
                } {
                    interruption = Some(signal);
                    control.stop();
                }
            },
        )
    });
    if let Some(signal) = interruption {
        return Err(signal);
    }
    let objects = control.typed_warnings().into_iter().map(|warning| warning_object(py, &warning));
    Ok((result, objects.collect::<PyResult<_>>()?))
}
