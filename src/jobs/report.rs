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
    /// The components in the steps that this run finished.
    pub components: u64,
    /// The bytes of the field as read: compressed from Zarr, decoded from NetCDF.
    pub bytes_read: u64,
    /// The bytes of labels or table rows that were stored.
    pub bytes_written: u64,
    /// The time that the run took.
    pub seconds: f64,
    /// How the dimensions were read, in words.
    pub dimensions: String,
    /// What the user should know.
    pub warnings: Vec<String>,
}
