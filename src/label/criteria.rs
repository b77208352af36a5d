//! What makes an object.

use crate::cubulation::Connectivity;
use crate::error::{Result, require};

const MAX_SMOOTHING: usize = 1000;

/// How a value must compare with the threshold to be foreground.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Compare {
    /// Greater or equal.
    #[default]
    Ge,
    /// Greater.
    Gt,
    /// Less or equal.
    Le,
    /// Less.
    Lt,
}

/// What makes an object. NaN and missing values are background under every comparison.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Criteria {
    /// Compared in the precision of the field, so a float32 0.7 reaches a threshold of 0.7.
    pub threshold: f64,
    /// By default, values at or above the threshold are foreground.
    pub compare: Compare,
    /// By default, cells that share a vertex are connected.
    pub connectivity: Connectivity,
    /// Components with fewer cells are dropped.
    pub min_cells: u64,
    /// Components with a smaller footprint, in km², are dropped.
    pub min_area: Option<f64>,
    /// Whether each level is labelled on its own.
    pub per_level: bool,
    /// A condition on several variables, such as `qc + qi > 1e-5 and full(w) > 1`, in place of the
    /// threshold. It is `--where` in `docs/objects.md`.
    pub condition: Option<String>,
    /// Components are dropped unless this condition holds in at least one of their cells.
    pub core: Option<String>,
    /// The steps by which each level grows and then shrinks, which fills gaps.
    pub close: usize,
    /// The steps by which it then shrinks and grows, which removes what is thin.
    pub open: usize,
}

impl Criteria {
    /// The usual criteria for a threshold.
    #[must_use]
    pub fn new(threshold: f64) -> Self {
        Self {
            threshold,
            compare: Compare::default(),
            connectivity: Connectivity::default(),
            min_cells: 1,
            min_area: None,
            per_level: false,
            condition: None,
            core: None,
            close: 0,
            open: 0,
        }
    }

    /// The usual criteria for a condition.
    #[must_use]
    pub fn matching(condition: &str) -> Self {
        Self { condition: Some(condition.to_owned()), ..Self::new(0.0) }
    }

    pub(crate) fn smooths(&self) -> bool {
        self.close > 0 || self.open > 0
    }

    /// The bits that are kept of each cell until its level is labelled.
    pub(crate) fn marks_per_cell(&self) -> usize {
        1 + usize::from(self.smooths()) + usize::from(self.core.is_some())
    }

    pub(crate) fn validate(&self) -> Result<()> {
        require!(
            self.threshold.is_finite(),
            "the threshold must be a finite number, not {}",
            self.threshold
        );
        require!(
            self.close.max(self.open) <= MAX_SMOOTHING,
            "--close and --open take at most {MAX_SMOOTHING} steps"
        );
        let area = self.min_area.unwrap_or(0.0);
        require!(
            area.is_finite() && area >= 0.0,
            "--min-area must be a number of km2 from 0 up, not {area}"
        );
        Ok(())
    }
}
