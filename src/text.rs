//! Shows names and other words from data as text, which cannot steer a terminal or forge a line.

use serde_json::Value;

/// Controls, the separators of lines and paragraphs, and what changes the direction of writing.
fn steers(letter: char) -> bool {
    letter.is_control()
        || matches!(letter as u32, 0x61C | 0x200E | 0x200F | 0x2028..=0x202E | 0x2066..=0x2069)
}

/// One line, with JSON's escapes for all that steers. To escape it again changes nothing.
pub(crate) fn escaped(text: impl std::fmt::Display) -> String {
    let mut shown = String::new();
    for letter in text.to_string().chars() {
        if steers(letter) {
            shown.extend([format!("\\u{:04x}", letter as u32)]);
        } else {
            shown.push(letter);
        }
    }
    shown
}

/// JSON on one line. Its strings decode to what the data holds, also if they were [`escaped`].
pub(crate) fn json_line(value: &Value) -> String {
    const BACKSLASH: &str = r"\\";
    let (json, mut line) = (escaped(value), String::new());
    let mut rest = json.as_str();
    while let Some((before, after)) = rest.split_once(BACKSLASH) {
        let code = after
            .strip_prefix('u')
            .and_then(|hex| hex.get(..4).filter(|hex| !hex.starts_with('+')));
        let code = code.and_then(|hex| u32::from_str_radix(hex, 16).ok());
        let is_escape = code.and_then(char::from_u32).is_some_and(steers);
        line.extend([before, if is_escape { r"\" } else { BACKSLASH }]);
        rest = after;
    }
    line + rest
}

/// In the largest unit of which it is at least two, such as `90 min` or `2.5 days`.
pub(crate) fn show_seconds(seconds: f64) -> String {
    let units = [(86_400.0, "days"), (3600.0, "h"), (60.0, "min")];
    let (length, unit) = units.into_iter().find(|own| seconds >= 2.0 * own.0).unwrap_or((1.0, "s"));
    format!("{} {unit}", (100.0 * seconds / length).round() / 100.0)
}

/// The few names that are most like a mistyped one, whatever their case.
pub(crate) fn nearest<'a>(typed: &str, names: &'a [String]) -> Vec<&'a String> {
    let likeness = |name: &str| strsim::jaro_winkler(&typed.to_lowercase(), &name.to_lowercase());
    let mut near: Vec<_> = names.iter().map(|name| (likeness(name), name)).collect();
    near.sort_by(|a, b| b.0.total_cmp(&a.0));
    let least = near.first().map_or(1.0, |best| (best.0 - 0.1).max(0.75));
    near.into_iter().take(3).filter(|one| one.0 >= least).map(|one| one.1).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::{Error, invalid};

    const NAME: &str = "é\\n\x1b[2J\n\u{9b}\u{202e}";
    const SHOWN: &str = r"é\n\u001b[2J\u000a\u009b\u202e";

    #[test]
    fn text_is_escaped_once() {
        assert_eq!([escaped(NAME), escaped(SHOWN)], [SHOWN; 2]);
        for text in [NAME, SHOWN] {
            let line = json_line(&text.into());
            assert!(!line.contains(steers));
            assert_eq!(serde_json::from_str::<String>(&line).unwrap(), NAME);
        }
    }

    #[test]
    fn only_the_program_breaks_the_lines_of_an_error() {
        let error = invalid!("{NAME}").with_line(NAME).within(NAME);
        assert_eq!(error.to_string(), format!("{SHOWN}: {SHOWN}\n{SHOWN}"));
        let others = [Error::NotFound(NAME.into()), Error::Internal(NAME.into())];
        for error in
            [Error::damaged(NAME, NAME), Error::storage("read", NAME, NAME)].iter().chain(&others)
        {
            assert!(!error.to_string().contains(steers));
        }
    }
}
