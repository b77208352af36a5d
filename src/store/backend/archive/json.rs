//! References that are listed in one JSON file, in version 0 or 1 of kerchunk's form.

use std::collections::BTreeMap;
use std::sync::Arc;

use rustc_hash::FxHashSet;
use serde_json::{Map, Value};

use super::references::{Index, Reference};
use super::template::{Term, render};
use super::{below, names_in};
use crate::error::{Result, invalid, require};
use crate::store::backend::Store;
use crate::store::json::{MAX_DOCUMENT, json_bytes, parse_json};

/// The most references that the rules under `gen` may make, and the most bytes in all their text.
const MAX_GENERATED: usize = 1 << 20;
const MAX_RENDERED_BYTES: usize = MAX_DOCUMENT;

pub(super) struct Listed(BTreeMap<String, Reference>);

/// Gathers references, and shares the names of their targets.
#[derive(Default)]
struct Gathering {
    done: BTreeMap<String, Reference>,
    parts: Vec<(String, Arc<str>, std::ops::Range<u64>)>,
    targets: FxHashSet<Arc<str>>,
    templates: Vec<(String, Term)>,
    rendered_bytes: usize,
}

impl Listed {
    pub fn read(file: &Store, size: u64) -> Result<Self> {
        require!(
            size <= MAX_DOCUMENT as u64,
            "{file} is larger than the {} MiB that references in JSON may be; save them as Parquet \
             with kerchunk.df.refs_to_dataframe",
            MAX_DOCUMENT >> 20
        );
        let mut document = parse_json(&file.get("")?.unwrap_or_default(), &file.to_string())?;
        let mut gathering = Gathering::default();
        match document.get("version").cloned() {
            None => gathering.add_all(document),
            Some(version) if version == 1 => gathering.add_version_1(&mut document),
            Some(other) => {
                return Err(invalid!(
                    "{file} has references of version {other}; Cubulus reads 0 and 1"
                ));
            }
        }
        .map_err(|cause| {
            invalid!(
                "{file} cannot be read as kerchunk references: {cause}; make them again, or name a \
             Zarr store itself"
            )
        })?;
        let listed = gathering.finish();
        require!(
            [".zgroup", ".zmetadata", "zarr.json"].iter().any(|&key| listed.contains_key(key)),
            "{file} is JSON, but has no references to a Zarr group; name a Zarr store itself, not \
             a file in it"
        );
        Ok(Self(listed))
    }
}

fn term(value: &Value) -> Term {
    value.as_i64().map_or_else(
        || Term::Text(value.as_str().map_or_else(|| value.to_string(), str::to_owned)),
        Term::Number,
    )
}

/// The values of one dimension of a rule.
fn dimension(stated: &Value) -> Option<Vec<Term>> {
    if let Some(values) = stated.as_array() {
        return Some(values.iter().map(term).collect());
    }
    let or = |name: &str, usual| stated.get(name).map_or(Some(usual), Value::as_i64);
    let (start, stop, step) =
        (or("start", 0)?, stated["stop"].as_i64()?, or("step", 1).filter(|&step| step != 0)?);
    let all = std::iter::successors(Some(start), |value| value.checked_add(step));
    let inside = all.take_while(|&value| if step > 0 { value < stop } else { value > stop });
    Some(inside.take(MAX_GENERATED + 1).map(Term::Number).collect())
}

impl Gathering {
    fn add_version_1(&mut self, document: &mut Value) -> Result<(), String> {
        let templates = document["templates"].as_object().into_iter().flatten();
        self.templates = templates.map(|(name, text)| (name.clone(), term(text))).collect();
        self.add_all(document.get_mut("refs").map_or(Map::new().into(), Value::take))?;
        let mut room = MAX_GENERATED;
        document["gen"]
            .as_array()
            .into_iter()
            .flatten()
            .try_for_each(|rule| self.generate(rule, &mut room))
    }

    fn render(&mut self, text: &str) -> Result<String, String> {
        let rendered = render(text, &self.templates)?;
        self.rendered_bytes += rendered.len();
        let fits = self.rendered_bytes <= MAX_RENDERED_BYTES;
        fits.then_some(rendered).ok_or_else(|| "its templates make too much text".to_owned())
    }

    fn add_all(&mut self, references: Value) -> Result<(), String> {
        let Value::Object(references) = references else {
            return Err("`refs` is no object".to_owned());
        };
        for (key, stated) in references {
            let inline = match &stated {
                Value::String(text) => Reference::inline(text.clone().into()),
                Value::Object(_) => Ok(Reference::Inline(json_bytes(&stated))),
                Value::Array(words) if stated[0].is_string() => {
                    let target = stated[0].as_str().unwrap_or_default();
                    let target = if self.templates.is_empty() {
                        target.to_owned()
                    } else {
                        self.render(target)?
                    };
                    self.add(
                        key,
                        &target,
                        &words[1..].iter().map(Value::as_u64).collect::<Vec<_>>(),
                    )?;
                    continue;
                }
                _ => Err("it is neither data nor a target".to_owned()),
            };
            self.done.insert(
                key.clone(),
                inline.map_err(|cause| format!("`{key}` is wrong ({cause})"))?,
            );
        }
        Ok(())
    }

    fn add(&mut self, key: String, target: &str, numbers: &[Option<u64>]) -> Result<(), String> {
        let target = self.targets.get(target).cloned().unwrap_or_else(|| target.into());
        self.targets.insert(target.clone());
        match *numbers {
            [] => _ = self.done.insert(key, Reference::Whole(target)),
            [Some(offset), Some(len)] if offset.checked_add(len).is_some() => {
                self.parts.push((key, target, offset..offset + len));
            }
            _ => return Err(format!("`{key}` has no offset and length from 0 up")),
        }
        Ok(())
    }

    fn generate(&mut self, rule: &Value, room: &mut usize) -> Result<(), String> {
        let (mut dimensions, mut count) = (Vec::new(), 1usize);
        for (name, stated) in rule["dimensions"].as_object().into_iter().flatten() {
            let values = dimension(stated)
                .ok_or_else(|| format!("the dimension `{name}` is no list or range"))?;
            count = count.saturating_mul(values.len());
            if count > *room || count == 0 {
                break;
            }
            dimensions.push((name, values));
        }
        *room = room
            .checked_sub(count)
            .ok_or_else(|| format!("`gen` makes over {MAX_GENERATED} references"))?;
        let n_templates = self.templates.len();
        for mut number in 0..count {
            for (name, values) in dimensions.iter().rev() {
                self.templates.push(((*name).clone(), values[number % values.len()].clone()));
                number /= values.len();
            }
            let mut field = |name: &str| {
                rule.get(name).map(|text| self.render(&term(text).to_string())).transpose()
            };
            let (key, target) =
                field("key")?.zip(field("url")?).ok_or("a rule in `gen` lacks its key or url")?;
            let numbers: Vec<_> = [field("offset")?, field("length")?]
                .into_iter()
                .flatten()
                .map(|text| text.trim().parse().ok())
                .collect();
            self.add(key, &target, &numbers)?;
            self.templates.truncate(n_templates);
        }
        Ok(())
    }

    fn finish(mut self) -> BTreeMap<String, Reference> {
        // An array, and a chunk's indices in it.
        let place = |key: &str| {
            let (array, indices) =
                key.split_at(key.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.').len());
            (
                array.to_owned(),
                indices.split('.').map(|at| at.parse().unwrap_or(0)).collect::<Vec<u64>>(),
            )
        };
        self.parts.sort_by_cached_key(|part| place(&part.0));
        for same in self
            .parts
            .chunk_by(|a, b| a.0.rsplit_once('/').unzip().0 == b.0.rsplit_once('/').unzip().0)
        {
            let ranges: Vec<_> = same.iter().map(|part| (part.1.clone(), part.2.clone())).collect();
            self.done.extend(same.iter().map(|part| part.0.clone()).zip(Reference::parts(&ranges)));
        }
        self.done
    }
}

impl Index for Listed {
    fn find(&self, key: &str) -> Result<Option<Reference>> {
        Ok(self.0.get(key).cloned())
    }

    fn list(&self, folder: &str) -> Option<Vec<String>> {
        Some(names_in(&self.0, folder))
    }

    fn any_target(&self, folder: &str) -> Option<Arc<str>> {
        below(&self.0, folder).find_map(|(_, reference)| reference.target()).cloned()
    }
}
