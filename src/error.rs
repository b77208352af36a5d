use std::any::Any;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::text::escaped;

/// The result of anything in Cubulus that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a job was refused or did not finish. Its text names the cause and the remedy, and shows
/// control characters from data as escapes such as `\u001b`.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The options or the input are wrong, ambiguous or unsupported.
    #[error("{0}")]
    Invalid(String),
    /// A file or store that the job names does not exist.
    #[error("{} does not exist; check the path", escaped(.0))]
    NotFound(String),
    /// Stored bytes could not be decoded.
    #[error(
        "{} is damaged or cut short ({}); restore it or write it again",
        escaped(.object), escaped(.cause)
    )]
    #[non_exhaustive]
    Damaged {
        /// The chunk or file.
        object: String,
        /// What the decoder said.
        cause: String,
    },
    /// The file system or the object store failed.
    #[error("cannot {action} {}: {}", escaped(.object), escaped(.cause))]
    #[non_exhaustive]
    Storage {
        /// What was tried, such as `read`.
        action: &'static str,
        /// The file or object.
        object: String,
        /// What the system said.
        cause: String,
    },
    /// The job does not fit in its memory budget.
    #[error(
        "this job needs {} MiB of memory but may use {} MiB; pass --memory {0}MiB or more, or \
         work on fewer levels, with smaller chunks or with a stored cubulation{}",
        .needed.div_ceil(1 << 20), .allowed >> 20,
        if *.is_midway { "; finished steps are kept" } else { "" }
    )]
    #[non_exhaustive]
    Memory {
        /// The least budget that would do, in bytes.
        needed: u64,
        /// The budget, in bytes.
        allowed: u64,
        /// Whether the values showed it, after the run had begun. `needed` is then an estimate.
        is_midway: bool,
    },
    /// The job was asked to stop.
    #[error("interrupted; finished steps are kept, and the same command carries on from them")]
    Interrupted,
    /// A fault in Cubulus itself.
    #[error("internal error, please report it: {}", escaped(.0))]
    Internal(String),
}

impl Error {
    pub(crate) fn damaged(object: impl Display, cause: impl Display) -> Self {
        Self::Damaged { object: object.to_string(), cause: cause.to_string() }
    }

    pub(crate) fn storage(action: &'static str, object: impl Display, cause: impl Display) -> Self {
        Self::Storage { action, object: object.to_string(), cause: cause.to_string() }
    }

    /// Says where a complaint about the input applies.
    pub(crate) fn within(self, place: impl Display) -> Self {
        match self {
            Self::Invalid(message) => Self::Invalid(format!("{}: {message}", escaped(place))),
            other => other,
        }
    }

    /// Adds a line to a complaint about the input. No other way leads to one, so data has none.
    pub(crate) fn with_line(self, line: impl Display) -> Self {
        match self {
            Self::Invalid(message) => Self::Invalid(format!("{message}\n{}", escaped(line))),
            other => other,
        }
    }
}

/// Builds an [`Error::Invalid`] of one line like `format!`.
macro_rules! invalid {
    ($($words:tt)*) => {
        $crate::error::Error::Invalid($crate::text::escaped(format_args!($($words)*)))
    };
}

/// Returns an [`Error::Invalid`] unless the condition holds.
macro_rules! require {
    ($condition:expr, $($words:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::error::invalid!($($words)*));
        }
    };
}

pub(crate) use {invalid, require};

/// Runs `work`, turning a panic into the error that `blame` makes of its message.
pub(crate) fn catching<T>(
    blame: impl FnOnce(String) -> Error,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| Err(blame(message_of(&*panic))))
}

fn message_of(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    text.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("unknown cause").to_owned()
}
