//! Which steps of a store are done, from what, and by which run. Labels, tables and tracks all
//! resume through this.
//!
//! 1. The `head` holds a store's settings. It is written first, and has a copy for `restoring`.
//! 2. A run's `hold` on the store ends when another run replaces the head or takes it over. Every
//!    change but the creation of a chunk asks it first.
//! 3. Each step has one of the `records`: what it was read from, and a hash of what came out.
//! 4. `progress` is those and what readers are shown, as a run found them.
//! 5. The `journal` takes steps from there to done, or drops them.
//!
//! A run creates objects freely, since a done step has all of its own. It replaces one only by
//! compare-and-swap, and only while the step's record names the outcome that it is writing. So a
//! run that was overtaken changes nothing that is done, however long it has stalled.

mod finished;
mod head;
mod hold;
mod journal;
mod progress;
mod records;
mod restoring;

pub(crate) use finished::{Encoded, Fate, Finished};
pub(crate) use head::{Head, is_overtaken};
pub(crate) use hold::{Hold, Ticket};
pub(crate) use journal::{Journal, Latest, Resumable, Shown};
pub(crate) use progress::{Found, Progress};
pub(crate) use records::{Flag, Input, Record, Records};
