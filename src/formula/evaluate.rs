//! Computes a formula for a block of cells.

use super::Mistake;
use super::arithmetic::{Operation, unary};
use super::column::Column;
use super::parse::{Formula, Node, What};

/// Where a variable is read, if not at the cell itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shift {
    /// 0 or 1 further on.
    pub levels: usize,
    /// Whether at the time before.
    pub is_earlier: bool,
}

/// What a formula asks for.
#[derive(Clone, Copy)]
pub(crate) enum Operand {
    /// A mention's values.
    Variable { mention: usize, shift: Shift },
    /// Longitude or latitude, in degrees.
    Position(usize),
}

struct Block<'f, 'v> {
    len: usize,
    hours: &'f dyn Fn(usize) -> Option<f64>,
    values: &'f dyn Fn(Operand) -> Column<'v>,
}

impl Formula {
    /// A bit for each of `len` cells. Those beyond the last mean nothing. `hours` gives those
    /// since a mention's time before, if it has times.
    pub fn holds<'v>(
        &self,
        len: usize,
        hours: &dyn Fn(usize) -> Option<f64>,
        values: &dyn Fn(Operand) -> Column<'v>,
    ) -> Result<Vec<u64>, Mistake> {
        Block { len, hours, values }.truth(&self.root, Shift::default())
    }
}

impl<'v> Block<'_, 'v> {
    fn truth(&self, node: &Node, shift: Shift) -> Result<Vec<u64>, Mistake> {
        match self.value(node, shift)? {
            Column::Bits(bits) => Ok(bits),
            _ => Err(Mistake::new(
                node.position,
                "this is a number where a condition is expected; compare it, as in x != 0",
            )),
        }
    }

    /// As floats, since integers would wrap around in a sum or a difference.
    fn real(&self, node: &Node, shift: Shift) -> Result<Column<'v>, Mistake> {
        Ok(match self.value(node, shift)? {
            whole @ (Column::Bits(_) | Column::Integers(..)) => {
                Column::Doubles(whole.doubles(self.len).into_owned().into())
            }
            real => real,
        })
    }

    /// The one interval that the variables inside a `rate` have.
    fn interval(&self, mentions: &[usize]) -> Result<f64, &'static str> {
        let all = || mentions.iter().filter_map(|&mention| (self.hours)(mention));
        let first = all().next().ok_or(
            "`rate` needs a variable with times, and this has none; pass several times of it, with \
             their dates",
        )?;
        // Rounding may have moved their times by seconds.
        if all().any(|hours| (hours - first).abs() > first / 100.0) {
            return Err("these variables have other intervals; take the rate of each on its own");
        }
        Ok(first)
    }

    fn value(&self, node: &Node, shift: Shift) -> Result<Column<'v>, Mistake> {
        let (len, blame) = (self.len, |complaint| Mistake::new(node.position, complaint));
        Ok(match &node.what {
            &What::Integer(value) => Column::Integer(value),
            &What::Real(value) => Column::Real(value),
            &What::Variable(mention) => (self.values)(Operand::Variable { mention, shift }),
            &What::Position(axis) => (self.values)(Operand::Position(axis)),
            What::Unary("not", inner) => {
                Column::Bits(self.truth(inner, shift)?.into_iter().map(|word| !word).collect())
            }
            What::Unary("full", inner) => {
                let half = |levels| self.real(inner, Shift { levels, ..shift });
                let sum = Operation::Add.apply(&half(0)?, &half(1)?, len).map_err(blame)?;
                Operation::Multiply.apply(&sum, &Column::Real(0.5), len).map_err(blame)?
            }
            What::Rate(inner, mentions) => {
                let hours = self.interval(mentions).map_err(|why| blame(why.to_owned()))?;
                let at = |is_earlier| self.real(inner, Shift { is_earlier, ..shift });
                let change = Operation::Subtract.apply(&at(false)?, &at(true)?, len);
                let change = change.map_err(blame)?;
                Operation::Divide.apply(&change, &Column::Real(hours), len).map_err(blame)?
            }
            What::Unary(name, inner) => {
                unary(name, &self.value(inner, shift)?, len).map_err(blame)?
            }
            What::Binary(operation, both) => {
                let (a, b) = (self.value(&both[0], shift)?, self.value(&both[1], shift)?);
                operation.apply(&a, &b, len).map_err(blame)?
            }
            What::Logic(is_and, both) => {
                let pairs =
                    self.truth(&both[0], shift)?.into_iter().zip(self.truth(&both[1], shift)?);
                Column::Bits(pairs.map(|(a, b)| if *is_and { a & b } else { a | b }).collect())
            }
            What::Chain(first, rest) => {
                let (mut left, mut all) =
                    (self.value(first, shift)?, vec![u64::MAX; len.div_ceil(64)]);
                for (comparison, next) in rest {
                    let right = self.value(next, shift)?;
                    all.iter_mut()
                        .zip(comparison.apply(&left, &right, len))
                        .for_each(|(all, own)| *all &= own);
                    left = right;
                }
                Column::Bits(all)
            }
        })
    }
}
