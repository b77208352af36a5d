//! The CF calendars.

/// Nanoseconds from the start of a calendar's year 0. Only those of one calendar compare.
pub(crate) type Instant = i128;

pub(super) const SECOND: i128 = 1_000_000_000;
pub(super) const DAY: i128 = 86_400 * SECOND;

/// The years and months that began after a leap second.
#[expect(clippy::unreadable_literal, reason = "they are dates")]
const LEAP_SECONDS: [i128; 27] = [
    197207, 197301, 197401, 197501, 197601, 197701, 197801, 197901, 198001, 198107, 198207, 198307,
    198507, 198801, 199001, 199101, 199207, 199307, 199407, 199601, 199707, 199901, 200601, 200901,
    201207, 201507, 201701,
];

/// A part of a date that recurs, as xarray names it after a `groupby`.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Period {
    DayOfYear,
    Month,
    Hour,
}

impl Period {
    pub const HOUR: i128 = 3600 * SECOND;

    pub fn of_dim(name: &str) -> Option<Self> {
        let all = [("dayofyear", Self::DayOfYear), ("month", Self::Month), ("hour", Self::Hour)];
        all.into_iter().find(|known| known.0.eq_ignore_ascii_case(name)).map(|known| known.1)
    }

    pub fn range(self) -> std::ops::RangeInclusive<f64> {
        match self {
            Self::DayOfYear => 1.0..=366.0,
            Self::Month => 1.0..=12.0,
            Self::Hour => 0.0..=23.99,
        }
    }

    /// All its values in order, if there are just so many.
    pub fn all(self, len: usize) -> Option<Vec<f64>> {
        let first = match (self, len) {
            (Self::DayOfYear, 360 | 365 | 366) | (Self::Month, 12) => 1,
            (Self::Hour, 24) => 0,
            _ => return None,
        };
        Some((first..first + len).map(|value| value as f64).collect())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Calendar {
    /// Julian until October 1582, Gregorian after.
    Standard,
    Gregorian,
    Julian,
    NoLeap,
    AllLeap,
    Days360,
    /// Gregorian, with leap seconds.
    Utc,
    /// Gregorian, and ahead of UTC by its leap seconds.
    Tai,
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
            "utc" => Self::Utc,
            "tai" => Self::Tai,
            _ => return None,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Standard => "standard",
            Self::Gregorian => "proleptic_gregorian",
            Self::Julian => "julian",
            Self::NoLeap => "noleap",
            Self::AllLeap => "all_leap",
            Self::Days360 => "360_day",
            Self::Utc => "utc",
            Self::Tai => "tai",
        }
    }

    pub fn days_in(self, year: i128) -> i128 {
        self.day_number(year + 1, 1, 1) - self.day_number(year, 1, 1)
    }

    pub fn day_number(self, year: i128, month: i128, day: i128) -> i128 {
        // Counting from March puts the leap day at the end of the year.
        let (years, months) = if month < 3 { (year - 1, month + 9) } else { (year, month - 3) };
        let common = 365 * years + (153 * months + 2) / 5 + day + 59;
        match self {
            Self::Standard if (year, month, day) < (1582, 10, 15) => {
                Self::Julian.day_number(year, month, day)
            }
            Self::Standard | Self::Gregorian | Self::Utc | Self::Tai => {
                common + years.div_euclid(4) - years.div_euclid(100) + years.div_euclid(400)
            }
            Self::Julian => common + years.div_euclid(4) - 2,
            Self::NoLeap => common,
            Self::AllLeap => common + years,
            Self::Days360 => 360 * year + 30 * (month - 1) + day - 1,
        }
    }

    fn date(self, number: i128) -> (i128, i128, i128) {
        let starts_by = |year, month| self.day_number(year, month, 1) <= number;
        let mut year = number * 400 / (self.day_number(2400, 1, 1) - self.day_number(2000, 1, 1));
        // Early years of the standard calendar are longer than the later ones.
        year += 2 + year.abs() / 10_000;
        while !starts_by(year, 1) {
            year -= 1;
        }
        let month = (1..=12).rfind(|&month| starts_by(year, month)).unwrap_or(1);
        let day = (1..=31).rfind(|&day| self.day_number(year, month, day) == number).unwrap_or(1);
        (year, month, day)
    }

    /// Whether the year before 1 is -1, as in history.
    fn skips_year_zero(self) -> bool {
        matches!(self, Self::Standard | Self::Julian)
    }

    /// The midnights that followed a leap second, counted without leap seconds.
    fn leaps(self) -> impl Iterator<Item = Instant> {
        let midnight = move |&at: &i128| self.day_number(at / 100, at % 100, 1) * DAY;
        LEAP_SECONDS.iter().filter(move |_| self == Self::Utc).map(midnight)
    }

    /// `None` if the calendar has no such date. `time` counts from its midnight.
    pub fn instant(self, [year, month, day]: [i128; 3], time: i128) -> Option<Instant> {
        let skips = self.skips_year_zero();
        let counted = year + i128::from(skips && year < 0);
        let number = self.day_number(counted, month, day);
        let exists = !(skips && year == 0) && self.date(number) == (counted, month, day);
        let wall = number * DAY + time;
        exists.then(|| wall + SECOND * self.leaps().filter(|&leap| leap <= wall).count() as i128)
    }

    /// An instant as it would be counted without leap seconds.
    pub fn without_leaps(self, instant: Instant) -> Instant {
        self.leaps().fold(instant, |wall, leap| if wall >= leap { wall - SECOND } else { wall })
    }

    pub fn place_in(self, period: Period, instant: Instant) -> i128 {
        let wall = self.without_leaps(instant);
        let (number, time) = (wall.div_euclid(DAY), wall.rem_euclid(DAY));
        match (period, self.date(number)) {
            (Period::DayOfYear, (year, ..)) => 1 + number - self.day_number(year, 1, 1),
            (Period::Month, (_, month, _)) => month,
            (Period::Hour, _) => time / Period::HOUR,
        }
    }

    /// The year as it is written, the month, the day, and the time since midnight.
    pub fn civil(self, instant: Instant) -> ([i128; 3], i128) {
        let wall = self.without_leaps(instant);
        let (year, month, day) = self.date(wall.div_euclid(DAY));
        ([year - i128::from(self.skips_year_zero() && year < 1), month, day], wall.rem_euclid(DAY))
    }
}
