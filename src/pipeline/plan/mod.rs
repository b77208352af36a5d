//! Shares the memory budget among the stages.

mod sizes;
#[cfg(test)]
mod tests;

pub(crate) use self::sizes::Demands;
use self::sizes::Sizes;
use super::source::Source;
use crate::control::{Control, WarningKind};
use crate::error::Result;

/// Requests in flight to a bucket: at 50 ms each, 1,280 a second.
const REQUESTS: usize = 64;
/// Values that keep a thread busy long enough for the pause between steps not to matter.
const VALUES_PER_THREAD: usize = 8 << 20;
/// Finishing a step takes no more than one part in so many of its time.
const FINISHING_SHARE: usize = 16;
const WAITING_BYTES: usize = 16 << 20;

/// How much of each kind may be in flight.
pub(super) struct Plan {
    /// Steps that are read together, because they share chunks of the first source.
    pub batch: usize,
    pub steps: usize,
    /// Whether the other steps keep all threads busy while one thread finishes a step.
    pub hides_finishing: bool,
    pub tasks: usize,
    pub tiles_per_task: usize,
    /// Chunks fetched ahead of the tasks. Local files are read by the tasks themselves.
    pub read_ahead: usize,
    /// Objects between encoding and storage.
    pub objects: usize,
    /// Bytes for small objects that wait to be stored together.
    pub waiting_bytes: usize,
    /// Bytes for the chunks of other sources that later steps need too.
    pub kept_bytes: usize,
    /// Whether tiles go through all rows of some cells first, rather than all cells of some rows.
    pub by_columns: bool,
    pub ordered_strips: Option<usize>,
    /// For what is fixed, and for all input chunks.
    pub reserved_bytes: usize,
    pub least_bytes: usize,
}

impl Plan {
    /// Whether nothing could be done without.
    pub fn is_least(&self) -> bool {
        [self.steps, self.tasks, self.objects, self.read_ahead.max(1)] == [1; 4]
            && self.kept_bytes == 0
    }

    /// Each `retry` keeps a quarter as much in flight, for values that take more than usual.
    pub fn new(
        sources: &[Source],
        demands: Demands,
        threads: usize,
        retry: u32,
        control: &Control,
    ) -> Result<Self> {
        let sizes = Sizes::of(sources, demands, control.ledger.spare_after(0)?);
        let spare = control.ledger.spare_after(sizes.least())?;
        let plan = Self::share(&sizes, threads, Spare { bytes: spare, retry });
        let (sharing, batch) = (sizes.steps_in_chunk, plan.batch);
        if batch < sharing {
            let lacking = sizes.whole_batch().saturating_mul(sources.len().min(2)) << (2 * retry);
            let warning = format!(
                "each input chunk holds {sharing} steps but only {batch} fit in memory, so it is \
                 decoded {} times; --memory {}MiB would avoid that",
                sharing.div_ceil(batch),
                control.ledger.budget_for(sizes.least().saturating_add(lacking)).div_ceil(1 << 20)
            );
            control.warn(WarningKind::Memory, warning);
        }
        if retry == 0 && 2 * plan.tasks < threads {
            let enough = control.ledger.budget_for(sizes.least() + 2 * threads * sizes.task());
            let warning = format!(
                "the memory holds the chunks for only {} of {threads} threads; --memory {}MiB \
                 would keep all of them busy",
                plan.tasks,
                enough.div_ceil(1 << 20)
            );
            control.warn(WarningKind::Memory, warning);
        }
        Ok(plan)
    }

    /// The stages take their turns at the spare bytes.
    fn share(sizes: &Sizes, threads: usize, mut spare: Spare) -> Self {
        let (demands, requests) = (sizes.demands, REQUESTS.max(2 * threads));
        let kept_bytes = if sizes.shares_chunks { spare.keep() } else { 0 };
        // Decoding a chunk only once comes first if it can be had, and else last.
        let batch = |spare: &mut Spare| spare.grant(sizes.steps_in_chunk, sizes.batched_step(), 1);
        let early_batch = (sizes.whole_batch() <= spare.bytes).then(|| batch(&mut spare));
        let tasks = spare.grant(2 * threads, sizes.task(), 2);
        let writes = if demands.output_is_far { requests } else { 2 * threads + 6 };
        let objects = spare.grant(writes, demands.object, 3);
        let part = if early_batch.is_some() { 1 } else { 4 };
        let read_ahead = sizes.fetched.map_or(0, |chunk| spare.grant(requests, chunk, part));
        let batch = early_batch.unwrap_or_else(|| batch(&mut spare));
        let busy = (threads * VALUES_PER_THREAD).div_ceil(sizes.step_values).min(16 * threads);
        // While one step is numbered and encoded, the next must keep all threads busy.
        let busy = busy + threads / 8;
        let steps = batch - 1 + spare.grant(busy, demands.step, 1);
        Self {
            batch,
            steps,
            hides_finishing: steps > batch + threads / FINISHING_SHARE,
            tasks,
            tiles_per_task: sizes.tiles_per_task,
            read_ahead,
            objects,
            waiting_bytes: if spare.retry == 0 { WAITING_BYTES.min(spare.bytes / 16) } else { 0 },
            kept_bytes,
            reserved_bytes: sizes.reserved(batch, tasks, read_ahead) + kept_bytes,
            least_bytes: sizes.least(),
            by_columns: sizes.by_columns,
            ordered_strips: demands.ordered_strips,
        }
    }
}

/// What is left of the budget once there is one of each kind.
struct Spare {
    bytes: usize,
    retry: u32,
}

impl Spare {
    /// Takes the bytes for chunks that later steps need too.
    fn keep(&mut self) -> usize {
        let kept = if self.retry < 2 { (self.bytes / 2) >> (2 * self.retry) } else { 0 };
        self.bytes -= kept;
        kept
    }

    /// How many of those `wanted` there may be. All but the first take `each` out of one `part` in
    /// so many of the bytes.
    fn grant(&mut self, wanted: usize, each: usize, part: usize) -> usize {
        let wanted = wanted.checked_shr(2 * self.retry).unwrap_or(0).max(1);
        let extra = (wanted - 1).min(self.bytes / part / each.max(1));
        self.bytes -= extra * each;
        1 + extra
    }
}
