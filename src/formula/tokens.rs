//! Cuts a formula into numbers, names and signs.

use super::Mistake;

const MAX_CHARACTERS: usize = 2000;

/// Longer ones first, each with the one that it stands for.
const SIGNS: [(&str, &str); 17] = [
    ("**", "**"),
    ("<=", "<="),
    (">=", ">="),
    ("==", "=="),
    ("!=", "!="),
    ("&", "and"),
    ("|", "or"),
    ("~", "not"),
    ("+", "+"),
    ("-", "-"),
    ("*", "*"),
    ("/", "/"),
    ("<", "<"),
    (">", ">"),
    ("(", "("),
    (")", ")"),
    (",", ","),
];
const WORDS: [&str; 3] = ["and", "or", "not"];

#[derive(Clone, PartialEq)]
pub(super) enum Token {
    Number(String),
    Name(String),
    /// A name in backticks, which is always a variable's.
    Quoted(String),
    Sign(&'static str),
    End,
}

impl std::fmt::Display for Token {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Number(text) | Self::Name(text) => out.write_str(text),
            Self::Quoted(name) => write!(out, "`{name}`"),
            Self::Sign(sign) => out.write_str(sign),
            Self::End => Ok(()),
        }
    }
}

fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// The bytes of the number that a text begins with, and of any letters stuck to it.
fn number_len(text: &str) -> usize {
    let mut before = ' ';
    let ends = |letter: char| {
        let is_exponent_sign = matches!((before, letter), ('e' | 'E', '+' | '-'));
        before = letter;
        !(is_in_name(letter) || letter == '.' || is_exponent_sign)
    };
    text.find(ends).unwrap_or(text.len())
}

/// The token that a text begins with, and its bytes.
fn first_token(text: &str, first: char) -> Result<(Token, usize), String> {
    if first.is_ascii_digit() || first == '.' {
        let len = number_len(text);
        return Ok((Token::Number(text[..len].to_owned()), len));
    } else if is_in_name(first) {
        let name = text.split(|letter| !is_in_name(letter)).next().unwrap_or_default();
        let word = WORDS.into_iter().find(|word| word.eq_ignore_ascii_case(name));
        return Ok((word.map_or_else(|| Token::Name(name.to_owned()), Token::Sign), name.len()));
    } else if first == '`' {
        let (name, _) = text[1..].split_once('`').ok_or("this backtick is never closed")?;
        return Ok((Token::Quoted(name.to_owned()), name.len() + 2));
    }
    let sign = SIGNS.into_iter().find(|sign| text.starts_with(sign.0));
    sign.map(|(typed, meant)| (Token::Sign(meant), typed.len())).ok_or_else(|| {
        let remedy = match first {
            '=' => "compare with ==, <= or >=",
            '^' => "a power is written **",
            '!' => "write not, or !=",
            _ => "put an odd name in backticks",
        };
        format!("{first:?} has no meaning; {remedy}")
    })
}

/// Each with its position. The last is the end.
pub(super) fn tokens(text: &str) -> Result<Vec<(Token, usize)>, Mistake> {
    if text.chars().count() > MAX_CHARACTERS {
        let complaint = format!("it goes beyond the limit of {MAX_CHARACTERS} characters");
        return Err(Mistake::new(MAX_CHARACTERS, complaint));
    }
    let (mut tokens, mut rest) = (Vec::new(), text.trim_start());
    let position = |rest: &str| text[..text.len() - rest.len()].chars().count();
    while let Some(first) = rest.chars().next() {
        let (token, len) =
            first_token(rest, first).map_err(|why| Mistake::new(position(rest), why))?;
        tokens.push((token, position(rest)));
        rest = rest[len..].trim_start();
    }
    tokens.push((Token::End, text.trim_end().chars().count()));
    Ok(tokens)
}

/// The same text for any spacing. Stores keep it, so it must never change.
pub(super) fn spaced(tokens: &[(Token, usize)]) -> String {
    let (mut text, mut sticks, mut before) = (String::new(), true, &Token::Sign("("));
    for (token, _) in tokens {
        let is_call = matches!((before, token), (Token::Name(_), Token::Sign("(")));
        let closes = matches!(token, Token::Sign(")" | ",") | Token::End);
        text += if sticks || is_call || closes { "" } else { " " };
        text += &token.to_string();
        let follows_operator = matches!(before, Token::Sign(sign) if *sign != ")");
        sticks = *token == Token::Sign("(")
            || (follows_operator && matches!(token, Token::Sign("-" | "+")));
        before = token;
    }
    text
}
