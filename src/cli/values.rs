//! Reads the values that users type.

use std::ops::Range;

use crate::StorageOptions;
use crate::error::{Result, invalid};
use crate::resources::parse_size;

/// Text pasted from a document may carry spaces and a typographic minus.
fn tidy(text: &str) -> String {
    text.trim().replace(['\u{2212}', '\u{2013}'], "-")
}

pub(super) fn number(text: &str) -> Result<f64, String> {
    let parsed = tidy(text).parse().ok().filter(|number: &f64| number.is_finite());
    parsed.ok_or_else(|| {
        "give a plain number with a decimal point and no unit, such as 85, -0.5 or 1e-5".to_owned()
    })
}

/// `START:STOP`, either of which may be left out.
pub(super) fn range(text: &str) -> Result<Range<usize>, String> {
    let end = |text: &str, open| {
        if text.trim().is_empty() { Some(open) } else { text.trim().parse().ok() }
    };
    let range =
        text.split_once(':').and_then(|(start, stop)| Some(end(start, 0)?..end(stop, usize::MAX)?));
    let advice = "give START:STOP, counted from 0 and without STOP itself, such as 0:10 or 10:";
    range.filter(|range| !range.is_empty()).ok_or_else(|| advice.to_owned())
}

pub(super) fn size(text: &str) -> Result<u64, String> {
    parse_size(text).ok_or_else(|| "give a size such as 512MiB, 1.5G or 2GB".to_owned())
}

pub(super) fn duration(text: &str) -> Result<std::time::Duration, String> {
    crate::jobs::parse_duration(text)
        .ok_or_else(|| "give a time with its unit, such as 90min, 3h or 1.5d".to_owned())
}

/// `DIM=LENGTH`, where -1 means the whole dimension, as in xarray.
pub(super) fn length(text: &str) -> Result<(String, usize), String> {
    let length = |text: &str| {
        if tidy(text) == "-1" { Some(0) } else { text.trim().parse().ok().filter(|&len| len > 0) }
    };
    let pair =
        text.split_once('=').and_then(|(dim, len)| Some((dim.trim().to_owned(), length(len)?)));
    pair.ok_or_else(|| {
        "give DIM=LENGTH, such as level=10,cell=262144; -1 is the whole dimension".to_owned()
    })
}

/// Not left to clap, whose errors would repeat a secret.
pub(super) fn storage(pairs: &[String]) -> Result<Option<StorageOptions>> {
    let add = |options: StorageOptions, pair: &String| {
        let (key, value) = pair
            .split_once('=')
            .ok_or_else(|| invalid!("give each storage option as KEY=VALUE"))?;
        options.with(key, value)
    };
    (!pairs.is_empty()).then(|| pairs.iter().try_fold(StorageOptions::default(), add)).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_as_people_type_them() {
        assert_eq!(["-1e-5", " \u{2212}2 ", "+.5"].map(number), [Ok(-1e-5), Ok(-2.0), Ok(0.5)]);
        assert!(["0,7", "85%", "nan", "inf", ""].iter().all(|text| number(text).is_err()));
        assert_eq!(["2:5", ":5", " 2 : "].map(range), [Ok(2..5), Ok(0..5), Ok(2..usize::MAX)]);
        assert!(["5", "5:5", "5:2", "-1:", "1:9:2", "1-5"].iter().all(|text| range(text).is_err()));
        assert_eq!(
            ["1.5G", "2 GB", "512MiB", "1e6"].map(size),
            [Ok(3 << 29), Ok(2_000_000_000), Ok(1 << 29), Ok(1_000_000)]
        );
        assert!(["0", "-1G", "1,5G", "G", "4 gigs"].iter().all(|text| size(text).is_err()));
    }
}
