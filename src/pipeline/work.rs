//! Selects the steps that a run has to do.

use std::ops::Range;

use crate::control::{Control, WarningKind};

#[derive(Default)]
pub(crate) struct Work {
    /// Those that are not done, rising.
    pub steps: Vec<usize>,
    /// Those that are done, and are to be read again, rising.
    pub again: Vec<usize>,
    /// The steps in the dataset.
    pub total: usize,
    /// Those that were asked for, and done before.
    pub skipped: usize,
    /// Those that were asked for, and wait for their input.
    pub pending: usize,
}

impl Work {
    /// The steps that were asked for and are not done. `asked` may reach past the last.
    pub fn select(
        asked: &Range<usize>,
        total: usize,
        is_done: impl Fn(usize) -> bool,
        control: &Control,
    ) -> Self {
        let asked = asked.start..asked.end.min(total);
        if asked.is_empty() {
            let warning = format!(
                "there is nothing to do from step {} on: the input has {total} steps",
                asked.start
            );
            control.warn(WarningKind::Pending, warning);
        }
        let steps: Vec<usize> = asked.clone().filter(|&step| !is_done(step)).collect();
        Self { total, skipped: asked.len() - steps.len(), pending: 0, steps, again: Vec::new() }
    }

    /// All that are to be read, rising.
    pub fn to_read(&self) -> Vec<usize> {
        let mut all = [&self.steps[..], &self.again].concat();
        all.sort_unstable();
        all
    }

    /// Leaves the steps whose input is not there for a later run.
    pub fn postpone_unless(&mut self, is_ready: impl Fn(usize) -> bool) {
        let before = self.steps.len();
        self.steps.retain(|&step| is_ready(step));
        self.again.retain(|&step| is_ready(step));
        self.pending += before - self.steps.len();
    }
}
