//! The part of Jinja that kerchunk's templates use: names, calls of other templates, and arithmetic
//! on whole numbers. A full engine would run whatever a stranger's file says.

const MAX_DEPTH: usize = 16;
const MAX_BYTES: usize = 4096;
/// The operands that one text may evaluate, with all the templates that it calls.
const MAX_OPERANDS: usize = 256;

#[derive(Clone)]
pub(super) enum Term {
    Number(i64),
    Text(String),
}

impl std::fmt::Display for Term {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Number(number) => number.fmt(out),
            Self::Text(text) => text.fmt(out),
        }
    }
}

/// Of names that come twice, the later counts.
pub(super) fn render(text: &str, names: &[(String, Term)]) -> Result<String, String> {
    Parser { rest: text, names, depth: 0, operands: &mut 0 }.text().ok_or_else(|| {
        let shown: String = text.split('?').next().unwrap_or_default().chars().take(200).collect();
        format!(
            "the template `{shown}` has an unknown name, or more than names, calls and \
             + - * // % ~ on whole numbers"
        )
    })
}

struct Parser<'a> {
    rest: &'a str,
    names: &'a [(String, Term)],
    depth: usize,
    operands: &'a mut usize,
}

impl<'a> Parser<'a> {
    fn text(&mut self) -> Option<String> {
        let mut out = String::new();
        while out.len() <= MAX_BYTES {
            let (plain, rest) = self
                .rest
                .split_once("{{")
                .map_or((self.rest, None), |parts| (parts.0, Some(parts.1)));
            (!plain.contains("{%") && plain.len() <= MAX_BYTES).then(|| out += plain)?;
            let Some(rest) = rest else { return Some(out) };
            self.rest = rest;
            out += &self.expression(0)?.to_string();
            self.skip("}}").then_some(())?;
        }
        None
    }

    fn skip(&mut self, word: &str) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(word).map(|rest| self.rest = rest).is_some()
    }

    fn word(&mut self) -> &'a str {
        let text = self.rest.trim_start();
        let word;
        (word, self.rest) = text
            .split_at(text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len()));
        word
    }

    /// Of operators that bind at least as tightly as those of this rank.
    fn expression(&mut self, rank: usize) -> Option<Term> {
        const RANKS: [&[&str]; 3] = [&["+", "-"], &["~"], &["*", "//", "%"]];
        let Some(operators) = RANKS.get(rank) else { return self.operand() };
        let mut left = self.expression(rank + 1)?;
        while let Some(&operator) = operators.iter().find(|operator| self.skip(operator)) {
            left = match (operator, left, self.expression(rank + 1)?) {
                ("~", a, b) | ("+", a @ Term::Text(_), b @ Term::Text(_)) => {
                    Term::Text(Some(format!("{a}{b}")).filter(|text| text.len() <= MAX_BYTES)?)
                }
                (_, Term::Number(a), Term::Number(b)) => Term::Number(match operator {
                    "+" => a.checked_add(b),
                    "-" => a.checked_sub(b),
                    "*" => a.checked_mul(b),
                    // Only for a positive divisor does this round as Python does.
                    "//" => (b > 0).then(|| a.div_euclid(b)),
                    _ => (b > 0).then(|| a.rem_euclid(b)),
                }?),
                _ => return None,
            };
        }
        Some(left)
    }

    fn operand(&mut self) -> Option<Term> {
        (self.depth, *self.operands) = (self.depth + 1, *self.operands + 1);
        (self.depth <= MAX_DEPTH && *self.operands <= MAX_OPERANDS).then_some(())?;
        let term = if self.skip("(") {
            self.expression(0).filter(|_| self.skip(")"))
        } else if let Some(quote) = ["'", "\""].into_iter().find(|quote| self.skip(quote)) {
            let (text, rest) =
                self.rest.split_once(quote).filter(|parts| !parts.0.contains('\\'))?;
            self.rest = rest;
            Some(Term::Text(text.to_owned()))
        } else {
            let word = self.word();
            word.parse().ok().map(Term::Number).or_else(|| self.named(word))
        };
        self.depth -= 1;
        term
    }

    fn named(&mut self, name: &str) -> Option<Term> {
        let term = &self.names.iter().rfind(|known| known.0 == name)?.1;
        let (Term::Text(template), true) = (term, self.skip("(")) else {
            return Some(term.clone());
        };
        let mut arguments = Vec::new();
        while !self.skip(")") {
            let name = self.word().to_owned();
            self.skip("=").then_some(())?;
            arguments.push((name, self.expression(0)?));
            self.skip(",");
        }
        let mut inner = Parser {
            rest: template,
            names: &arguments,
            depth: self.depth,
            operands: self.operands,
        };
        inner.text().map(Term::Text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_forms_of_the_specification_and_any_other_text() {
        let text = |name: &str, text: &str| (name.to_owned(), Term::Text(text.to_owned()));
        let names =
            [text("u", "host/path"), text("f", "<{{c}}>"), ("i".to_owned(), Term::Number(4))];
        let pieces = "http://{{u}}_{{ i }}|{{(i + 1) * 1000}}|{{f(c='text')}}|\
            {{i // 3 ~ 'x'}} {{7 % i - 1}}";
        assert_eq!(render(pieces, &names).unwrap(), "http://host/path_4|5000|<text>|1x 2");
        let refused =
            ["{{v}}", "{{i / 2}}", "{{i ** 9}}", "{{u * 9}}", "{{i // 0}}", "{% if i %}", "{{i"];
        assert!(refused.iter().all(|text| render(text, &names).is_err()));
        assert!(render(&format!("{{{{{}", "(".repeat(100_000)), &names).is_err());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..5000 {
            let mut bytes = pieces.as_bytes().to_vec();
            bytes[random.usize(..pieces.len())] = random.u8(..);
            let rendered = render(&String::from_utf8_lossy(&bytes), &names);
            assert!(rendered.is_err() || rendered.is_ok_and(|text| text.len() < 100));
        }
    }
}
