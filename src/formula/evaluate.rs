//! Computes a formula for a block of cells.

use super::Mistake;
use super::arithmetic::{Operation, unary};
use super::column::Column;
use super::parse::{Formula, Node, What};

/// What a formula asks for.
#[derive(Clone, Copy)]
pub(crate) enum Operand {
    /// A mention's values, 0 or 1 levels further on.
    Variable { mention: usize, shift: usize },
    /// Longitude or latitude, in degrees.
    Position(usize),
}

struct Block<'f, 'v> {
    len: usize,
    values: &'f dyn Fn(Operand) -> Column<'v>,
}

impl Formula {
    /// A bit for each of `len` cells. Those beyond the last mean nothing.
    pub fn holds<'v>(
        &self,
        len: usize,
        values: &dyn Fn(Operand) -> Column<'v>,
    ) -> Result<Vec<u64>, Mistake> {
        Block { len, values }.truth(&self.root, 0)
    }
}

impl<'v> Block<'_, 'v> {
    fn truth(&self, node: &Node, shift: usize) -> Result<Vec<u64>, Mistake> {
        match self.value(node, shift)? {
            Column::Bits(bits) => Ok(bits),
            _ => Err(Mistake::new(
                node.position,
                "this is a number where a condition is expected; compare it, as in x != 0",
            )),
        }
    }

    fn value(&self, node: &Node, shift: usize) -> Result<Column<'v>, Mistake> {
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
                // Integers must not wrap around in the sum.
                let real = |shift| match self.value(inner, shift)? {
                    whole @ (Column::Bits(_) | Column::Integers(..)) => {
                        Ok(Column::Doubles(whole.doubles(len).into_owned().into()))
                    }
                    real => Ok::<_, Mistake>(real),
                };
                let sum = Operation::Add.apply(&real(0)?, &real(1)?, len).map_err(blame)?;
                Operation::Multiply.apply(&sum, &Column::Real(0.5), len).map_err(blame)?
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
