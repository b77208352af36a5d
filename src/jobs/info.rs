//! Describes what is at a location.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::report::ranges;
use super::roles;
use crate::CubulateOptions;
use crate::control::Control;
use crate::error::{Result, invalid};
use crate::input::format::{KIND, VERSION};
use crate::input::grid::{CUBULATION, has_grid, read_grid, uuid_of};
use crate::output::labels::{Contents, IDS, LABELS, LabelStore};
use crate::output::{Flag, Head};
use crate::store::{Access, Group, Header};

pub(crate) fn describe(
    access: &Access,
    paths: &[PathBuf],
    options: &CubulateOptions,
) -> Result<Vec<String>> {
    let one_only = |first: &dyn std::fmt::Display| {
        invalid!(
            "{first} is not GRIB, which alone may be in several paths; describe them one by one"
        )
    };
    match (Group::open_all(access, paths, &options.control), paths) {
        (Ok(groups), _) if groups.len() == 1 => of_group(&groups[0], options),
        (Ok(groups), _) => Err(one_only(&groups[0])),
        (Err(error), [path]) => table(access, path).ok_or(error),
        (Err(error), _) => Err(table(access, &paths[0]).map_or(error, |_| one_only(&"a table"))),
    }
}

fn table(access: &Access, path: &Path) -> Option<Vec<String>> {
    let store = access.open(path).ok()?;
    let head = Head::read(&store, Head::PARQUET).ok()??;
    let summary = head.attrs();
    let kind = if summary[KIND] == "tracks" { "tracks" } else { "table of objects" };
    let count =
        summary["cubulus_tracks"]["count"].as_u64().map(|count| format!("  tracks: {count}"));
    let mut lines = vec![format!("{store}: {kind} (Parquet)")];
    lines.extend(summary.as_object().into_iter().flat_map(listed).chain(count));
    Some(lines)
}

fn of_group(group: &Group, options: &CubulateOptions) -> Result<Vec<String>> {
    let (kind, mut lines) = match group.attrs.text(KIND) {
        Some("labels") => ("label store", labels(group, LABELS, &options.control)?),
        Some("ids") => ("ids of tracks", labels(group, IDS, &options.control)?),
        Some(CUBULATION) => ("cubulation", grid(group, options)?),
        _ if has_grid(group, &[]).unwrap_or(false) => (
            "grid",
            grid(group, options)
                .unwrap_or_else(|error| vec![format!("  unusable as a grid: {error}")]),
        ),
        _ => ("dataset", Vec::from_iter(uuid_of(&group.attrs).as_deref().map(uuid_line))),
    };
    lines.insert(0, format!("{group}: {kind} ({})", group.format));
    lines
        .extend(group.attrs.map.get(VERSION).map(|version| format!("  format version: {version}")));
    let Some(names) = group.names()? else {
        lines.push("variables: the server cannot list them".to_owned());
        return Ok(lines);
    };
    if group.attrs.text(KIND).is_none() {
        lines.extend(roles::of_dataset(group, &names, &options.control));
    }
    lines.push("variables:".to_owned());
    for name in names {
        let sizes =
            group.header(&name).ok().flatten().as_ref().map(Header::sizes).unwrap_or_default();
        lines.push(match group.array(&name) {
            Ok(array) => format!(
                "  {name} {sizes} {} {}",
                array.dtype.name(),
                array.attrs.text("units").unwrap_or_default()
            )
            .trim_end()
            .to_owned(),
            Err(error) => format!("  {name} {sizes} unreadable: {error}"),
        });
        lines.extend(group.details(&name).iter().map(|detail| format!("    {detail}")));
    }
    Ok(lines)
}

fn uuid_line(uuid: &str) -> String {
    format!("  uuidOfHGrid: {uuid}")
}

fn listed(attrs: &Map<String, Value>) -> Vec<String> {
    let shown =
        attrs.iter().filter(|(name, _)| !name.starts_with("cubulus_") && !name.ends_with("_steps"));
    shown
        .map(|(name, value)| {
            format!("  {name}: {}", value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        })
        .collect()
}

fn grid(group: &Group, options: &CubulateOptions) -> Result<Vec<String>> {
    let grid = read_grid(group, options)?;
    let layout = grid.radius.map(|_| grid.layout(&options.control)).transpose()?;
    let count = |words: &Vec<u64>| words.iter().map(|word| word.count_ones() as usize).sum();
    let kept = layout.and_then(|layout| layout.covered.as_ref()).map_or(grid.n_cells(), count);
    let mut lines = vec![
        format!("  cells: {}", grid.n_cells()),
        format!("  charts: {}", grid.n_charts(&options.control)?),
        format!("  surface: {}", grid.surface),
    ];
    lines.extend(grid.radius.map(|radius| {
        format!("  radius: {radius} around cell {}, which keeps {kept} cells", grid.start_cell)
    }));
    lines.extend(grid.details.description().map(|text| format!("  {text}")));
    for (domain, number) in grid.nests.iter().flat_map(|all| all.0.iter().zip(1..)) {
        let place = if domain.parent > 0 {
            format!(", nested in domain {}", domain.parent)
        } else {
            String::new()
        };
        let uuid =
            domain.uuid.as_ref().map_or(String::new(), |uuid| format!(", uuidOfHGrid {uuid}"));
        lines.push(format!("  domain {number}: {} cells{place}{uuid}", domain.cells));
    }
    lines.extend(grid.mesh.as_ref().map(|mesh| format!("  mesh: {mesh}")));
    lines.extend(grid.uuid.as_deref().map(uuid_line));
    Ok(lines)
}

fn labels(group: &Group, contents: Contents, control: &Control) -> Result<Vec<String>> {
    let mut lines = listed(&group.attrs.map);
    if group.header(contents.array)?.is_none() {
        lines.push("  steps done: none; the store is still being created".to_owned());
        return Ok(lines);
    }
    let store = LabelStore::of(group, contents, control)?;
    let progress = &store.progress;
    lines.push(match store.series() {
        Ok(series) => format!("  {}", series.roles()),
        Err(error) => format!("  its times are unreadable: {error}"),
    });
    let (counts, records) = (&progress.counts, &progress.records);
    let is_gap = |&step: &usize| progress.is_gap(step);
    let (done, pending): (Vec<usize>, Vec<usize>) =
        (0..counts.len()).partition(|&step| counts[step] >= 0);
    lines.push(format!("  steps done: {} of {}{}", done.len(), counts.len(), ranges(&done)));
    let unrecorded = done.iter().copied().filter(|&step| !records.get(step).is(Flag::Known));
    for (what, steps) in [
        ("pending", pending.into_iter().filter(|step| !is_gap(step)).collect::<Vec<_>>()),
        ("that are gaps, since their input is gone", (0..counts.len()).filter(is_gap).collect()),
        (
            "that are gaps, since they held no values",
            done.iter().copied().filter(|&step| progress.is_missing(step)).collect(),
        ),
        (
            "to be labelled again",
            progress.provisional.iter().copied().filter(|step| !is_gap(step)).collect(),
        ),
        ("without a record of their input", unrecorded.collect()),
    ] {
        lines.extend(
            (!steps.is_empty())
                .then(|| format!("  steps {what}: {}{}", steps.len(), ranges(&steps))),
        );
    }
    lines.push(format!(
        "  components: {}",
        done.iter().map(|&step| i128::from(counts[step])).sum::<i128>()
    ));
    Ok(lines)
}
