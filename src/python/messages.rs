//! Errors and warnings as Python shows them: with its own classes, and keywords for flags.

use pyo3::exceptions::{
    PyFileNotFoundError, PyKeyboardInterrupt, PyMemoryError, PyOSError, PyRuntimeError,
    PyUserWarning, PyValueError,
};
use pyo3::prelude::*;

use crate::Error;
use crate::control::Warning;

pyo3::create_exception!(
    cubulus,
    CubulusWarning,
    PyUserWarning,
    "Something to know about a job that went on. Its `kind` says what about."
);

/// The flags that take no value.
const SWITCHES: [&str; 6] =
    ["ignore_uuid", "input_complete", "no_ids", "overwrite", "per_level", "recheck"];

/// The value that follows a flag as Python writes it, if the word is one.
fn literal(word: &str) -> Option<String> {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    match word.split_once(':') {
        Some((start, "")) if is_number(start) => Some(format!("({start}, None)")),
        Some((start, stop)) if is_number(start) && is_number(stop) => {
            Some(format!("({start}, {stop})"))
        }
        _ if is_number(word) || word == "NAME" => Some(word.to_owned()),
        _ => word.strip_suffix("MiB").is_some_and(is_number).then(|| format!("{word:?}")),
    }
}

/// A word without the punctuation after it.
fn bare(word: &str) -> &str {
    word.trim_end_matches([',', ';', '.', ')'])
}

/// Turns `--per-level` into `per_level=True`, and `--levels 2:9` into `levels=(2, 9)`. Commands in
/// backticks stay as they are.
fn in_python_words(message: &str) -> String {
    let (mut words, mut said, mut is_quoted) = (message.split(' ').peekable(), Vec::new(), false);
    while let Some(word) = words.next() {
        is_quoted ^= word.matches('`').count() % 2 == 1;
        let (flag, after) = word.split_at(bare(word).len());
        let Some(flag) = flag.strip_prefix("--").filter(|flag| !is_quoted && !flag.is_empty())
        else {
            said.push(word.to_owned());
            continue;
        };
        let keyword = flag.replace('-', "_");
        let value = words.peek().filter(|_| after.is_empty()).copied();
        let value = value.and_then(|next| Some(literal(bare(next))? + &next[bare(next).len()..]));
        said.push(match value {
            _ if SWITCHES.contains(&keyword.as_str()) => format!("{keyword}=True{after}"),
            Some(value) => {
                words.next();
                format!("{keyword}={value}")
            }
            None => keyword + after,
        });
    }
    said.join(" ")
}

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = in_python_words(&error.to_string());
        match error {
            Error::Invalid(_) => PyValueError::new_err(message),
            Error::NotFound(_) => PyFileNotFoundError::new_err(message),
            Error::Damaged { .. } | Error::Storage { .. } => PyOSError::new_err(message),
            Error::Memory { .. } => PyMemoryError::new_err(message),
            Error::Interrupted => PyKeyboardInterrupt::new_err(message),
            Error::Internal(_) => PyRuntimeError::new_err(message),
        }
    }
}

pub(super) fn warning_object<'py>(
    py: Python<'py>,
    warning: &Warning,
) -> PyResult<Bound<'py, PyAny>> {
    let object = py.get_type::<CubulusWarning>().call1((in_python_words(&warning.text),))?;
    object.setattr("kind", serde_json::json!(warning.kind).as_str())?;
    Ok(object)
}
