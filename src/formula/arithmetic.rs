//! The operations on columns. A failure is what `NumPy` or Python would refuse too.

use num_traits::Float;

use super::column::{Column, Kind, test};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Hypot,
    Min,
    Max,
}

#[derive(Clone, Copy)]
pub(super) enum Comparison {
    Lt,
    Le,
    Gt,
    Ge,
    Eq,
    Ne,
}

type Computed = Result<Column<'static>, String>;

const NO_NUMBER: &str = "a condition has no negative; use not, or multiply it by 1";

fn common_kind(a: &Column, b: &Column) -> Kind {
    a.kind_beside(b.kind()).with(b.kind_beside(a.kind()))
}

#[inline(always)]
fn pairs<T: Copy>(a: &[T], b: &[T], operate: impl Fn(T, T) -> T) -> Vec<T> {
    a.iter().zip(b).map(|(&a, &b)| operate(a, b)).collect()
}

impl Operation {
    pub fn apply(self, a: &Column, b: &Column, len: usize) -> Computed {
        if a.kind().or(b.kind()).is_none() && !matches!(self, Self::Hypot | Self::Min | Self::Max) {
            return self.on_numbers(a, b);
        }
        let kind = match (self, common_kind(a, b)) {
            (Self::Hypot, _) => {
                a.kind_beside(b.kind()).as_float().with(b.kind_beside(a.kind()).as_float())
            }
            (_, float @ Kind::Float(_)) => float,
            (Self::Divide, _) => Kind::Float(64),
            (Self::Subtract, Kind::Bool) => return Err(NO_NUMBER.to_owned()),
            (Self::Power, Kind::Bool) => Kind::Signed(8),
            (_, whole) => whole,
        };
        let is_plain = b.kind().is_none();
        Ok(match kind {
            Kind::Float(64) => {
                Column::Doubles(self.on_floats(&a.doubles(len), &b.doubles(len), is_plain).into())
            }
            Kind::Float(_) => Column::of_singles(
                kind,
                self.on_floats(&a.singles(kind, len), &b.singles(kind, len), is_plain),
            ),
            _ => self.on_integers(kind, [a, b], len)?,
        })
    }

    /// `is_plain` says that all of `b` is one of Python's numbers.
    fn on_floats<T: Float>(self, a: &[T], b: &[T], is_plain: bool) -> Vec<T> {
        let exponent = b.first().and_then(T::to_f64).filter(|_| is_plain);
        match self {
            Self::Add => pairs(a, b, |a, b| a + b),
            Self::Subtract => pairs(a, b, |a, b| a - b),
            Self::Multiply => pairs(a, b, |a, b| a * b),
            Self::Divide => pairs(a, b, |a, b| a / b),
            Self::Power if exponent == Some(2.0) => pairs(a, a, |a, b| a * b),
            Self::Power if exponent == Some(0.5) => pairs(a, a, |a, _| a.sqrt()),
            Self::Power if exponent == Some(-1.0) => pairs(a, a, |a, _| a.recip()),
            Self::Power => pairs(a, b, T::powf),
            Self::Hypot => pairs(a, b, T::hypot),
            Self::Min => pairs(a, b, |a, b| if (a < b) | a.is_nan() { a } else { b }),
            Self::Max => pairs(a, b, |a, b| if (a > b) | a.is_nan() { a } else { b }),
        }
    }

    fn on_integers(self, kind: Kind, both: [&Column; 2], len: usize) -> Computed {
        for column in both {
            if let &Column::Integer(value) = column
                && kind.wrap(value) != value
            {
                return Err(format!(
                    "{value} does not fit the integers beside it; write {value}.0"
                ));
            }
        }
        let [a, b] = both.map(|column| column.integers(len));
        if self == Self::Power && b.iter().any(|&exponent| exponent < 0) {
            return Err("integers have no negative powers; multiply the base by 1.0".to_owned());
        }
        let power = |base: i128, exponent: i128| {
            let bits = (0..128 - exponent.leading_zeros()).rev();
            bits.fold(1i128, |all, bit| {
                all.wrapping_mul(all).wrapping_mul(if exponent >> bit & 1 == 1 { base } else { 1 })
            })
        };
        Ok(Column::of_integers(
            kind,
            match self {
                Self::Add => pairs(&a, &b, i128::wrapping_add),
                Self::Subtract => pairs(&a, &b, i128::wrapping_sub),
                Self::Multiply => pairs(&a, &b, i128::wrapping_mul),
                Self::Power => pairs(&a, &b, power),
                Self::Min => pairs(&a, &b, i128::min),
                Self::Max => pairs(&a, &b, i128::max),
                Self::Divide | Self::Hypot => unreachable!("their results are floats"),
            },
        ))
    }

    fn on_numbers(self, a: &Column, b: &Column) -> Computed {
        if let (&Column::Integer(a), &Column::Integer(b)) = (a, b) {
            let exact = match self {
                Self::Add => a.checked_add(b),
                Self::Subtract => a.checked_sub(b),
                Self::Multiply => a.checked_mul(b),
                Self::Power => u32::try_from(b).ok().and_then(|b| a.checked_pow(b)),
                _ => None,
            };
            if let Some(exact) = exact {
                return Ok(Column::Integer(exact));
            }
        }
        let value = Some(self.on_floats(&a.doubles(1), &b.doubles(1), false)[0]);
        let value = value.filter(|value| value.is_finite());
        value.map(Column::Real).ok_or_else(|| "this gives no finite number".to_owned())
    }
}

/// One of the functions and signs with one operand, but for `not` and `full`.
pub(super) fn unary(name: &str, column: &Column, len: usize) -> Computed {
    fn of_floats<T: Float>(name: &str, values: &[T]) -> Vec<T> {
        match name {
            "-" => pairs(values, values, |value, _| -value),
            "abs" => pairs(values, values, |value, _| value.abs()),
            "sqrt" => pairs(values, values, |value, _| value.sqrt()),
            _ => values.to_vec(),
        }
    }
    let kind = column.kind_beside(None);
    Ok(match (name, if name == "sqrt" { kind.as_float() } else { kind }) {
        ("-" | "+", _) if column.kind().is_none() => Operation::Multiply
            .on_numbers(column, &Column::Integer(if name == "-" { -1 } else { 1 }))?,
        ("-" | "+", Kind::Bool) => return Err(NO_NUMBER.to_owned()),
        (_, Kind::Float(64)) => Column::Doubles(of_floats(name, &column.doubles(len)).into()),
        (_, kind @ Kind::Float(_)) => {
            Column::of_singles(kind, of_floats(name, &column.singles(kind, len)))
        }
        (_, kind) => {
            let turned = |&value: &i128| {
                if name == "-" || (name == "abs" && value < 0) {
                    value.wrapping_neg()
                } else {
                    value
                }
            };
            Column::of_integers(kind, column.integers(len).iter().map(turned).collect())
        }
    })
}

impl Comparison {
    pub fn apply(self, a: &Column, b: &Column, len: usize) -> Vec<u64> {
        let is_whole = |column: &Column| !matches!(column.kind_beside(None), Kind::Float(_));
        match common_kind(a, b) {
            // Integers compare exactly, whatever their types.
            _ if is_whole(a) && is_whole(b) => self.on(&a.integers(len), &b.integers(len)),
            kind @ Kind::Float(..64) => self.on(&a.singles(kind, len), &b.singles(kind, len)),
            _ => self.on(&a.doubles(len), &b.doubles(len)),
        }
    }

    fn on<T: Copy + PartialOrd>(self, a: &[T], b: &[T]) -> Vec<u64> {
        let (a, b) = if matches!(self, Self::Gt | Self::Ge) { (b, a) } else { (a, b) };
        match self {
            Self::Lt | Self::Gt => test(a, b, |a, b| a < b),
            Self::Le | Self::Ge => test(a, b, |a, b| a <= b),
            Self::Eq => test(a, b, |a, b| a == b),
            Self::Ne => test(a, b, |a, b| a != b),
        }
    }
}
