//! References that are listed in one JSON file, in version 0 or 1 of kerchunk's form.
//!
//! The file is parsed as it is read, so neither its text nor its tree is ever held whole.

use std::cell::Cell;
use std::io::{BufReader, Read};
use std::sync::Arc;

use bytes::{Buf, Bytes};
use rustc_hash::{FxHashMap, FxHashSet};
use serde::de::{DeserializeSeed, Deserializer, MapAccess, Visitor};
use serde_json::{Map, Value};

use super::file::File;
use super::references::{Index, Reference, TARGET_COST};
use super::table::Table;
use super::template::{Term, render};
use crate::error::{Error, Result, invalid, require};
use crate::resources::Charge;
use crate::store::backend::Store;
use crate::store::json::{BOM, MAX_DOCUMENT, json_bytes, parsed_bytes, with_marks};

/// The most references that the rules under `gen` may make, and the most bytes in all their text.
const MAX_GENERATED: usize = 1 << 20;
const MAX_RENDERED_BYTES: usize = MAX_DOCUMENT;

pub(super) struct Listed(Table<Reference>);

impl Listed {
    pub fn read(file: &File) -> Result<Self> {
        let (store, size) = (&file.store, file.stamp.size);
        require!(
            size <= MAX_DOCUMENT as u64,
            "{store} is larger than the {} MiB that references in JSON may be; save them as \
             Parquet with kerchunk.df.refs_to_dataframe",
            MAX_DOCUMENT >> 20
        );
        let mut document = Document::parse(file, None).or_else(|error| match error {
            // What Python writes beyond JSON is rare, and can be marked only in the whole text.
            Error::Invalid(_) => {
                let _text = store.ledger().hold(3 * size as usize)?;
                Document::parse(file, Some(with_marks(&store.get("")?.unwrap_or_default()).into()))
            }
            other => Err(other),
        })?;
        let mut gathering = match document.settings.get("version") {
            None => document.top,
            Some(version) if version == 1 => {
                document.refs.follow_rules(&document.settings);
                document.refs
            }
            Some(other) => {
                return Err(invalid!(
                    "{store} has references of version {other}; Cubulus reads 0 and 1"
                ));
            }
        };
        if let Some(cause) = gathering.fault {
            return Err(invalid!(
                "{store} cannot be read as kerchunk references: {cause}; make them again, or name \
                 a Zarr store itself"
            ));
        }
        let table = &mut gathering.table;
        table.finish()?;
        require!(
            [".zgroup", ".zmetadata", "zarr.json"].iter().any(|key| table.get(key).is_some()),
            "{store} is JSON, but has no references to a Zarr group; name a Zarr store itself, not \
             a file in it"
        );
        let spans = table.arrays_mut().map(Reference::join_neighbours).sum();
        table.count(spans);
        table.check()?;
        Ok(Self(gathering.table))
    }
}

/// Hands the text to the parser, and charges for the tree of the value that is being parsed.
struct Text<'a> {
    file: &'a File,
    unread: Bytes,
    offset: u64,
    /// What the trees take that have not been let go.
    parsed: &'a Cell<usize>,
    charge: Charge,
    /// Kept, because the parser would blur it.
    failure: Option<Error>,
}

impl Text<'_> {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let size = self.file.stamp.size;
        let piece = size.min(self.file.store.ledger().cache_room().max(1 << 20) as u64 / 2);
        self.charge.set(piece as usize + self.parsed.get())?;
        if self.unread.is_empty() && self.offset < size {
            self.unread = Bytes::new();
            let len = piece.min(size - self.offset);
            // Only pieces need the file to stay as it was.
            self.unread = if len == size {
                self.file.store.get("")?.unwrap_or_default()
            } else {
                self.file.read(self.offset, len)?
            };
            self.offset += len;
        }
        let len = buffer.len().min(self.unread.len());
        self.unread.copy_to_slice(&mut buffer[..len]);
        self.parsed.set(self.parsed.get() + parsed_bytes(&buffer[..len]));
        Ok(len)
    }
}

impl Read for Text<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.fill(buffer).map_err(|error| std::io::Error::other(self.failure.insert(error).clone()))
    }
}

/// The version may come last, so the members are gathered for both.
struct Document {
    settings: Map<String, Value>,
    top: Gathering,
    refs: Gathering,
}

impl Document {
    fn parse(file: &File, marked: Option<Bytes>) -> Result<Self> {
        let (store, parsed) = (&file.store, &Cell::new(0));
        let offset = if marked.is_some() { file.stamp.size } else { 0 };
        let (unread, charge) = (marked.unwrap_or_default(), store.ledger().for_metadata());
        let mut text = Text { file, unread, offset, parsed, charge, failure: None };
        let mut start = [0; BOM.len()];
        let len = text.fill(&mut start)?;
        let start = start[..len].strip_prefix(BOM).unwrap_or(&start[..len]);
        let mut document =
            Self { settings: Map::new(), top: Gathering::new(store), refs: Gathering::new(store) };
        let reader = BufReader::new(Read::chain(start, &mut text));
        let mut parser = serde_json::Deserializer::from_reader(reader);
        let members = Members { document: &mut document, parsed, is_top: true };
        let outcome = members.deserialize(&mut parser).and_then(|()| parser.end());
        drop(parser);
        outcome.map(|()| document).map_err(|error| {
            text.failure.unwrap_or_else(|| {
                invalid!(
                    "{store} is not valid JSON in UTF-8 with references ({error}); restore it or \
                     make them again"
                )
            })
        })
    }
}

/// Those of the whole document, or of its `refs`.
struct Members<'a> {
    document: &'a mut Document,
    parsed: &'a Cell<usize>,
    is_top: bool,
}

impl<'de> DeserializeSeed<'de> for Members<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        parser.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Members<'_> {
    type Value = ();

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let Self { document, parsed, is_top } = self;
        let mut before = parsed.get();
        while let Some(key) = members.next_key::<String>()? {
            match key.as_str() {
                "refs" if is_top => {
                    members.next_value_seed(Members { document, parsed, is_top: false })?;
                }
                "version" | "templates" | "gen" if is_top => {
                    document.settings.insert(key, members.next_value()?);
                }
                _ => {
                    let gathering = if is_top { &mut document.top } else { &mut document.refs };
                    let added = gathering.add_stated(&key, members.next_value()?);
                    gathering.fault = gathering.fault.take().or(added.err());
                    parsed.set(before);
                }
            }
            before = parsed.get();
        }
        Ok(())
    }
}

fn term(value: &Value) -> Term {
    let text = || Term::Text(value.as_str().map_or_else(|| value.to_string(), str::to_owned));
    value.as_i64().map_or_else(text, Term::Number)
}

/// One dimension of a rule.
enum Dimension<'a> {
    List(&'a [Value]),
    Range { start: i64, step: i64, len: usize },
}

impl<'a> Dimension<'a> {
    fn of(stated: &'a Value) -> Option<Self> {
        if let Some(values) = stated.as_array() {
            return Some(Self::List(values));
        }
        let or = |name: &str, usual| stated.get(name).map_or(Some(usual), Value::as_i64);
        let (start, stop, step) = (or("start", 0)?, stated["stop"].as_i64()?, or("step", 1)?);
        let len = stop.abs_diff(start).div_ceil(Some(step.unsigned_abs()).filter(|&by| by > 0)?);
        Some(Self::Range {
            start,
            step,
            len: if (stop > start) == (step > 0) { len as usize } else { 0 },
        })
    }

    fn len(&self) -> usize {
        match self {
            Self::List(values) => values.len(),
            Self::Range { len, .. } => *len,
        }
    }

    fn at(&self, at: usize) -> Term {
        match self {
            Self::List(values) => term(&values[at]),
            Self::Range { start, step, .. } => {
                Term::Number(start.wrapping_add(step.wrapping_mul(at as i64)))
            }
        }
    }
}

/// Gathers references, and shares the names of their targets.
struct Gathering {
    table: Table<Reference>,
    targets: FxHashSet<Arc<str>>,
    templates: Vec<(String, Term)>,
    rendered_bytes: usize,
    fault: Option<String>,
}

impl Gathering {
    fn new(store: &Store) -> Self {
        let (targets, templates, rendered_bytes, fault) = Default::default();
        Self { table: Table::new(store), targets, templates, rendered_bytes, fault }
    }

    fn add_stated(&mut self, key: &str, stated: Value) -> Result<(), String> {
        let inline = match stated {
            Value::Array(words) if words.first().is_some_and(Value::is_string) => {
                let numbers: Vec<_> = words[1..].iter().map(Value::as_u64).collect();
                return self.add(key, words[0].as_str().unwrap_or_default(), &numbers);
            }
            Value::String(text) => Reference::inline(text.as_bytes()),
            Value::Object(_) => Reference::inline(&json_bytes(&stated)),
            _ => Err("it is neither data nor a target".to_owned()),
        };
        let inline = inline.map_err(|cause| format!("`{key}` is wrong ({cause})"))?;
        self.table.count(inline.inline_bytes());
        self.table.push(key, inline);
        Ok(())
    }

    fn add(&mut self, key: &str, target: &str, numbers: &[Option<u64>]) -> Result<(), String> {
        let target = self.targets.get(target).cloned().unwrap_or_else(|| {
            if self.table.is_refused() {
                self.targets = FxHashSet::default();
            }
            self.table.count(target.len() + TARGET_COST);
            let target = Arc::<str>::from(target);
            self.targets.insert(target.clone());
            target
        });
        let reference = match *numbers {
            [] => Reference::Whole(target),
            [Some(offset), Some(len)] if offset.checked_add(len).is_some() => {
                Reference::Part { target, offset, len, span: None }
            }
            _ => return Err(format!("`{key}` has no offset and length from 0 up")),
        };
        self.table.push(key, reference);
        Ok(())
    }

    /// Applies the `templates` and `gen` of version 1.
    fn follow_rules(&mut self, settings: &Map<String, Value>) {
        let templates = settings.get("templates").and_then(Value::as_object).into_iter().flatten();
        self.templates = templates.map(|(name, text)| (name.clone(), term(text))).collect();
        let mut rules = settings.get("gen").and_then(Value::as_array).into_iter().flatten();
        let (rendered, mut room) = (self.render_targets(), MAX_GENERATED);
        let made =
            rendered.and_then(|()| rules.try_for_each(|rule| self.generate(rule, &mut room)));
        self.fault = self.fault.take().or(made.err());
    }

    fn render(&mut self, text: &str) -> Result<String, String> {
        let rendered = render(text, &self.templates)?;
        self.rendered_bytes += rendered.len();
        let fits = self.rendered_bytes <= MAX_RENDERED_BYTES;
        fits.then_some(rendered).ok_or_else(|| "its templates make too much text".to_owned())
    }

    fn render_targets(&mut self) -> Result<(), String> {
        if self.templates.is_empty() {
            return Ok(());
        }
        let mut meant = FxHashMap::<_, Arc<str>>::default();
        for target in std::mem::take(&mut self.targets) {
            let rendered = self.render(&target)?;
            self.table.count(rendered.len() + 2 * TARGET_COST);
            meant.extend((!self.table.is_refused()).then(|| (target, rendered.into())));
        }
        for reference in self.table.arrays_mut().flatten() {
            if let Reference::Whole(target) | Reference::Part { target, .. } = reference {
                *target = meant.get(target).unwrap_or(target).clone();
            }
        }
        Ok(())
    }

    fn generate(&mut self, rule: &Value, room: &mut usize) -> Result<(), String> {
        let (mut dimensions, mut count) = (Vec::new(), 1usize);
        for (name, stated) in rule["dimensions"].as_object().into_iter().flatten() {
            let dimension = Dimension::of(stated)
                .ok_or_else(|| format!("the dimension `{name}` is no list or range"))?;
            count = count.saturating_mul(dimension.len());
            dimensions.push((name, dimension));
        }
        *room = room
            .checked_sub(count)
            .ok_or_else(|| format!("`gen` makes over {MAX_GENERATED} references"))?;
        let n_templates = self.templates.len();
        for mut number in 0..count {
            for (name, dimension) in dimensions.iter().rev() {
                self.templates.push(((*name).clone(), dimension.at(number % dimension.len())));
                number /= dimension.len();
            }
            let mut field = |name: &str| {
                rule.get(name).map(|text| self.render(&term(text).to_string())).transpose()
            };
            let (key, target) =
                field("key")?.zip(field("url")?).ok_or("a rule in `gen` lacks its key or url")?;
            let numbers = [field("offset")?, field("length")?].into_iter().flatten();
            let numbers: Vec<_> = numbers.map(|text| text.trim().parse().ok()).collect();
            self.add(&key, &target, &numbers)?;
            self.templates.truncate(n_templates);
        }
        Ok(())
    }
}

impl Index for Listed {
    fn find(&self, key: &str) -> Result<Option<Reference>> {
        Ok(self.0.get(key).cloned())
    }

    fn list(&self, folder: &str) -> Result<Option<Vec<String>>> {
        self.0.names_in(folder).map(Some)
    }

    fn any_target(&self, folder: &str) -> Option<Arc<str>> {
        self.0.below(folder).find_map(|(_, reference)| reference.target()).cloned()
    }
}
