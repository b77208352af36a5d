//! The surfaces that a field lies on or between, and the level that they make.

use serde_json::{Value, json};

use super::octets::Octets;

const MODEL: u8 = 150;
const HYBRID: u8 = 105;

/// Each type's word in names, and if it is a vertical coordinate, its units and direction.
const TYPES: [(u8, &str, &str, &str); 13] = [
    (1, "surface", "", ""),
    (8, "top", "", ""),
    (10, "atmosphere", "", ""),
    (100, "pressure", "Pa", "down"),
    (101, "sea_level", "", ""),
    (102, "altitude", "m", "up"),
    (103, "height", "m", "up"),
    (104, "sigma", "1", "down"),
    (HYBRID, "hybrid", "", "down"),
    (106, "soil", "m", "down"),
    (107, "isentropic", "K", "up"),
    (MODEL, "half", "", "down"),
    (160, "depth", "m", "down"),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Surface {
    pub kind: u8,
    /// `None` for a surface that is one of its kind, as the ground is.
    pub value: Option<f64>,
}

impl Surface {
    /// `None` if it is unused.
    pub fn read(product: Octets, first: usize) -> Result<Option<Self>, String> {
        let kind = product.code(first)?;
        let is_alone = matches!(kind, 0..=19 | 101 | 162 | 165 | 166 | 192 | 193 | 200);
        let value = product.scaled(first + 1)?.filter(|_| !is_alone);
        Ok((!matches!(kind, 0 | 255)).then_some(Self { kind, value }))
    }
}

/// The types of a field's two surfaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LevelType(pub [Option<u8>; 2]);

impl LevelType {
    pub fn of(surfaces: &[Option<Surface>; 2]) -> Self {
        let [first, second] = surfaces.map(|surface| surface.map(|surface| surface.kind));
        // A half level may name what its heights count from.
        Self([first, second.filter(|&kind| first != Some(MODEL) || kind == MODEL)])
    }

    pub fn word(self) -> Option<String> {
        let word = |kind: u8| match TYPES.iter().find(|known| known.0 == kind) {
            Some(known) => known.1.to_owned(),
            None => format!("type{kind}"),
        };
        Some(match self.0 {
            [Some(MODEL), Some(MODEL)] => "model".to_owned(),
            [Some(a), Some(b)] if a == b => format!("{}_layer", word(a)),
            [Some(a), Some(b)] => format!("{}_to_{}", word(a), word(b)),
            [first, second] => word(first.or(second)?),
        })
    }

    /// Whether its levels are numbered 1, 2, 3 and so on.
    pub fn counts(self) -> bool {
        matches!(self.0[0], Some(MODEL | HYBRID))
    }

    /// The value of the coordinate: the number of a model level, or the middle of another layer.
    pub fn level(surfaces: &[Option<Surface>; 2]) -> Option<f64> {
        let ([first, second], own) = (surfaces, Self::of(surfaces));
        let (value, other) = (first.as_ref()?.value?, second.and_then(|second| second.value));
        let is_layer = own.0[0] == own.0[1] && !own.counts();
        Some(other.filter(|_| is_layer).map_or(value, |other| value.midpoint(other)))
    }

    pub fn attrs(self) -> Value {
        let mut attrs = json!({"axis": "Z", "level_type": self.word()});
        if let Some((.., units, direction)) = TYPES.iter().find(|own| Some(own.0) == self.0[0]) {
            for (name, text) in [("units", units), ("positive", direction)] {
                if !text.is_empty() {
                    attrs[name] = json!(text);
                }
            }
        }
        attrs
    }
}
