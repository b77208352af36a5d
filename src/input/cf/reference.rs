//! Reads the date after `since`, in the spellings that xarray or UDUNITS reads.
//!
//! Both pass over what they cannot read, such as `CET`. Here that is a date not understood.

use super::calendar::{Calendar, Instant, SECOND};

const MONTHS: &str =
    "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// The text that is still to be read, in lower case.
#[derive(Clone, Copy)]
struct Cursor<'a>(&'a str);

impl<'a> Cursor<'a> {
    fn skip(&mut self, start: &str) -> bool {
        self.0.strip_prefix(start).map(|rest| self.0 = rest).is_some()
    }

    fn skip_spaces(&mut self) -> bool {
        let before = std::mem::replace(self, Self(self.0.trim_start()));
        before.0.len() > self.0.len()
    }

    fn digits(&mut self) -> &'a str {
        let digits;
        (digits, self.0) = self.0.split_at(self.0.bytes().take_while(u8::is_ascii_digit).count());
        digits
    }

    /// The digits after a separator, if both are there.
    fn field(&mut self, separator: &str) -> Option<&'a str> {
        let mut ahead = *self;
        let has_separator = ahead.skip(separator);
        ahead.skip_spaces();
        let digits = Some(ahead.digits()).filter(|digits| has_separator && !digits.is_empty())?;
        *self = ahead;
        Some(digits)
    }

    /// Year, month and day, and the digits of a clock that follows without a break.
    fn date(&mut self) -> Option<([i128; 3], &'a str)> {
        let sign = if self.skip("-") { -1 } else { 1 };
        self.skip("+");
        let first = self.digits();
        let month = |separator| Some((separator, self.field(separator)?));
        let (fields, clock) = match (
            ["-", "/", ".", "_", " "]
                .into_iter()
                .filter(|&at| first.len() < 8 && (at != " " || first.len() == 4))
                .find_map(month),
            first.len(),
        ) {
            (Some((separator, month)), _) => match (first, month, self.field(separator)) {
                // UDUNITS takes a lone number after a space for the hour.
                (.., None) if separator == " " => return None,
                (a, b, Some(year)) if year.len() == 4 && a.len() <= 2 => {
                    (if number(a)? > 12 { [year, b, a] } else { [year, a, b] }, "")
                }
                (year, month, day) => ([year, month, day.unwrap_or("1")], ""),
            },
            (None, 1..=4) => ([first, "1", "1"], ""),
            // Others of six digits are a year and a month to UDUNITS, but three fields to xarray.
            (None, 6) if (1..=31).contains(&number(&first[2..4])?) => return None,
            (None, 5 | 6) => ([&first[..4], &first[4..], "1"], ""),
            (None, len @ 7..) => {
                ([&first[..4], &first[4..6], &first[6..len.min(8)]], &first[len.min(8)..])
            }
            (None, _) => return None,
        };
        let [year, month, day] = fields;
        let is_short = month.len() <= 2 && day.len() <= 2;
        is_short.then_some(([sign * number(year)?, number(month)?, number(day)?], clock))
    }

    /// Nanoseconds since midnight. `first` are the digits that it begins with.
    fn clock(&mut self, first: &str) -> Option<i128> {
        let mut fields: Vec<&str> = match first.len() {
            1 | 2 => vec![first],
            len @ (4 | 6) => (0..len).step_by(2).map(|at| &first[at..at + 2]).collect(),
            _ => return None,
        };
        while first.len() <= 2
            && fields.len() < 3
            && let Some(field) = self.field(":")
        {
            fields.push(field);
        }
        let (mut time, units) = (0, [3600 * SECOND, 60 * SECOND, SECOND]);
        for ((field, unit), most) in fields.iter().zip(units).zip([23, 59, 60]) {
            time += unit * number(field).filter(|&count| count <= most)?;
        }
        if fields.len() > 1 && (self.skip(".") || self.skip(",")) {
            let digits = self.digits();
            time += units[fields.len() - 1] / SECOND * number(&format!("{digits:0<9}")[..9])?;
        }
        self.skip("h");
        let mut ahead = Self(self.0.trim_start());
        if let Some(half) = ["am", "pm"].into_iter().position(|half| ahead.skip(half)) {
            *self = ahead;
            let noon = 12 * units[0];
            return (time < noon + units[0]).then_some(time % noon + half as i128 * noon);
        }
        Some(time)
    }

    /// Nanoseconds ahead of UTC. It must be the end of the text.
    fn zone(mut self) -> Option<i128> {
        let name = |cursor: &mut Self| {
            cursor.skip_spaces();
            ["utc", "gmt", "ut", "z"].into_iter().any(|name| cursor.skip(name))
        };
        let is_named = name(&mut self);
        self.skip_spaces();
        if self.0.is_empty() {
            return Some(0);
        }
        let sign = if self.skip("-") { -1 } else { 1 };
        self.skip("+");
        self.skip_spaces();
        let digits = self.digits();
        let (hours, minutes) = match digits.len() {
            1 | 2 => (digits, self.field(":").unwrap_or("0")),
            len @ (3 | 4) => digits.split_at(len - 2),
            _ => return None,
        };
        let (hours, minutes) = (number(hours)?, number(minutes)?);
        // POSIX and everyday use give `GMT+1` opposite signs.
        let is_clear = !(name(&mut self) | is_named) || hours + minutes == 0;
        let is_sound = is_clear && hours < 24 && minutes < 60 && self.0.is_empty();
        is_sound.then_some(sign * (60 * hours + minutes) * 60 * SECOND)
    }
}

fn number(digits: &str) -> Option<i128> {
    digits.parse::<u32>().ok().map(i128::from)
}

fn place_among(names: &str, word: &str) -> Option<usize> {
    names.split(' ').position(|name| word.len() >= 3 && name.starts_with(word))
}

/// A date that names its month, such as `Sun, 2 Jan 2000 06:00`, in numbers.
fn in_numbers(text: &str) -> Option<String> {
    let (mut year, mut month, mut day, mut rest) = (None, None, None, String::new());
    for word in text.split([' ', ',']).filter(|word| !word.is_empty()) {
        let is_late_year = year.is_none() && word.len() == 4 && number(word).is_some();
        let is_whole = year.and(month).and(day).is_some();
        if word.contains(':') || is_whole || !(rest.is_empty() || is_late_year) {
            rest = format!("{rest} {word}");
            continue;
        }
        for part in word.split(['-', '/', '.']).filter(|part| !part.is_empty()) {
            let digits = ["st", "nd", "rd", "th"].iter().find_map(|end| part.strip_suffix(end));
            let (slot, value) = match place_among(MONTHS, part) {
                Some(at) => (&mut month, at as i128 + 1),
                None if place_among(WEEKDAYS, part).is_some() => continue,
                None if digits.is_none() && part.len() > 2 => (&mut year, number(part)?),
                None => (&mut day, number(digits.unwrap_or(part))?),
            };
            slot.replace(value).is_none().then_some(())?;
        }
    }
    Some(format!("{:04}-{}-{}{rest}", year?, month?, day.unwrap_or(1)))
}

pub(super) fn parse(text: &str, calendar: Calendar) -> Option<Instant> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    let text = in_numbers(&text).unwrap_or(text);
    let mut cursor = Cursor(&text);
    let (date, mut digits) = cursor.date()?;
    let is_dashed = cursor.0.starts_with('-');
    if digits.is_empty() {
        // After a space a sign begins a zone, but right after the date it begins the clock.
        _ = [",", "_", ":", "-", "+"].into_iter().any(|mark| cursor.skip(mark));
        cursor.skip_spaces();
        cursor.skip("t");
        cursor.skip_spaces();
        digits = cursor.digits();
    }
    let time = if digits.is_empty() { 0 } else { cursor.clock(digits)? };
    // In `2000-1-2-3-4`, the last field may be minutes or a zone.
    if is_dashed && cursor.0.starts_with('-') {
        return None;
    }
    calendar.instant(date, time - cursor.zone()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The meanings are those of xarray, or of UDUNITS where xarray drops part of the text.
    #[test]
    fn spellings_of_reference_dates() {
        let read = |text| parse(text, Calendar::Standard);
        for (meaning, spellings) in [
            (
                "2000-01-01 00:00:00",
                "2000|2000-1|200001|20000101|Jan 2000|+2000-1-1 0:0:0.|2000-01-01T",
            ),
            (
                "2000-01-02 00:00:00",
                "2000/01/02|2000.01.02|2000 01 02|2000- 1- 2|01/02/2000|2000-01-02Z",
            ),
            (
                "2000-01-02 00:00:00",
                "January 2, 2000|2000-Jan-02|Sunday, 2nd January 2000|2000-1-2 UTC",
            ),
            ("2000-02-13 00:00:00", "13-02-2000|13.2.2000|2000-02-13 12:00 AM|2000-2-13 0:00 0:00"),
            (
                "2000-01-02 03:00:00",
                "2000-01-02T03|2000-01-02 3|2000-01-02 3h|2000010203|2000-1-2+03:00",
            ),
            (
                "2000-01-02 03:04:00",
                "20000102T0304|20000102 03:04|200001020304|02-JAN-2000 03:04 GMT",
            ),
            (
                "2000-01-02 03:04:05",
                "2000-01-02_03:04:05|2000-01-02-03:04:05|20000102 030405|20000102030405",
            ),
            (
                "2000-01-02 03:04:05",
                "Sun Jan 2 03:04:05 2000|2000-01-02t03:04:05z|2000-1-2 3:4:5 UTC+00:00",
            ),
            ("2000-01-02 03:04:30.5", "2000-01-02 03:04:30,5|20000102T030430.500000000001"),
            (
                "2000-01-02 09:30:00",
                "2000-1-2 3:00 -6:30|2000-1-2 3:00-0630|2000-1-2 3 -630|2000-1-2 10:30 1:00",
            ),
            (
                "2000-01-01 23:00:00",
                "2000-01-02 +01:00|2000-1-1 11:00 pm|2000-1-1 22:59:60|2000-1-2 5:00 6",
            ),
        ] {
            for text in spellings.split('|') {
                assert_eq!(read(text), Some(read(meaning).unwrap()), "{text}");
            }
        }
        let refused = "|never|0000-01-01|2000-02-30|1582-10-10|2000-13-01|200101|2000-002|\
            2000-W01-1|2000 12|2000-1-2 24:00|2000-1-2 304|2000-1-2 3.5|2000-1-2 03-04-05|\
            2000-1-2 03:04 CET|\
            2000-1-2 03:04 GMT+1|2000-1-2 13:00 pm|2000-1-2-3-4|2 Jan 00|99999999999-1-1|2000-1-é";
        assert_eq!(refused.split('|').find(|text| read(text).is_some()), None);
    }
}
