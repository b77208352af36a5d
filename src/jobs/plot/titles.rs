//! The two lines above a picture.

use super::PlotJob;
use crate::control::Control;
use crate::error::Result;
use crate::input::cf::{Coordinate, Meaning};
use crate::output::labels::LabelStore;
use crate::store::Attributes;

/// The letters of a rule that fit in a title.
const LONGEST_RULE: usize = 70;

pub(super) struct Titles<'a> {
    job: &'a PlotJob,
    labels: &'a LabelStore,
    rule: String,
    coordinates: Vec<(Vec<Meaning>, Coordinate)>,
    view: Option<String>,
}

/// What the labels were made by, and a colon; nothing if they do not say.
fn rule(attrs: &Attributes) -> Result<String> {
    let text = |name| attrs.text(name).unwrap_or_default();
    let signs = [("gt", ">"), ("le", "<="), ("lt", "<")];
    let sign = signs.into_iter().find(|sign| sign.0 == text("compare")).map_or(">=", |sign| sign.1);
    let plain = attrs
        .number("threshold")?
        .map(|threshold| format!("{} {sign} {threshold}", text("variable")));
    let mut parts = Vec::from_iter(attrs.text("where").map(str::to_owned).or(plain));
    parts.extend(attrs.text("core").map(|core| format!("core {core}")));
    for name in ["close", "open"] {
        parts.extend(attrs.number(name)?.map(|steps| format!("{name} {steps}")));
    }
    let mut rule = parts.join(", ");
    if let Some((end, _)) = rule.char_indices().nth(LONGEST_RULE) {
        rule.replace_range(end.., "...");
    }
    Ok(if rule.is_empty() {
        rule
    } else {
        format!("{rule}, {} connectivity: ", text("connectivity"))
    })
}

impl<'a> Titles<'a> {
    pub fn new(
        job: &'a PlotJob,
        labels: &'a LabelStore,
        has_side: bool,
        control: &Control,
    ) -> Result<Self> {
        let (mut coordinates, dating) = (labels.step_coordinates(control)?, labels.field.dating()?);
        let derived = dating.derived(&labels.field.axes);
        // The valid time comes first, and a lead time, which follows from it, last.
        coordinates.sort_by_key(|one| {
            match (dating.names == [one.header.name.clone()], one.clock()) {
                (true, _) => 0,
                (_, Some(clock)) if clock.is_duration() && dating.valid.is_some() => 2,
                _ => 1,
            }
        });
        let coordinates = derived.into_iter().chain(coordinates).take(3);
        let view = job.level.map_or("from above".to_owned(), |level| format!("level {level}"));
        Ok(Self {
            job,
            labels,
            rule: rule(&labels.group().attrs)?,
            coordinates: coordinates.map(|one| (one.meanings(), one)).collect(),
            view: labels
                .field
                .axes
                .level()
                .map(|_| view + if has_side { " and from the side" } else { "" }),
        })
    }

    /// Of a step with `count` components.
    pub fn of(&self, step: usize, count: i64) -> [String; 2] {
        let plural = if count == 1 { "" } else { "s" };
        let what = match (self.job.component, self.job.track) {
            (Some(component), _) => format!("component {component} of {count}"),
            (_, Some(track)) => format!("track {track}"),
            _ if self.job.tracks.is_some() => {
                format!("{count} component{plural}, coloured by track")
            }
            _ => format!("{count} component{plural}"),
        };
        let mut details = vec![format!("step {step}")];
        for (meanings, coordinate) in &self.coordinates {
            let value = coordinate.show(&meanings[self.labels.offset_in(coordinate, step)]);
            details.push(format!("{} {value}", coordinate.header.name));
        }
        details.extend(self.view.clone());
        [format!("{}{what}", self.rule), details.join(", ")]
    }
}
