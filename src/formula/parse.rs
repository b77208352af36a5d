//! Makes a tree of a formula, with the precedence that Python gives the words.

use super::Mistake;
use super::arithmetic::{Comparison, Operation};
use super::tokens::{Token, spaced, tokens};

const MAX_NESTING: usize = 50;
const FUNCTIONS: &str = "abs, sqrt, hypot, min, max, full and rate";

pub(super) struct Node {
    pub position: usize,
    pub what: What,
}

pub(super) enum What {
    Integer(i128),
    Real(f64),
    /// Its number among the formula's mentions.
    Variable(usize),
    /// Longitude or latitude.
    Position(usize),
    /// A function of one operand, or a sign before it.
    Unary(&'static str, Box<Node>),
    /// With the mentions inside it.
    Rate(Box<Node>, Vec<usize>),
    Binary(Operation, Box<[Node; 2]>),
    /// With whether it is `and`.
    Logic(bool, Box<[Node; 2]>),
    Chain(Box<Node>, Vec<(Comparison, Node)>),
}

/// A variable that a formula names.
#[derive(Clone)]
pub(crate) struct Mention {
    pub name: String,
    /// Whether it stands inside `full`.
    pub is_half: bool,
    /// Whether it stands inside `rate`, anywhere.
    pub has_rate: bool,
    /// Where it first does.
    pub position: usize,
}

pub(crate) struct Formula {
    pub(super) root: Node,
    pub mentions: Vec<Mention>,
    /// Where it first uses longitude, and latitude.
    pub positions: [Option<usize>; 2],
    /// With regular spacing.
    pub text: String,
}

impl Formula {
    pub fn parse(text: &str) -> Result<Self, Mistake> {
        let tokens = tokens(text)?;
        let mut parser = Parser {
            tokens: &tokens,
            mentions: Vec::new(),
            positions: [None; 2],
            depth: 0,
            is_half: false,
            in_rate: None,
        };
        let root = parser.any()?;
        if parser.tokens[0].0 != Token::End {
            return Err(parser.expected("an operator"));
        }
        Ok(Self {
            root,
            mentions: parser.mentions,
            positions: parser.positions,
            text: spaced(&tokens),
        })
    }

    /// Whether it compares `lon` with a number that only longitudes from 0 to 360 reach.
    pub fn has_longitude_beyond_180(&self) -> bool {
        let is_beyond = |lon: &Node, number: &Node| match (&lon.what, &number.what) {
            (What::Position(0), What::Integer(number)) => *number > 180,
            (What::Position(0), What::Real(number)) => *number > 180.0,
            _ => false,
        };
        let mut open = vec![&self.root];
        while let Some(node) = open.pop() {
            match &node.what {
                What::Unary(_, operand) => open.push(operand),
                What::Logic(_, operands) => open.extend(operands.iter()),
                What::Chain(first, rest) => {
                    let rest = rest.iter().map(|(_, node)| node);
                    let mut pairs = std::iter::once(&**first).chain(rest.clone()).zip(rest);
                    if pairs.any(|(a, b)| is_beyond(a, b) || is_beyond(b, a)) {
                        return true;
                    }
                }
                _ => {}
            }
        }
        false
    }
}

struct Parser<'a> {
    /// Never empty, since the end is never taken.
    tokens: &'a [(Token, usize)],
    mentions: Vec<Mention>,
    positions: [Option<usize>; 2],
    depth: usize,
    is_half: bool,
    /// The mentions so far of the `rate` that is being read.
    in_rate: Option<Vec<usize>>,
}

type Parsed = Result<Node, Mistake>;

impl Parser<'_> {
    fn expected(&self, what: &str) -> Mistake {
        let (token, position) = &self.tokens[0];
        let found =
            if *token == Token::End { "it ends".to_owned() } else { format!("there is `{token}`") };
        Mistake::new(*position, format!("{found} where {what} is expected"))
    }

    /// Takes the next token if it is one of these signs, and returns its meaning and position.
    fn take<T: Copy>(&mut self, signs: &[(&'static str, T)]) -> Option<(T, usize)> {
        let (token, position) = &self.tokens[0];
        let meaning = signs.iter().find(|sign| *token == Token::Sign(sign.0))?.1;
        self.tokens = &self.tokens[1..];
        Some((meaning, *position))
    }

    fn skip(&mut self, sign: &'static str) -> bool {
        self.take(&[(sign, ())]).is_some()
    }

    fn nested(&mut self, parse: fn(&mut Self) -> Parsed) -> Parsed {
        if self.depth == MAX_NESTING {
            let complaint = format!("it is nested deeper than the limit of {MAX_NESTING}");
            return Err(Mistake::new(self.tokens[0].1, complaint));
        }
        self.depth += 1;
        parse(self).inspect(|_| self.depth -= 1)
    }

    /// Operands with these signs between them, taken from the left.
    fn series<T: Copy>(
        &mut self,
        signs: &[(&'static str, T)],
        operand: fn(&mut Self) -> Parsed,
        join: fn(T, Box<[Node; 2]>) -> What,
    ) -> Parsed {
        let mut left = operand(self)?;
        while let Some((meaning, position)) = self.take(signs) {
            left = Node { position, what: join(meaning, [left, operand(self)?].into()) };
        }
        Ok(left)
    }

    fn any(&mut self) -> Parsed {
        self.series(
            &[("or", false)],
            |this| this.series(&[("and", true)], Self::negation, What::Logic),
            What::Logic,
        )
    }

    fn negation(&mut self) -> Parsed {
        use Comparison::{Eq, Ge, Gt, Le, Lt, Ne};
        if let Some((sign, position)) = self.take(&[("not", "not")]) {
            return Ok(Node {
                position,
                what: What::Unary(sign, self.nested(Self::negation)?.into()),
            });
        }
        let (first, mut rest) = (self.sum()?, Vec::new());
        let signs = [("<", Lt), ("<=", Le), (">", Gt), (">=", Ge), ("==", Eq), ("!=", Ne)];
        while let Some((comparison, _)) = self.take(&signs) {
            rest.push((comparison, self.sum()?));
        }
        let position = first.position;
        Ok(if rest.is_empty() {
            first
        } else {
            Node { position, what: What::Chain(first.into(), rest) }
        })
    }

    fn sum(&mut self) -> Parsed {
        use Operation::{Add, Divide, Multiply, Subtract};
        let product = |this: &mut Self| {
            this.series(&[("*", Multiply), ("/", Divide)], Self::signed, What::Binary)
        };
        self.series(&[("+", Add), ("-", Subtract)], product, What::Binary)
    }

    fn signed(&mut self) -> Parsed {
        if let Some((sign, position)) = self.take(&[("-", "-"), ("+", "+")]) {
            return Ok(Node {
                position,
                what: What::Unary(sign, self.nested(Self::signed)?.into()),
            });
        }
        let base = self.operand()?;
        let Some((power, position)) = self.take(&[("**", Operation::Power)]) else {
            return Ok(base);
        };
        Ok(Node { position, what: What::Binary(power, [base, self.nested(Self::signed)?].into()) })
    }

    fn operand(&mut self) -> Parsed {
        if self.skip("(") {
            let inner = self.nested(Self::any)?;
            return if self.skip(")") { Ok(inner) } else { Err(self.expected("`)`")) };
        }
        let (token, position) = self.tokens[0].clone();
        if matches!(token, Token::Sign(_) | Token::End) {
            return Err(self.expected("a number, a name or `(`"));
        }
        self.tokens = &self.tokens[1..];
        let what = match token {
            Token::Number(text) => number(&text).ok_or_else(|| {
                Mistake::new(
                    position,
                    format!("`{text}` is no number; put an odd name in backticks"),
                )
            })?,
            Token::Name(name) if self.skip("(") => return self.call(&name, position),
            Token::Name(name) if name == "lon" || name == "lat" => {
                let axis = usize::from(name == "lat");
                self.positions[axis].get_or_insert(position);
                What::Position(axis)
            }
            Token::Name(name) | Token::Quoted(name) => What::Variable(self.mention(name, position)),
            Token::Sign(_) | Token::End => unreachable!("they were refused above"),
        };
        Ok(Node { position, what })
    }

    fn mention(&mut self, name: String, position: usize) -> usize {
        let is_it = |known: &Mention| known.name == name && known.is_half == self.is_half;
        let number = self.mentions.iter().position(is_it).unwrap_or_else(|| {
            self.mentions.push(Mention { name, is_half: self.is_half, has_rate: false, position });
            self.mentions.len() - 1
        });
        if let Some(inside) = &mut self.in_rate {
            inside.push(number);
            self.mentions[number].has_rate = true;
        }
        number
    }

    fn call(&mut self, name: &str, position: usize) -> Parsed {
        let wrong = |complaint: String| Err(Mistake::new(position, complaint));
        let unary = ["abs", "sqrt", "full", "rate"].into_iter().find(|&known| known == name);
        let (operation, counts, wanted) = match name {
            "full" if self.is_half => return wrong("`full` stands inside `full`".to_owned()),
            "rate" if self.in_rate.is_some() => {
                return wrong("`rate` stands inside `rate`".to_owned());
            }
            "hypot" => (Operation::Hypot, 2..=2, "two arguments"),
            "min" => (Operation::Min, 2..=usize::MAX, "two or more arguments"),
            "max" => (Operation::Max, 2..=usize::MAX, "two or more arguments"),
            _ if unary.is_some() => (Operation::Add, 1..=1, "one argument"),
            _ => return wrong(format!("`{name}` is no function; there are {FUNCTIONS}")),
        };
        let was_half = self.is_half;
        self.is_half |= name == "full";
        if name == "rate" {
            self.in_rate = Some(Vec::new());
        }
        let (mut all, mut count) = (self.nested(Self::any)?, 1);
        while self.skip(",") {
            all = Node {
                position,
                what: What::Binary(operation, [all, self.nested(Self::any)?].into()),
            };
            count += 1;
        }
        self.is_half = was_half;
        match unary {
            _ if !self.skip(")") => Err(self.expected("`)`")),
            _ if !counts.contains(&count) => wrong(format!("`{name}` takes {wanted}")),
            Some("rate") => {
                let mentions = self.in_rate.take().unwrap_or_default();
                Ok(Node { position, what: What::Rate(all.into(), mentions) })
            }
            Some(name) => Ok(Node { position, what: What::Unary(name, all.into()) }),
            None => Ok(all),
        }
    }
}

fn number(text: &str) -> Option<What> {
    let text = text.replace('_', "");
    text.parse().map(What::Integer).or_else(|_| text.parse().map(What::Real)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spacing_and_the_spelling_of_logic_are_no_difference() {
        let text = |typed| Formula::parse(typed).unwrap().text;
        let regular = "not qc + `q i` > -1e-5 and min(a, 2) - (b) ** -2 <= full(w) or lat < 3";
        assert_eq!(text("~qc+`q i`>- 1e-5&min ( a,2 )-( b )**-2<=full(w)\n| lat<3 "), regular);
        assert_eq!(text(regular), regular);
    }

    #[test]
    fn any_text_is_parsed_or_refused_at_a_place_in_it() {
        let pieces = "( ( ) ) , a a lat 1 2.5 1e 1e-3 . ` + - * ** / < >= == = \
            not ~ and | min full rate \
            abs hypot é \u{0} \u{1F600} _ __import__ [";
        let pieces: Vec<_> = pieces.split(' ').chain([" "; 12]).collect();
        let (mut random, mut sound) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..100_000 {
            let text: String =
                (0..random.usize(..9)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            match Formula::parse(&text) {
                Ok(formula) => {
                    assert_eq!(Formula::parse(&formula.text).unwrap().text, formula.text);
                    sound += 1;
                }
                Err(mistake) => {
                    assert!(mistake.position <= text.chars().count(), "{text}");
                    assert!(mistake.shown_in("--where", &text).to_string().ends_with('^'));
                }
            }
        }
        assert!(sound > 1000, "only {sound} were parsed");
        for start in ["(", "-", "not ", "2**", "abs(", "a+"] {
            let mistake = Formula::parse(&start.repeat(if start == "a+" { 5000 } else { 400 }))
                .err()
                .unwrap();
            assert!(mistake.complaint.contains("limit"), "{start}");
        }
    }
}
