//! Chooses the variable that gives the labels their dimensions.

use super::Found;
use crate::error::Result;
use crate::input::cf::{Axes, Dimensions, Period};
use crate::input::field::{FieldFile, Taken};
use crate::mesh::Domains;

/// With the roles that were named, as far as it has those dimensions.
fn axes_of(file: &FieldFile, taken: Taken, named: &Dimensions, n_cells: usize) -> Result<Axes> {
    file.axes(&taken.roles_in(file, named, n_cells)?, true, n_cells)
}

fn has_levels(axes: &Axes) -> bool {
    axes.vertical.is_some_and(|axis| axes.shape[axis] > 1)
}

/// The least leads. It does not depend on how many times there are so far.
fn rank(one: &Found, axes: &Axes) -> Result<impl Ord + use<>> {
    let is_own = |axis: &usize| Period::of_dim(&axes.dims[*axis]).is_none();
    let is_extended = |&axis: &usize| {
        is_own(&axis) && ![axes.time, axes.vertical].contains(&Some(axis)) && axes.shape[axis] > 1
    };
    let first = &one.files[0];
    let is_steady = first.is_climatology(axes) || first.is_known_constant();
    let has_time = !is_steady
        && (axes.time.as_ref().is_some_and(is_own) || first.coordinate("time")?.is_some());
    let n_extended = axes.steps.iter().filter(|axis| is_extended(axis)).count();
    let recurs = !axes.steps.iter().all(is_own);
    Ok((!has_time, usize::MAX - n_extended, !has_levels(axes), recurs, one.taken == Taken::Full))
}

/// The lead's place among what was `found`, where the outermost domain comes first. If it has no
/// levels and another variable has, it is repeated along those.
pub(super) fn choose(found: &mut [Found], named: &Dimensions, domains: &Domains) -> Result<usize> {
    let outermost = found.iter().take_while(|one| one.domain == 0);
    let axes = outermost.map(|one| axes_of(&one.files[0], one.taken, named, domains.0[0].cells));
    let axes = axes.collect::<Result<Vec<_>>>()?;
    // A core only removes objects, so it must not give levels to a foreground that has none.
    let foreground = || (0..axes.len()).filter(|&at| !found[at].is_for_core);
    let is_flat = foreground().count() > 0 && !foreground().any(|at| has_levels(&axes[at]));
    let contenders = (0..axes.len()).filter(|&at| !is_flat || !has_levels(&axes[at]));
    let ranks = contenders.map(|at| Ok((rank(&found[at], &axes[at])?, at)));
    let mut ranks = ranks.collect::<Result<Vec<_>>>()?;
    ranks.sort();
    let leader = ranks[0].1;
    let lender = ranks.iter().map(|rank| rank.1).find(|&at| has_levels(&axes[at]));
    let lacks_levels = !has_levels(&axes[leader]) && found[leader].taken == Taken::AsIs;
    if let Some(lender) = lender.filter(|_| lacks_levels) {
        let numbers = [leader, lender].map(|at| found[at].number);
        for (number, domain) in domains.0.iter().enumerate() {
            let place =
                |own| found.iter().position(|one| (one.domain, one.number) == (number, own));
            if let [Some(to), Some(from)] = numbers.map(place) {
                lend_levels(found, [to, from], named, domain.cells)?;
            }
        }
    }
    Ok(leader)
}

fn lend_levels(
    found: &mut [Found],
    [to, from]: [usize; 2],
    named: &Dimensions,
    n_cells: usize,
) -> Result<()> {
    let (lender, is_half) = (&found[from].files[0], found[from].taken == Taken::Full);
    let axes = axes_of(lender, found[from].taken, named, n_cells)?;
    let Some(axis) = axes.vertical else { return Ok(()) };
    let (dim, len) = (&axes.dims[axis], axes.shape[axis]);
    let levels = lender.coordinate(dim)?;
    for file in &mut found[to].files {
        let own = axes_of(file, Taken::AsIs, named, n_cells)?;
        if !has_levels(&own) {
            file.borrow_levels(&own, dim, len, levels.clone());
        }
    }
    // It is the same between two half levels as on them, and so gets the levels between.
    if is_half {
        found[to].taken = Taken::Full;
    }
    Ok(())
}
