/// What a run did.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The steps in the dataset.
    pub steps_total: u64,
    /// The steps that this run finished.
    pub steps_done: u64,
    /// The steps it was asked for that were finished before.
    pub steps_skipped: u64,
    /// The steps it was asked for that wait for their input.
    pub steps_pending: u64,
    /// The steps that were done before, and were read again because their input had changed.
    pub steps_reread: u64,
    /// The steps that were done before, and that this run did again. They count in `steps_done`.
    pub steps_redone: u64,
    /// The components in the steps that this run finished.
    pub components: u64,
    /// Of `track`: the tracks in all steps so far.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tracks: Option<u64>,
    /// Of `track`: the share of this run's objects that are linked to an earlier one, among those
    /// whose step follows another.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub share_linked: Option<f64>,
    /// Of `track`: in seconds, of the tracks that this run began or continued.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub median_duration: Option<f64>,
    /// The bytes of the field as read: compressed from Zarr, decoded from NetCDF.
    pub bytes_read: u64,
    /// The bytes of labels or table rows that were stored.
    pub bytes_written: u64,
    /// The time that the run took.
    pub seconds: f64,
    /// How much of it passed before the first chunk was decoded, if any was.
    pub seconds_before_decoding: Option<f64>,
    /// How much of it passed after the last chunk or part was encoded, if any was.
    pub seconds_after_encoding: Option<f64>,
    /// How the dimensions were read, in words.
    pub dimensions: String,
    /// What the user should know.
    pub warnings: Vec<String>,
}

/// Lists of steps are cut after this many ranges.
const MAX_RANGES: usize = 50;

/// Rising steps in the form that `--steps` takes, after a space and in brackets.
pub(super) fn ranges(steps: &[usize]) -> String {
    let mut ranges: Vec<_> = steps
        .chunk_by(|a, b| a + 1 == *b)
        .map(|run| format!("{}:{}", run[0], run[run.len() - 1] + 1))
        .collect();
    if ranges.len() > MAX_RANGES {
        ranges.splice(MAX_RANGES.., ["...".to_owned()]);
    }
    if ranges.is_empty() { String::new() } else { format!(" ({})", ranges.join(", ")) }
}
