//! Decides from several variables which cells are foreground, and which are cores.

use std::ops::Range;

use super::threshold::Threshold;
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid};
use crate::formula::{Column, Formula, Mention, Mistake, Operand};
use crate::input::cf::Decoding;
use crate::input::grid::Grid;
use crate::label::{Criteria, Marks};

/// The cells that are computed at a time, so that all values stay in the cache.
const BLOCK: usize = 4096;

/// How the stored values of one variable in one file are tested.
pub(crate) struct Tests {
    pub decoding: Decoding,
    /// For those that are not missing.
    known: Threshold,
    passing: Threshold,
}

impl Tests {
    pub fn new(decoding: &Decoding, criteria: &Criteria) -> Self {
        Self {
            known: Threshold::new(decoding, &Criteria::new(f64::NEG_INFINITY)),
            passing: Threshold::new(decoding, criteria),
            decoding: decoding.clone(),
        }
    }

    /// The marks of a plain threshold.
    pub fn marks(&self, stored: &[u8], with_missing: bool) -> Marks {
        let len = stored.len() / self.decoding.dtype.size();
        let mut marks = Marks::of(vec![0; len.div_ceil(64)]);
        self.passing.apply(stored, &mut marks.foreground);
        if with_missing {
            marks.missing = vec![0; len.div_ceil(64)];
            self.known.apply(stored, &mut marks.missing);
            invert(&mut marks.missing, len);
        }
        marks
    }
}

fn invert(bits: &mut [u64], len: usize) {
    for (word, all) in bits.iter_mut().zip(all_of(len)) {
        *word = all & !*word;
    }
}

fn all_of(len: usize) -> impl Iterator<Item = u64> {
    (0..len).step_by(64).map(move |first| u64::MAX >> (first + 64).saturating_sub(len))
}

/// Some cells of one level of a variable, and the same of the next level if it is on half levels.
pub(crate) struct Stored<'a> {
    pub tests: &'a Tests,
    pub rows: [&'a [u8]; 2],
    /// For `rate`: the same at the time before, and the hours since, which are NaN if there is
    /// none.
    pub earlier: Option<(Box<Self>, f64)>,
}

impl<'a> Stored<'a> {
    pub fn new(tests: &'a Tests, rows: [&'a [u8]; 2]) -> Self {
        Self { tests, rows, earlier: None }
    }

    /// A variable without times is the same at all of them.
    fn at(&self, is_earlier: bool) -> &Self {
        self.earlier.as_ref().filter(|_| is_earlier).map_or(self, |earlier| &earlier.0)
    }

    fn hours(&self) -> Option<f64> {
        self.earlier.as_ref().map(|earlier| earlier.1)
    }

    fn part(&self, shift: usize, cells: &Range<usize>) -> &[u8] {
        let size = self.tests.decoding.dtype.size();
        &self.rows[shift][size * cells.start..size * cells.end]
    }
}

struct Condition {
    flag: &'static str,
    typed: String,
    formula: Formula,
    /// For each of its mentions, the number among the variables of all conditions.
    variables: Vec<usize>,
}

impl Condition {
    fn refusal(&self, mistake: &Mistake) -> Error {
        mistake.shown_in(self.flag, &self.typed)
    }

    fn mentions<'a>(
        &self,
        stored: &'a [Stored],
    ) -> impl Iterator<Item = (&Mention, &'a Stored<'a>)> {
        self.formula.mentions.iter().zip(self.variables.iter().map(|&variable| &stored[variable]))
    }

    /// Where all the values that it reads are there, in a block of the stored cells.
    fn present(&self, stored: &[Stored], block: &Range<usize>) -> Vec<u64> {
        let mut known: Vec<u64> = all_of(block.len()).collect();
        for (mention, now) in self.mentions(stored) {
            for stored in std::iter::once(now).chain(mention.has_rate.then(|| now.at(true))) {
                for shift in 0..=usize::from(mention.is_half) {
                    let mut own = [0; BLOCK / 64];
                    stored.tests.known.apply(stored.part(shift, block), &mut own[..known.len()]);
                    known.iter_mut().zip(own).for_each(|(all, own)| *all &= own);
                }
            }
        }
        known
    }

    /// Where it is known. A rate is not, at the first time of its series.
    fn known(&self, stored: &[Stored], block: &Range<usize>) -> Vec<u64> {
        let mut rates = self.mentions(stored).filter(|own| own.0.has_rate);
        if rates.any(|own| own.1.hours().is_some_and(f64::is_nan)) {
            return vec![0; block.len().div_ceil(64)];
        }
        self.present(stored, block)
    }

    /// Where it holds among those. `positions` begin with the stored cells.
    fn holds(
        &self,
        stored: &[Stored],
        positions: [&[f64]; 2],
        block: &Range<usize>,
        known: &[u64],
    ) -> Result<Vec<u64>> {
        let values = |operand| match operand {
            Operand::Position(axis) => Column::Doubles(positions[axis][block.clone()].into()),
            Operand::Variable { mention, shift } => {
                let stored = stored[self.variables[mention]].at(shift.is_earlier);
                stored.tests.decoding.column(stored.part(shift.levels, block))
            }
        };
        let hours = |mention: usize| stored[self.variables[mention]].hours();
        let bits = self.formula.holds(block.len(), &hours, &values);
        let bits = bits.map_err(|why| self.refusal(&why))?;
        Ok(bits.iter().zip(known).map(|(bits, known)| bits & known).collect())
    }
}

/// What `--var`, `--where` and `--core` say.
pub(crate) struct Conditions {
    /// Without a foreground condition, the first is the one with the threshold.
    pub variables: Vec<Mention>,
    foreground: Option<Condition>,
    core: Option<Condition>,
    with_missing: bool,
}

/// In degrees: the longitude and the latitude of each cell, or none where they are not used.
pub(crate) type Positions = [Vec<f64>; 2];

impl Conditions {
    /// `variable` is the one with the threshold, unless the criteria have a condition.
    pub fn new(variable: &str, criteria: &Criteria) -> Result<Self> {
        let own =
            Mention { name: variable.to_owned(), is_half: false, has_rate: false, position: 0 };
        let mut variables = Vec::from_iter(criteria.condition.is_none().then_some(own));
        let mut parse = |flag, typed: &Option<String>| -> Result<_> {
            let Some(typed) = typed.clone() else { return Ok(None) };
            let formula =
                Formula::parse(&typed).map_err(|mistake| mistake.shown_in(flag, &typed))?;
            let number = |new: &Mention| {
                let known = variables
                    .iter()
                    .position(|old| (&old.name, old.is_half) == (&new.name, new.is_half));
                variables.extend(known.is_none().then(|| new.clone()));
                let number = known.unwrap_or(variables.len() - 1);
                variables[number].has_rate |= new.has_rate;
                number
            };
            Ok(Some(Condition {
                flag,
                typed,
                variables: formula.mentions.iter().map(number).collect(),
                formula,
            }))
        };
        let (foreground, core) =
            (parse("--where", &criteria.condition)?, parse("--core", &criteria.core)?);
        if variables.is_empty() {
            return Err(invalid!("--where names no variable, so there are no steps to label"));
        }
        Ok(Self { variables, foreground, core, with_missing: criteria.smooths() })
    }

    /// Whether a variable is the one with the threshold.
    pub fn has_threshold(&self, variable: usize) -> bool {
        variable == 0 && self.foreground.is_none()
    }

    pub fn is_for_core_alone(&self, variable: usize) -> bool {
        self.foreground.as_ref().map_or(variable > 0, |own| !own.variables.contains(&variable))
    }

    /// Warns of longitudes that are counted up to 360 degrees.
    pub fn warn(&self, control: &Control) {
        for condition in self.all().filter(|one| one.formula.has_longitude_beyond_180()) {
            let warning = format!(
                "{} compares `lon` with a number over 180, but it runs from -180 to 180; subtract \
                 360 from the number",
                condition.flag
            );
            control.warn(WarningKind::Threshold, warning);
        }
    }

    fn all(&self) -> impl Iterator<Item = &Condition> {
        self.foreground.iter().chain(&self.core)
    }

    /// `--where` and `--core` with regular spacing.
    pub fn texts(&self) -> [Option<&str>; 2] {
        [&self.foreground, &self.core].map(|one| one.as_ref().map(|one| one.formula.text.as_str()))
    }

    /// A complaint about a variable, shown where a condition names it, if one does.
    pub fn blame(&self, variable: usize, complaint: String) -> Error {
        for condition in self.all() {
            if let Some(mention) = condition.variables.iter().position(|&own| own == variable) {
                let position = condition.formula.mentions[mention].position;
                return condition.refusal(&Mistake::new(position, complaint));
            }
        }
        invalid!("{complaint}")
    }

    /// Fails if the types of these variables do not suit the conditions, or the grid does not.
    /// Each comes with whether its time before is known.
    pub fn check(&self, variables: &[(&Tests, bool)], grid: &Grid) -> Result<()> {
        for condition in self.all() {
            if let Some(&position) = condition.formula.positions.iter().flatten().next()
                && !(grid.surface.is_sphere() && grid.details.known()?.centres)
            {
                let complaint = "the grid has no longitudes and latitudes; pass the full grid file";
                return Err(condition.refusal(&Mistake::new(position, complaint)));
            }
        }
        let of_zeros = |&(tests, has_earlier): &(_, bool)| {
            let now = || Stored::new(tests, [&[0; 8][..tests.decoding.dtype.size()]; 2]);
            Stored { earlier: has_earlier.then(|| (now().into(), 1.0)), ..now() }
        };
        let stored: Vec<_> = variables.iter().map(of_zeros).collect();
        self.marks(&stored, &[vec![0.0], vec![0.0]], &(0..1)).map(drop)
    }

    pub fn uses_position(&self, axis: usize) -> bool {
        self.all().any(|condition| condition.formula.positions[axis].is_some())
    }

    pub fn positions(&self, grid: &Grid) -> Result<Positions> {
        let along =
            |axis| if self.uses_position(axis) { grid.degrees(axis) } else { Ok(Vec::new()) };
        Ok([along(0)?, along(1)?])
    }

    /// Whether the foreground's values are there in any of the `len` cells that are `stored`.
    pub fn knows_any(&self, stored: &[Stored], len: usize) -> bool {
        (0..len).step_by(BLOCK).any(|first| {
            let block = first..len.min(first + BLOCK);
            let known = if let Some(foreground) = &self.foreground {
                foreground.present(stored, &block)
            } else {
                let mut known = vec![0; block.len().div_ceil(64)];
                stored[0].tests.known.apply(stored[0].part(0, &block), &mut known);
                known
            };
            known.iter().any(|&word| word != 0)
        })
    }

    /// `stored` has these cells of each variable.
    pub fn marks(
        &self,
        stored: &[Stored],
        positions: &Positions,
        cells: &Range<usize>,
    ) -> Result<Marks> {
        let mut marks = match self.foreground {
            Some(_) => Marks::default(),
            None => stored[0].tests.marks(stored[0].rows[0], self.with_missing),
        };
        let positions = positions.each_ref().map(|all| all.get(cells.start..).unwrap_or_default());
        for first in (0..cells.len()).step_by(BLOCK).take_while(|_| self.all().next().is_some()) {
            let block = first..cells.len().min(first + BLOCK);
            if let Some(foreground) = &self.foreground {
                let mut known = foreground.known(stored, &block);
                marks.foreground.extend(foreground.holds(stored, positions, &block, &known)?);
                invert(&mut known, block.len());
                marks.missing.extend(known.into_iter().filter(|_| self.with_missing));
            }
            if let Some(core) = &self.core {
                let known = core.known(stored, &block);
                marks.cores.extend(core.holds(stored, positions, &block, &known)?);
            }
        }
        Ok(marks)
    }
}
