//! Coordinates: read, joined across files, compared, and re-expressed without changing meaning.

use std::ops::Range;

use super::Decoding;
use super::calendar::Instant;
use super::roles::LevelType;
use super::time::{Clock, Counting, UNITS, split_at_since};
use super::units::{in_metres, is_pressure};
use crate::error::{Result, invalid};
use crate::number::Number;
use crate::store::{Array, Attributes, DType, Header, Values, c_strides, indices, with_number};

/// The attributes that say how numbers are stored.
const ENCODING: [&str; 5] =
    ["_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"];

#[derive(Clone, Debug)]
pub(crate) struct Coordinate {
    pub header: Header,
    pub dtype: DType,
    /// As stored, in C order.
    pub values: Values,
}

/// What one element means, whatever its encoding.
#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub(crate) enum Meaning {
    Missing,
    Time(Instant),
    Integer(i128),
    Float(f64),
    Text(String),
}

impl Meaning {
    fn number(&self) -> Option<f64> {
        match *self {
            Self::Integer(value) => Some(value as f64),
            Self::Float(value) => Some(value),
            _ => None,
        }
    }

    /// In nanoseconds if both are times; NaN unless both are times or numbers.
    pub fn since(&self, earlier: &Self) -> f64 {
        match (self, earlier) {
            (Self::Time(ours), Self::Time(theirs)) => (ours - theirs) as f64,
            _ => self.number().zip(earlier.number()).map_or(f64::NAN, |(a, b)| a - b),
        }
    }

    /// Whether both are times or numbers, and this one is the lesser.
    pub fn is_before(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Time(ours), Self::Time(theirs)) => ours < theirs,
            _ => self
                .number()
                .zip(other.number())
                .is_some_and(|(a, b)| a < b && !self.matches(other)),
        }
    }

    /// Equality that forgives a float for having been saved in single precision.
    pub fn matches(&self, other: &Self) -> bool {
        let is_rounded = |a: f64, b: f64| f64::from(a as f32) == b;
        match (self, other, self.number().zip(other.number())) {
            (Self::Integer(_), Self::Integer(_), _) | (.., None) => self == other,
            (.., Some((a, b))) => a == b || is_rounded(a, b) || is_rounded(b, a),
        }
    }
}

impl Coordinate {
    /// What a copy of a region says of itself.
    pub fn header_of(array: &Array, region: &[Range<usize>]) -> Header {
        let mut header = array.header.clone();
        header.shape = region.iter().map(ExactSizeIterator::len).collect();
        // These name arrays that do not come along.
        header.attrs.map.retain(|name, _| {
            !matches!(name.as_str(), "bounds" | "coordinates" | "climatology" | "formula_terms")
        });
        header
    }

    pub fn read(array: &Array, region: &[Range<usize>]) -> Result<Self> {
        let header = Self::header_of(array, region);
        let stored = Self { header, dtype: array.dtype, values: array.read(region)? };
        // JSON cannot say that a scale is in single precision, so in Zarr it would give other
        // values.
        Ok(match Decoding::new(array.dtype, &array.attrs) {
            Ok(decoding) if decoding.is_packed() && decoding.is_single_precision() => {
                let values = decoding.values(&stored.values).into_iter().map(|value| value as f32);
                Self { values: Values::of(values.collect()), ..stored.plain(DType::F32) }
            }
            _ => stored,
        })
    }

    /// Dates in the calendar of a clock, along dimensions with these names and lengths.
    pub(super) fn of_dates(
        name: &str,
        (dims, shape): (Vec<String>, Vec<usize>),
        clock: Clock,
        dates: &[Option<Instant>],
    ) -> Option<Self> {
        let units = "microseconds since 2000-01-01";
        let attrs =
            Attributes::of(&serde_json::json!({"units": units, "calendar": clock.calendar_name()}));
        let Counting { unit, epoch } = Clock::of(&attrs)?.counting()?;
        let count = |date: &Option<Instant>| i64::try_from(((*date)? - epoch) / unit).ok();
        let values = Values::of(dates.iter().map(|date| count(date).unwrap_or(i64::MIN)).collect());
        let header = Header { name: name.to_owned(), dims, shape, attrs };
        Some(Self { header, dtype: DType::I64, values })
    }

    /// A scalar time as one that lies `len` times along a dimension, in units that later ones fit.
    pub fn along(&self, dim: &str, len: usize) -> Self {
        let counts = self.clock().is_some_and(|clock| clock.counting().is_some());
        let fine = counts.then(|| self.expressed_like(&self.recounted("seconds"))).flatten();
        let mut one = fine.unwrap_or_else(|| self.clone());
        (one.header.dims, one.header.shape) = (vec![dim.to_owned()], vec![1]);
        one.at(0, std::iter::repeat_n(0, len))
    }

    /// An empty model without packing or missing values.
    fn plain(&self, dtype: DType) -> Self {
        let mut header = self.header.clone();
        header.attrs.map.retain(|name, _| !ENCODING.contains(&name.as_str()));
        Self { header, dtype, values: Values::blank(dtype) }
    }

    pub fn clock(&self) -> Option<Clock> {
        Clock::of(&self.header.attrs).filter(|_| self.dtype.is_numeric())
    }

    pub fn meanings(&self) -> Vec<Meaning> {
        let Ok(mut decoding) = Decoding::new(self.dtype, &self.header.attrs) else {
            return self.values.to_strings(self.dtype).into_iter().map(Meaning::Text).collect();
        };
        if self.clock().is_some() {
            // zarr-python's default fill value, which would hide the first time of a run.
            decoding.missing.retain(|&value| value != 0.0);
        }
        let decoded = decoding.values(&self.values);
        if let Some(clock) = self.clock() {
            let instants = clock.instants(&self.values, decoding.dtype, &decoded);
            return instants
                .into_iter()
                .map(|instant| instant.map_or(Meaning::Missing, Meaning::Time))
                .collect();
        }
        let meaning = |(whole, value): (i128, f64)| match value {
            _ if value.is_nan() => Meaning::Missing,
            _ if !self.dtype.is_float() && whole as f64 == value => Meaning::Integer(whole),
            _ => Meaning::Float(value),
        };
        self.values.to_i128(decoding.dtype).into_iter().zip(decoded).map(meaning).collect()
    }

    /// The values as numbers, which are NaN for anything else.
    pub fn numbers(&self) -> Vec<f64> {
        self.meanings().iter().map(|meaning| meaning.number().unwrap_or(f64::NAN)).collect()
    }

    /// Whether its values are whole numbers that go up or down one by one, as those of model
    /// levels.
    pub fn only_counts(&self) -> bool {
        self.numbers()
            .windows(2)
            .all(|pair| pair[0].fract() == 0.0 && (pair[1] - pair[0]).abs() == 1.0)
    }

    /// Whether its units or name say that it holds heights, depths or pressures.
    pub fn has_physical_levels(&self) -> bool {
        let Header { name, attrs, .. } = &self.header;
        attrs.text("units").is_some_and(|text| is_pressure(text) || in_metres(text).is_some())
            || ["plev", "pres", "alt"].iter().any(|start| name.starts_with(start))
    }

    /// Whether it holds the numbers of model levels, all or some.
    pub fn numbers_model_levels(&self) -> bool {
        let says = |key, value| self.header.attrs.text(key) == Some(value);
        says("long_name", "generalized_height")
            || says("standard_name", "model_level_number")
            || (self.only_counts() && !self.has_physical_levels())
    }

    /// The number of values before the missing values or zeros that a time axis ends in if it was
    /// allocated ahead. The first of the zeros counts if it keeps the times in order.
    pub fn written_len(&self) -> usize {
        self.written_lens()[1]
    }

    /// The same, without a zero that might just as well be unwritten.
    pub fn surely_written_len(&self) -> usize {
        self.written_lens()[0]
    }

    fn written_lens(&self) -> [usize; 2] {
        let meanings = self.meanings();
        let raw = if self.dtype.is_numeric() { self.values.to_f64(self.dtype) } else { Vec::new() };
        let is_blank = |at: usize| meanings[at] == Meaning::Missing || raw.get(at) == Some(&0.0);
        let len = (0..meanings.len()).rfind(|&at| !is_blank(at)).map_or(0, |at| at + 1);
        if meanings.get(len).is_none_or(|next| *next == Meaning::Missing) {
            return [len; 2];
        }
        let is_alone = raw.get(len + 1) != Some(&0.0);
        let (is_possible, is_sure) = match raw[..len] {
            [] | [.., ..0.0] => (true, is_alone),
            [.., before, last] => (before > last, before > last && is_alone),
            [_] => (false, false),
        };
        [is_sure, is_possible].map(|counts| len + usize::from(counts))
    }

    pub fn show(&self, meaning: &Meaning) -> String {
        match meaning {
            Meaning::Missing => "missing".to_owned(),
            Meaning::Time(instant) => {
                self.clock().map(|clock| clock.show(*instant)).unwrap_or_default()
            }
            Meaning::Integer(value) => value.to_string(),
            Meaning::Float(value) => value.to_string(),
            Meaning::Text(text) => text.clone(),
        }
    }

    /// Whether the meanings of the two can be compared at all.
    pub fn compares_with(&self, other: &Self) -> bool {
        match (self.clock(), other.clock()) {
            (Some(ours), Some(theirs)) => ours.compares_with(&theirs),
            (None, None) => ["units", "calendar"].into_iter().all(|name| {
                let both = self.header.attrs.text(name).zip(other.header.attrs.text(name));
                both.is_none_or(|(ours, theirs)| ours == theirs)
            }),
            _ => false,
        }
    }

    pub fn means_the_same_as(&self, other: &Self) -> bool {
        self.header.shape == other.header.shape
            && self.compares_with(other)
            && self
                .meanings()
                .iter()
                .zip(&other.meanings())
                .all(|(ours, theirs)| ours.matches(theirs))
    }

    /// These values in the type and units of `model`, if that keeps their meaning.
    pub fn expressed_like(&self, model: &Self) -> Option<Self> {
        let header = Header { attrs: model.header.attrs.clone(), ..self.header.clone() };
        let unless_changed = |values| {
            let result = Self { header: header.clone(), dtype: model.dtype, values };
            result.means_the_same_as(self).then_some(result)
        };
        let as_stored = (self.dtype == model.dtype).then(|| self.values.clone());
        as_stored.and_then(unless_changed).or_else(|| unless_changed(self.values_like(model)?))
    }

    fn values_like(&self, model: &Self) -> Option<Values> {
        let Ok(decoding) = Decoding::new(model.dtype, &model.header.attrs) else {
            let texts = self.values.to_strings(self.dtype);
            return Some(match model.dtype {
                DType::Chars(len) => Values::chars(texts, len),
                DType::Text => Values::Text(texts),
                _ => return None,
            });
        };
        let counting = model.clock().and_then(|clock| clock.counting());
        with_number!(decoding.dtype, T => {
            let float = |value| <T as Number>::from_f64(decoding.pack(value));
            let whole = |value| {
                if decoding.is_packed() { float(value as f64) } else { T::from_i128(value) }
            };
            let number = |meaning| Some(match (meaning, counting) {
                (Meaning::Time(at), Some(Counting { unit, epoch })) if (at - epoch) % unit == 0 => {
                    whole((at - epoch) / unit)
                }
                (Meaning::Time(at), Some(Counting { unit, epoch })) => {
                    float((at - epoch) as f64 / unit as f64)
                }
                (Meaning::Integer(value), _) => whole(value),
                (Meaning::Float(value), _) => float(value),
                (Meaning::Missing, _) if T::IS_FLOAT => float(f64::NAN),
                (Meaning::Missing, _) => {
                    T::from_i128(decoding.missing.first().map_or(i64::MIN.into(), |&at| at as i128))
                }
                _ => return None,
            });
            self.meanings().into_iter().map(number).collect::<Option<Vec<T>>>().map(Values::of)
        })
    }

    /// An empty model that counts whole `unit`s from the same epoch.
    fn recounted(&self, unit: &str) -> Self {
        let epoch = self.header.attrs.text("units").and_then(split_at_since);
        let units = epoch.map_or(unit.to_owned(), |(_, epoch)| format!("{unit} since {epoch}"));
        let mut model = self.plain(DType::I64);
        model.header.attrs.map.insert("units".to_owned(), units.into());
        model
    }

    /// Encodings for a join that starts with these values, best first.
    ///
    /// The first file's own is kept where it can be. But a lone time of "0 days since" says nothing
    /// about the interval, and the files of later nights must fit the same encoding.
    fn models(&self) -> Vec<Self> {
        let Some(Counting { unit, .. }) = self.clock().and_then(|clock| clock.counting()) else {
            let wide = self.plain(if self.dtype.is_numeric() { DType::F64 } else { DType::Text });
            return vec![self.clone(), wide];
        };
        let is_provisional = unit > UNITS[2].1 && self.values.to_f64(self.dtype) == [0.0];
        let finer = UNITS[3..].iter().map(|unit| self.recounted(unit.0));
        (!is_provisional).then(|| self.clone()).into_iter().chain(finer).collect()
    }

    /// Joins one coordinate of several files along `axis`, taking the (file, index) pairs in
    /// `order`.
    pub fn join(parts: &[Self], axis: usize, order: &[(usize, usize)]) -> Result<Self> {
        let Some(&(first, _)) = order.first() else { return Ok(parts[0].clone()) };
        let all_like = |model: &Self| {
            parts.iter().map(|part| part.expressed_like(model)).collect::<Option<Vec<_>>>()
        };
        let parts = parts[first].models().iter().find_map(all_like).ok_or_else(|| {
            let name = &parts[0].header.name;
            invalid!(
                "the inputs give `{name}` in calendars or units that cannot be joined; convert them"
            )
        })?;
        Ok(Self::picked(&parts, first, axis, order))
    }

    /// The values at these indices along `axis`.
    pub fn at(&self, axis: usize, indices: impl Iterator<Item = usize>) -> Self {
        let order: Vec<_> = indices.map(|at| (0, at)).collect();
        Self::picked(std::slice::from_ref(self), 0, axis, &order)
    }

    /// Takes the (part, index) pairs in `order` from parts in one encoding.
    fn picked(parts: &[Self], first: usize, axis: usize, order: &[(usize, usize)]) -> Self {
        let mut header = parts[first].header.clone();
        header.shape[axis] = order.len();
        let strides: Vec<_> = parts.iter().map(|part| c_strides(&part.header.shape)).collect();
        let source = |mut index: Vec<usize>| {
            let part;
            (part, index[axis]) = order[index[axis]];
            (
                &parts[part].values,
                index.iter().zip(&strides[part]).map(|(at, stride)| at * stride).sum(),
            )
        };
        let values = Values::pick(
            parts[0].dtype,
            indices(header.shape.iter().map(|&len| 0..len).collect()).map(source),
        );
        Self { header, dtype: parts[0].dtype, values }
    }
}

/// The coordinate of some levels, from that of the half levels. Levels that are only counted take
/// the number of the half level before them, as in ICON.
pub(crate) fn between_halves(
    halves: &Array,
    region: &[Range<usize>],
) -> Result<Option<Coordinate>> {
    let ([levels], true) = (region, halves.dtype.is_numeric()) else { return Ok(None) };
    let mut all = Coordinate::read(halves, &halves.whole())?;
    let numbers = all.numbers();
    if LevelType::of(&all.header.attrs) == Some(LevelType::Half) {
        let word = LevelType::Model.word().into();
        all.header.attrs.map.insert(LevelType::ATTRIBUTE.to_owned(), word);
    }
    if all.only_counts() {
        return Ok(Some(all.at(0, levels.clone())));
    }
    let middles = levels.clone().map(|at| numbers[at].midpoint(numbers[at + 1])).collect();
    let mut model = all.plain(DType::F64);
    model.header.shape = vec![levels.len()];
    Ok(Some(Coordinate { values: Values::of::<f64>(middles), ..model }))
}
