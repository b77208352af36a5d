//! Units of length, area, time and pressure, in the spellings of UDUNITS and of real files.

/// The powers of length, mass and time.
type Powers = [i32; 3];

#[derive(Clone, Copy)]
struct Unit {
    /// In SI units.
    size: f64,
    powers: Powers,
}

const LENGTH: Powers = [1, 0, 0];
const TIME: Powers = [0, 0, 1];
const PRESSURE: Powers = [-1, 1, -2];

/// Symbols and names, with their size in SI units.
const KNOWN: [(&str, f64, Powers); 26] = [
    ("m meter metre", 1.0, LENGTH),
    ("ft foot feet internationalfoot internationalfeet", 0.3048, LENGTH),
    ("usft ftus footus ussurveyfoot ussurveyfeet usfoot usfeet", 1200.0 / 3937.0, LENGTH),
    ("in inch inches", 0.0254, LENGTH),
    ("yd yard", 0.9144, LENGTH),
    ("mi mile statutemile internationalmile", 1609.344, LENGTH),
    ("nmi nmile nauticalmile", 1852.0, LENGTH),
    ("ha hectare", 1e4, [2, 0, 0]),
    ("g gram", 1e-3, [0, 1, 0]),
    ("s sec second", 1.0, TIME),
    ("min minute", 60.0, TIME),
    ("h hr hour", 3600.0, TIME),
    ("d day", 86_400.0, TIME),
    ("week", 7.0 * 86_400.0, TIME),
    ("fortnight", 14.0 * 86_400.0, TIME),
    ("commonyear", 365.0 * 86_400.0, TIME),
    ("n newton", 1.0, [1, 1, -2]),
    ("dyn dyne", 1e-5, [1, 1, -2]),
    ("pa pascal", 1.0, PRESSURE),
    ("bar", 1e5, PRESSURE),
    ("mb", 100.0, PRESSURE),
    ("atm atmosphere standardatmosphere", 101_325.0, PRESSURE),
    ("torr mmhg millimeterhg", 133.322, PRESSURE),
    ("inhg inchhg", 3386.39, PRESSURE),
    ("cmh2o", 98.0665, PRESSURE),
    ("psi", 6894.757, PRESSURE),
];

const PREFIXES: [(&str, f64); 10] = [
    ("", 1.0),
    ("G giga", 1e9),
    ("M mega", 1e6),
    ("k K kilo", 1e3),
    ("h H hecto", 1e2),
    ("d D deci", 1e-1),
    ("c C centi", 1e-2),
    ("m milli", 1e-3),
    ("u µ μ micro", 1e-6),
    ("n nano", 1e-9),
];

fn named(name: &str) -> Option<Unit> {
    let name: String = name.chars().filter(|letter| !matches!(letter, ' ' | '_' | '-')).collect();
    let bare = |name: &str| {
        let name = name.to_lowercase();
        // `ms` is no plural.
        let singular = name.strip_suffix('s').filter(|singular| singular.len() > 1);
        let is_it = |known| known == name || Some(known) == singular;
        KNOWN.into_iter().find(|known| known.0.split(' ').any(is_it))
    };
    let lower = name.to_lowercase();
    PREFIXES.into_iter().find_map(|(prefixes, factor)| {
        let rest =
            |prefix: &str| if prefix.len() > 2 { &lower } else { &name }.strip_prefix(prefix);
        let (_, size, powers) = prefixes.split(' ').filter_map(rest).find_map(bare)?;
        Some(Unit { size: factor * size, powers })
    })
}

/// One factor of a product, such as `100`, `km` or `s^-2`.
fn factor(word: &str) -> Option<Unit> {
    if let Ok(number) = word.parse::<f64>() {
        return Some(Unit { size: number, powers: [0; 3] });
    }
    let digits = word.find(|letter: char| !letter.is_ascii_digit())?;
    let (count, word) = word.split_at(digits);
    let name = word.trim_end_matches(|letter: char| letter.is_ascii_digit() || letter == '-');
    let power: i8 = if name == word { 1 } else { word[name.len()..].parse().ok()? };
    let Unit { size, powers } = named(name.trim_end_matches('^'))?;
    let size = count.parse().unwrap_or(1.0) * size.powi(power.into());
    Some(Unit { size, powers: powers.map(|own| own * i32::from(power)) })
}

fn parse(text: &str) -> Option<Unit> {
    // In `m m`, the space is a product, not a gap after a prefix.
    let begins_with_symbol = text.split_once(' ').is_some_and(|(first, _)| first.len() == 1);
    if let Some(unit) = named(text).filter(|_| !begins_with_symbol) {
        return Some(unit);
    }
    if let Some(Unit { size, powers }) = text.to_lowercase().strip_prefix("square").and_then(named)
    {
        return Some(Unit { size: size * size, powers: powers.map(|power| 2 * power) });
    }
    let mut text = text.replace("**", "^").replace(" per ", "/").replace(['*', '·'], " ");
    for (raised, plain) in
        [('²', "2"), ('¹', "1"), ('⁻', "-"), ('/', " / "), ('(', " ( "), (')', " ) ")]
    {
        text = text.replace(raised, plain);
    }
    let (mut size, mut powers, mut sign, mut is_inside) = (1.0, [0; 3], 1, false);
    for word in text.split_whitespace() {
        match word {
            "/" => sign = -1,
            "(" => is_inside = true,
            ")" => (sign, is_inside) = (1, false),
            _ => {
                let dot = if word.parse::<f64>().is_ok() { ' ' } else { '.' };
                for part in word.split(dot) {
                    let own = factor(part)?;
                    size *= own.size.powi(sign);
                    powers = [0, 1, 2].map(|at| powers[at] + sign * own.powers[at]);
                }
                sign = if is_inside { sign } else { 1 };
            }
        }
    }
    (size > 0.0 && size.is_finite()).then_some(Unit { size, powers })
}

fn size_as(text: &str, wanted: Powers) -> Option<f64> {
    parse(text).filter(|unit| unit.powers == wanted).map(|unit| unit.size)
}

pub(crate) fn in_metres(text: &str) -> Option<f64> {
    size_as(text, LENGTH)
}

pub(crate) fn in_square_metres(text: &str) -> Option<f64> {
    size_as(text, [2, 0, 0])
}

pub(super) fn in_seconds(text: &str) -> Option<f64> {
    size_as(text, TIME)
}

pub(super) fn is_pressure(text: &str) -> bool {
    size_as(text, PRESSURE).is_some()
}

pub(crate) fn in_radians(text: &str) -> Option<f64> {
    let text = text.to_lowercase();
    if ["deg", "arcdeg", "arc_deg", "angular_deg", "decimal", "°"]
        .iter()
        .any(|at| text.starts_with(at))
    {
        return Some(1f64.to_radians());
    }
    text.starts_with("rad").then_some(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_units() {
        let pressures = "Pa|hPa|hpa|kPa|MPa|pascals|hectopascal|mb|mbar|Millibars|dbar|decibar|bar|\
            atm|Torr|mm_Hg|psi|100 Pa|1e4 Pa|N m-2|N/m^2|N.m**-2|N m⁻²|kg m-1 s-2|\
            kg/(m s2)|kg/m/s2";
        assert_eq!(pressures.split('|').find(|units| !is_pressure(units)), None);
        let others = "|1|m|K|Pa s-1|Pa/s|kg m-2|N|level|%|hours since 2000-01-01|0 Pa|m-|/";
        assert_eq!(others.split('|').find(|units| is_pressure(units)), None);
        for (units, size) in [
            ("m", 1.0),
            ("METRES", 1.0),
            ("KM", 1e3),
            ("Kilometers", 1e3),
            ("mm", 1e-3),
            ("100km", 1e5),
            ("1000 m", 1e3),
            ("feet", 0.3048),
            ("US survey foot", 1200.0 / 3937.0),
        ] {
            assert_eq!(in_metres(units), Some(size), "{units}");
        }
        assert_eq!(
            ["m2", "km^2", "km²", "square meters", "m m"].map(in_square_metres),
            [1.0, 1e6, 1e6, 1.0, 1.0].map(Some)
        );
        assert_eq!(
            ["ms", "min", "3 hours", "weeks"].map(in_seconds),
            [1e-3, 60.0, 10_800.0, 604_800.0].map(Some)
        );
        assert_eq!(["degrees_east", "ms", "1", "steradian"].map(in_metres), [None; 4]);
    }
}
