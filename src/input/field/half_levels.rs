//! Half levels: the n + 1 surfaces that enclose n levels.

use super::joined::{Field, FieldFile};
use crate::error::{Result, invalid, require};
use crate::input::cf::{Axes, Dimensions, LevelType};

/// What is made of a variable's values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Taken {
    AsIs,
    /// The mean of the two half levels around each level.
    Full,
    /// The two half levels themselves, as the bounds of a layer.
    Heights,
}

impl Taken {
    /// What `w`, `full(w)` or `rate(w)` asks for, whether it is a rate, and of which variable.
    pub fn of_name(name: &str) -> (Self, bool, &str) {
        fn inside<'a>(function: &str, call: &'a str) -> Option<&'a str> {
            let rest = call.trim().strip_prefix(function)?.trim_start();
            rest.strip_prefix('(')?.strip_suffix(')').map(str::trim)
        }
        let (mut taken, mut is_rate, mut name) = (Self::AsIs, false, name);
        loop {
            if let Some(inner) = inside("full", name).filter(|_| taken == Self::AsIs) {
                (taken, name) = (Self::Full, inner);
            } else if let Some(inner) = inside("rate", name).filter(|_| !is_rate) {
                (is_rate, name) = (true, inner);
            } else {
                let is_called = is_rate || taken == Self::Full;
                return (taken, is_rate, if is_called { name.trim_matches('`') } else { name });
            }
        }
    }

    /// Those of the named dimensions that a variable has.
    pub(super) fn roles_in(
        self,
        file: &FieldFile,
        named: &Dimensions,
        n_cells: usize,
    ) -> Result<Dimensions> {
        match self {
            Self::AsIs => Ok(file.own_among(named)),
            _ => file.own_with_half_levels(named, n_cells),
        }
    }
}

/// The axis of the half levels.
pub(super) fn axis_of(field: &Field) -> Result<usize> {
    let (Axes { vertical, shape, .. }, array) = (&field.axes, &field.files[0].array);
    vertical.filter(|&axis| shape[axis] > 1).ok_or_else(|| {
        invalid!(
            "`{}` {} has no half levels; pass a variable with one level more than the others",
            array.name,
            array.sizes()
        )
    })
}

/// Makes the field's levels those between its half levels.
pub(super) fn halve(field: &mut Field) -> Result<()> {
    let axis = axis_of(field)?;
    field.axes.shape[axis] -= 1;
    field.is_halved = true;
    Ok(())
}

/// The index of the half level before the first of the `lead`'s levels. `first_level` is that
/// level's index among `input_levels`, if it is known.
pub(super) fn first_index(
    field: &Field,
    axis: usize,
    lead: &Field,
    first_level: Option<usize>,
    input_levels: usize,
) -> Result<usize> {
    let (name, len, other) =
        (&field.files[0].array.name, field.axes.shape[axis], lead.axes.vertical.unwrap_or(0));
    let n_levels = lead.axes.shape[other];
    if let Some((levels, halves)) = lead.levels()?.zip(field.levels()?)
        && let Some((ours, theirs)) =
            LevelType::of(&levels.header.attrs).zip(LevelType::of(&halves.header.attrs))
    {
        let (levels, halves) = (levels.numbers(), halves.numbers());
        let wanted: Vec<_> = levels.iter().copied().chain([levels[n_levels - 1] + 1.0]).collect();
        let first = halves.windows(n_levels + 1).position(|own| own == wanted);
        let are_staggered = ours == LevelType::Model && theirs == LevelType::Half;
        return first.filter(|_| are_staggered).ok_or_else(|| {
            invalid!(
                "the {} levels of `{name}` do not enclose each of the labels' {} levels; pass it \
                 on half levels, and the others on all model levels between their first and last",
                theirs.word(),
                ours.word()
            )
        });
    }
    require!(
        [input_levels + 1, n_levels + 1].contains(&len),
        "`{name}` has {len} levels, but {input_levels} levels lie between {} half levels; pass a \
         variable on those",
        input_levels + 1
    );
    let known = if len == n_levels + 1 { Some(0) } else { first_level };
    let both =
        lead.coordinate(&lead.axes.dims[other])?.zip(field.coordinate(&field.axes.dims[axis])?);
    let Some((levels, halves)) = both.filter(|(levels, halves)| {
        levels.dtype.is_numeric() && halves.dtype.is_numeric() && levels.compares_with(halves)
    }) else {
        return known.ok_or_else(|| {
            invalid!(
                "no coordinate says which half levels of `{name}` are meant; select the {} of them",
                n_levels + 1
            )
        });
    };
    let (levels, halves) = (levels.numbers(), halves.numbers());
    let encloses = |&first: &usize| enclose(&halves[first..], &levels);
    known.map_or(0..len - n_levels, |first| first..first + 1).rfind(encloses).ok_or_else(|| {
        invalid!(
            "the half levels `{}` of `{name}` do not enclose the levels `{}`; select and sort them \
             alike, or drop that coordinate",
            field.axes.dims[axis],
            lead.axes.dims[other]
        )
    })
}

/// Whether each level lies between the half level with its index and the next.
pub(super) fn enclose(halves: &[f64], levels: &[f64]) -> bool {
    let mut layers = levels.iter().zip(halves.windows(2));
    layers.all(|(level, ends)| (level - ends[0]) * (level - ends[1]) <= 0.0)
}
