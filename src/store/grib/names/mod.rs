//! Names a field as DWD does, by the table in `table.csv`, or else by its codes.

use std::sync::LazyLock;

use super::heading::Heading;
use super::levels::{LevelType, Surface};

/// Offenbach and Zurich, and the other centres of ICON and COSMO, share DWD's local codes.
const DWD_AND_PARTNERS: [u16; 6] = [78, 79, 80, 200, 215, 250];

/// A line of the table. An empty condition holds for any field.
#[derive(Debug)]
pub(super) struct Entry {
    pub name: &'static str,
    codes: [u8; 3],
    surfaces: [Option<Surface>; 2],
    statistic: Option<u8>,
    wave_number: Option<u32>,
    pub units: &'static str,
    pub description: &'static str,
    /// What users of ecCodes may try, with spaces between.
    pub aliases: &'static str,
}

impl Entry {
    fn parse(line: &'static str) -> Option<Self> {
        let [name, codes, first, second, statistic, wave_number, units, description, aliases] =
            line.split(',').collect::<Vec<_>>().try_into().ok()?;
        let codes: Option<Vec<u8>> = codes.split('.').map(|code| code.parse().ok()).collect();
        let surface = |text: &str| {
            let (kind, value) = text.split_once('=').unwrap_or((text, ""));
            Some(Surface { kind: kind.parse().ok()?, value: value.parse().ok() })
        };
        Some(Self {
            name,
            codes: codes?.try_into().ok()?,
            surfaces: [first, second].map(surface),
            statistic: statistic.parse().ok(),
            wave_number: wave_number.parse().ok(),
            units,
            description,
            aliases,
        })
    }

    /// How many conditions a field meets, if it meets all.
    fn fit(&self, heading: &Heading) -> Option<usize> {
        let mut conditions = vec![
            self.statistic.map(|wanted| heading.statistic == Some(wanted)),
            self.wave_number.map(|wanted| heading.wave_number == Some(wanted)),
        ];
        for (wanted, own) in self.surfaces.iter().zip(&heading.surfaces) {
            let Some(Surface { kind, value }) = *wanted else { continue };
            conditions.push(Some(own.is_some_and(|own| own.kind == kind)));
            conditions.push(value.map(|_| own.is_some_and(|own| own.value == value)));
        }
        conditions.into_iter().flatten().try_fold(0, |met, holds| holds.then_some(met + 1))
    }
}

const TABLE_TEXT: &str = include_str!("table.csv");
static TABLE: LazyLock<Vec<Entry>> =
    LazyLock::new(|| TABLE_TEXT.lines().skip(1).filter_map(Entry::parse).collect());

/// What all the messages of one variable have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Quantity {
    codes: [u8; 3],
    /// Its place in the table.
    entry: Option<usize>,
    statistic: Option<u8>,
    pub level_type: LevelType,
    /// Not if its name says which level it is.
    pub has_levels: bool,
    wave_number: Option<u32>,
}

impl Quantity {
    pub fn of(heading: &Heading) -> Self {
        let &Heading { codes, statistic, wave_number, ref surfaces, .. } = heading;
        let is_known =
            codes.iter().all(|&code| code < 192) || DWD_AND_PARTNERS.contains(&heading.centre);
        let same = TABLE.iter().enumerate().filter(|(_, entry)| is_known && entry.codes == codes);
        let entry = same.filter_map(|(at, entry)| Some((entry.fit(heading)?, at))).max();
        let entry = entry.map(|best| best.1);
        let is_fixed = entry.is_some_and(|at| TABLE[at].surfaces[0].is_some());
        let has_levels = !is_fixed && LevelType::level(surfaces).is_some();
        Self {
            codes,
            entry,
            statistic,
            level_type: LevelType::of(surfaces),
            has_levels,
            wave_number,
        }
    }

    pub fn entry(&self) -> Option<&'static Entry> {
        self.entry.map(|at| &TABLE[at])
    }

    pub fn name(&self) -> String {
        let by_codes = || format!("param_{}", self.codes().replace('.', "_"));
        self.entry().map_or_else(by_codes, |entry| entry.name.to_owned())
    }

    /// With all that the name leaves open, so that it does not depend on the other variables.
    pub fn full_name(&self) -> String {
        let entry = self.entry();
        let statistic =
            self.statistic_word().filter(|_| entry.is_none_or(|e| e.statistic.is_none()));
        let wave = self.wave_number.filter(|_| entry.is_none_or(|own| own.wave_number.is_none()));
        let parts = [Some(self.name()), statistic, self.level_type.word()];
        let parts = parts.into_iter().chain([wave.map(|number| format!("wave{number}"))]);
        parts.flatten().collect::<Vec<_>>().join("_")
    }

    pub fn codes(&self) -> String {
        self.codes.map(|code| code.to_string()).join(".")
    }

    pub fn statistic_word(&self) -> Option<String> {
        let words = ["mean", "sum", "maximum", "minimum"];
        let word = |code: u8| words.get(usize::from(code)).map(|&word| word.to_owned());
        self.statistic.map(|code| word(code).unwrap_or_else(|| format!("statistic{code}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_line_of_the_table_is_read_and_has_its_own_name() {
        let names: std::collections::BTreeSet<_> = TABLE.iter().map(|entry| entry.name).collect();
        assert_eq!(names.len(), TABLE_TEXT.lines().count() - 1);
    }
}
