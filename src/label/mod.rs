//! Turns masks into numbered components.
//!
//! 1. `mask` moves a level's foreground from cell order into a roaring bitmap in cube space,
//!    and smooths it there.
//! 2. `block` labels each block of that bitmap alone, by runs of set bits. The results are
//!    *pieces*.
//! 3. `level` notes which pieces meet at seams, and which piece each foreground cell is in. It
//!    keeps that as *spans*: stretches of the cell order whose foreground is all in one piece.
//! 4. `step` unites pieces across seams and between levels, and `numbering` ranks the components.
//! 5. `spans`, which now hold labels, gives any range of cells as runs or painted out.
//!
//! `driver` takes a step through the first four, for stores and for arrays in memory alike.

mod block;
mod criteria;
mod digest;
mod driver;
mod forest;
mod level;
mod mask;
mod numbering;
mod spans;
mod step;
#[cfg(test)]
mod tests;

pub use criteria::{Compare, Criteria};
pub(crate) use digest::Digest;
pub(crate) use driver::Driver;
pub(crate) use level::Level;
pub(crate) use mask::Marks;
pub(crate) use spans::Run;
pub(crate) use step::{Minimum, Step};
