//! CF times in all CF calendars, and ICON's `day as %Y%m%d.%f`.

use super::calendar::{Calendar, DAY, Instant, Period, SECOND};
use super::{reference, units};
use crate::error::{Result, require};
use crate::store::{Attributes, DType, Values};

/// Coarsest first, each with its other spellings.
pub(crate) const UNITS: [(&str, i128, &[&str]); 7] = [
    ("days", DAY, &["day", "d"]),
    ("hours", 3600 * SECOND, &["hour", "hr", "hrs", "h"]),
    ("minutes", 60 * SECOND, &["minute", "min", "mins"]),
    ("seconds", SECOND, &["second", "sec", "secs", "s"]),
    ("milliseconds", 1_000_000, &["millisecond", "msec", "ms"]),
    ("microseconds", 1000, &["microsecond", "us"]),
    ("nanoseconds", 1, &["nanosecond", "ns"]),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scale {
    Since {
        unit: i128,
        epoch: Instant,
    },
    Duration {
        unit: i128,
    },
    /// The date as the digits before the point, the part of the day after it.
    Digits,
}

/// How numbers count time evenly.
#[derive(Clone, Copy)]
pub(super) struct Counting {
    /// In nanoseconds.
    pub unit: i128,
    /// What 0 stands for.
    pub epoch: Instant,
}

/// How the numbers of a coordinate stand for dates or durations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Clock {
    calendar: Calendar,
    scale: Scale,
}

/// The unit and the reference date in units such as `hours since 2020-01-01`.
pub(super) fn split_at_since(units: &str) -> Option<(&str, &str)> {
    let lower = units.to_ascii_lowercase().replace('\t', " ");
    let around = |word: &str| lower.find(word).map(|at| (&units[..at], &units[at + word.len()..]));
    // UDUNITS also uses the others to shift units that are not of time.
    let others = [" after ", " from ", " ref ", "@"].into_iter().filter_map(around);
    around(" since ").or_else(|| { others }.find(|(unit, _)| units::in_seconds(unit).is_some()))
}

/// Whether the units speak of dates, even in a way that [`Clock`] cannot follow.
pub(crate) fn has_date_units(attrs: &Attributes) -> bool {
    attrs
        .text("units")
        .is_some_and(|units| split_at_since(units).is_some() || units.contains(" as %Y"))
}

fn calendar_of(attrs: &Attributes) -> Option<Calendar> {
    Calendar::named(attrs.text("calendar").unwrap_or("standard"))
}

/// Fails if the units count from a date that cannot be read, or that the calendar lacks.
pub(crate) fn check_reference_date(attrs: &Attributes) -> Result<()> {
    let date = attrs.text("units").and_then(split_at_since);
    let Some(((_, date), calendar)) = date.zip(calendar_of(attrs)) else { return Ok(()) };
    require!(
        reference::parse(date, calendar).is_some(),
        "its units are `{}`, and `{}` is not understood as a date of the {} calendar; write it \
         like 2020-01-20 06:30:00 +01:00",
        attrs.text("units").unwrap_or_default(),
        date.trim(),
        attrs.text("calendar").unwrap_or("standard")
    );
    Ok(())
}

impl Clock {
    pub fn of(attrs: &Attributes) -> Option<Self> {
        let (calendar, units) = (calendar_of(attrs)?, attrs.text("units")?);
        let usual = |name: &str| {
            let name = name.trim().to_lowercase();
            let is_it = |unit: &&(_, _, &[_])| unit.0 == name || unit.2.contains(&name.as_str());
            let is_month = calendar == Calendar::Days360 && name.starts_with("month");
            UNITS.iter().find(is_it).map(|unit| unit.1).or(is_month.then_some(30 * DAY))
        };
        let any = |name: &str| {
            let nanoseconds = units::in_seconds(name).map(|seconds| (seconds * 1e9).round());
            nanoseconds.filter(|count| (1.0..1e18).contains(count)).map(|count| count as i128)
        };
        let scale = match split_at_since(units) {
            Some((unit, epoch)) => Scale::Since {
                unit: usual(unit).or_else(|| any(unit))?,
                epoch: reference::parse(epoch, calendar)?,
            },
            None if units.starts_with("day as %Y%m%d") => Scale::Digits,
            None => Scale::Duration { unit: usual(units)? },
        };
        Some(Self { calendar, scale })
    }

    /// A date as the tables write it in a model calendar, in seconds since some origin.
    #[cfg(feature = "python")]
    pub fn seconds_of(date: &str, calendar: &str) -> Option<f64> {
        let calendar = calendar_of(&Attributes::of(&serde_json::json!({"calendar": calendar})))?;
        reference::parse(date, calendar).map(|instant| instant as f64 / 1e9)
    }

    pub fn is_duration(&self) -> bool {
        matches!(self.scale, Scale::Duration { .. })
    }

    fn is_real(&self) -> bool {
        self.is_civil() || matches!(self.calendar, Calendar::Utc | Calendar::Tai)
    }

    fn is_civil(&self) -> bool {
        matches!(self.calendar, Calendar::Standard | Calendar::Gregorian)
    }

    pub(crate) fn compares_with(&self, other: &Self) -> bool {
        self.is_duration() == other.is_duration()
            && (self.calendar == other.calendar || (self.is_civil() && other.is_civil()))
    }

    pub(super) fn counting(&self) -> Option<Counting> {
        match self.scale {
            Scale::Since { unit, epoch } => Some(Counting { unit, epoch }),
            Scale::Duration { unit } => Some(Counting { unit, epoch: 0 }),
            Scale::Digits => None,
        }
    }

    /// `None` for a missing time. `decoded` holds the same values after CF decoding.
    pub(crate) fn instants(
        &self,
        stored: &Values,
        dtype: DType,
        decoded: &[f64],
    ) -> Vec<Option<Instant>> {
        let whole = stored.to_i128(dtype);
        let instant = |(&value, whole): (&f64, i128)| {
            // NumPy's "not a time" is the least int64.
            if value.is_nan() || value.abs() > 9.2e18 {
                return None;
            }
            let Some(Counting { unit, epoch }) = self.counting() else {
                let (digits, hundredths) =
                    (value.trunc() as i128, (value.fract() * 8_640_000.0).round() as i128);
                let date = [digits / 10_000, digits / 100 % 100, digits % 100];
                return self.calendar.instant(date, hundredths * SECOND / 100);
            };
            if whole as f64 == value {
                return Some(epoch + whole * unit);
            }
            // Rounded to a microsecond, millisecond or second, as the float's precision allows.
            let error =
                value.abs() * unit as f64 * if dtype == DType::F32 { 1.2e-7 } else { 2.3e-16 };
            let step = [1000, 1_000_000]
                .into_iter()
                .find(|&step| step as f64 > 2.0 * error)
                .unwrap_or(SECOND);
            let rest = (value.fract() * unit as f64 / step as f64).round() as i128 * step;
            Some(epoch + value.trunc() as i128 * unit + rest)
        };
        decoded.iter().zip(whole).map(instant).collect()
    }

    /// Microseconds since 1970, or of the duration, where the calendar is the real one.
    pub fn microseconds(&self, instant: Instant) -> Option<i64> {
        let origin =
            if self.is_duration() { 0 } else { Calendar::Gregorian.day_number(1970, 1, 1) * DAY };
        i64::try_from((self.calendar.without_leaps(instant) - origin).div_euclid(1000))
            .ok()
            .filter(|_| self.is_real())
    }

    pub fn place_in(&self, period: Period, instant: Instant) -> i128 {
        self.calendar.place_in(period, instant)
    }

    /// The year, the month and the day.
    pub fn date(&self, instant: Instant) -> [i128; 3] {
        self.calendar.civil(instant).0
    }

    pub(super) fn time_of_day(&self, instant: Instant) -> i128 {
        self.calendar.without_leaps(instant).rem_euclid(DAY)
    }

    pub fn calendar_name(&self) -> &'static str {
        self.calendar.name()
    }

    /// Those of a common and of a leap year.
    pub fn days_in_years(&self) -> [i128; 2] {
        [2001, 2004].map(|year| self.calendar.days_in(year))
    }

    pub fn days_in_year_of(&self, instant: Instant) -> i128 {
        self.calendar.days_in(self.date(instant)[0])
    }

    /// Whether a timestamp, which is always Gregorian, would show another date.
    pub fn is_julian_at(&self, instant: Instant) -> bool {
        self.calendar == Calendar::Standard
            && instant < self.calendar.day_number(1582, 10, 15) * DAY
    }

    pub fn has_timestamps(&self) -> bool {
        self.is_real() && !self.is_duration()
    }

    /// As ISO 8601, or a duration in hours.
    pub fn show(&self, instant: Instant) -> String {
        if self.is_duration() {
            return format!("{} h", instant as f64 / 3.6e12);
        }
        let ([year, month, day], time) = self.calendar.civil(instant);
        let (seconds, rest, sign) = (time / SECOND, time % SECOND, if year < 0 { "-" } else { "" });
        let fraction = if rest == 0 {
            String::new()
        } else {
            format!(".{rest:09}").trim_end_matches('0').to_owned()
        };
        format!(
            "{sign}{:04}-{month:02}-{day:02}T{:02}:{:02}:{:02}{fraction}",
            year.abs(),
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected dates are those of cftime's `num2date`.
    #[test]
    fn dates_in_every_calendar() {
        for (units, calendar, value, date) in [
            ("days since 2000-01-01", "360_day", 59.0, "2000-02-30T00:00:00"),
            ("days since 2000-01-01", "noleap", 59.5, "2000-03-01T12:00:00"),
            ("days since 2001-01-01", "all_leap", 59.0, "2001-02-29T00:00:00"),
            ("days since 1900-02-28", "julian", 1.0, "1900-02-29T00:00:00"),
            ("days since 1900-02-28", "proleptic_gregorian", 1.0, "1900-03-01T00:00:00"),
            ("days since 0001-01-01", "noleap", 730_000.0 + 1.0 / 72.0, "2001-01-01T00:20:00"),
            ("days since 1-1-1", "standard", -1.0, "-0001-12-31T00:00:00"),
            ("days since -1-12-31", "julian", 1.0, "0001-01-01T00:00:00"),
            ("days since 1-1-1", "proleptic_gregorian", -1.0, "0000-12-31T00:00:00"),
            ("Weeks  AFTER 2000-01-01", "tai", 1.0, "2000-01-08T00:00:00"),
            // cftime lacks this calendar. A leap second lies between the two.
            ("seconds since 2016-12-31 23:59:58", "utc", 4.0, "2017-01-01T00:00:01"),
            ("days since 1582-10-04", "standard", 1.0, "1582-10-15T00:00:00"),
            ("hours since 1-1-1 00:00:0.0", "standard", 17_067_072.0, "1948-01-01T00:00:00"),
            ("minutes since 2020-1-20T06:00:00+01:00", "standard", -330.0, "2020-01-19T23:30:00"),
            (
                "day as %Y%m%d.%f",
                "proleptic_gregorian",
                20_200_120.020_833_33,
                "2020-01-20T00:30:00",
            ),
        ] {
            let clock = Clock::of(&Attributes::of(
                &serde_json::json!({"units": units, "calendar": calendar}),
            ))
            .unwrap();
            let instant =
                clock.instants(&Values::of(vec![value]), DType::F64, &[value])[0].unwrap();
            assert_eq!(clock.show(instant), date, "{units}");
        }
    }
}
