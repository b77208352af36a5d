//! The CF calendars.

/// Nanoseconds from the start of a calendar's year 0. Only those of one calendar compare.
pub(crate) type Instant = i128;

pub(super) const SECOND: i128 = 1_000_000_000;
pub(super) const DAY: i128 = 86_400 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Calendar {
    /// Julian until October 1582, Gregorian after.
    Standard,
    Gregorian,
    Julian,
    NoLeap,
    AllLeap,
    Days360,
}

impl Calendar {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name.to_lowercase().as_str() {
            "standard" | "gregorian" => Self::Standard,
            "proleptic_gregorian" => Self::Gregorian,
            "julian" => Self::Julian,
            "noleap" | "365_day" => Self::NoLeap,
            "all_leap" | "366_day" => Self::AllLeap,
            "360_day" => Self::Days360,
            _ => return None,
        })
    }

    pub fn day_number(self, year: i128, month: i128, day: i128) -> i128 {
        // Counting from March puts the leap day at the end of the year.
        let (years, months) = if month < 3 { (year - 1, month + 9) } else { (year, month - 3) };
        let common = 365 * years + (153 * months + 2) / 5 + day + 59;
        match self {
            Self::Standard if (year, month, day) < (1582, 10, 15) => {
                Self::Julian.day_number(year, month, day)
            }
            Self::Standard | Self::Gregorian => {
                common + years.div_euclid(4) - years.div_euclid(100) + years.div_euclid(400)
            }
            Self::Julian => common + years.div_euclid(4) - 2,
            Self::NoLeap => common,
            Self::AllLeap => common + years,
            Self::Days360 => 360 * year + 30 * (month - 1) + day - 1,
        }
    }

    pub fn date(self, number: i128) -> (i128, i128, i128) {
        let starts_by = |year, month| self.day_number(year, month, 1) <= number;
        let mut year =
            number * 400 / (self.day_number(2400, 1, 1) - self.day_number(2000, 1, 1)) + 2;
        while !starts_by(year, 1) {
            year -= 1;
        }
        let month = (1..=12).rfind(|&month| starts_by(year, month)).unwrap_or(1);
        let day = (1..=31).rfind(|&day| self.day_number(year, month, day) == number).unwrap_or(1);
        (year, month, day)
    }

    /// Reads dates such as `2020-1-20`, `2020-01-20T06:30:00.5Z` and `2020-01-20 06:30 +01:00`.
    pub fn parse(self, text: &str) -> Option<Instant> {
        let text = text.trim().trim_end_matches("UTC").trim_end_matches('Z');
        let (date, rest) = text.split_once(['T', ' ']).unwrap_or((text, ""));
        let (sign, date) = date.strip_prefix('-').map_or((1, date), |date| (-1, date));
        let date: Vec<i32> =
            date.split('-').map(|part| part.parse().ok()).collect::<Option<_>>()?;
        let [year, month @ 1..=12, day @ 1..=31] =
            [0, 1, 2].map(|at| i128::from(*date.get(at).unwrap_or(&1)))
        else {
            return None;
        };
        let clock = |text: &str| -> Option<i128> {
            let parts =
                text.trim().split(':').filter(|part| !part.is_empty()).zip([3600.0, 60.0, 1.0]);
            let part = |(part, seconds): (&str, f64)| {
                part.parse()
                    .ok()
                    .filter(|n| (0.0..=60.0).contains(n))
                    .map(|n: f64| (n * seconds * 1e9).round() as i128)
            };
            parts.map(part).sum()
        };
        let (time, zone) = rest.split_at(rest.find(['+', '-']).unwrap_or(rest.len()));
        let digits = zone.get(1..).unwrap_or_default().trim();
        let shift = if digits.len() == 4 && !digits.contains(':') {
            clock(&format!("{}:{}", digits.get(..2)?, digits.get(2..)?))?
        } else {
            clock(digits)?
        };
        Some(
            self.day_number(sign * year, month, day) * DAY + clock(time)?
                - if zone.starts_with('-') { -shift } else { shift },
        )
    }
}
