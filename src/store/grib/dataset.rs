//! The variables that the messages of all inputs make.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::files::Files;
use super::names::Quantity;
use super::variable::{Place, Variable};
use super::view::View;
use crate::error::{Result, invalid};
use crate::store::array::{Array, Header};
use crate::store::attributes::Attributes;
use crate::store::container::Container;

struct Listed {
    /// Its full name, unless no other has its short one.
    name: String,
    quantity: Quantity,
    places: Arc<[Place]>,
    /// Whether any of its messages is on a grid that can be read.
    is_usable: bool,
}

pub(in crate::store) struct Grib {
    files: Arc<Files>,
    listed: Vec<Listed>,
}

impl Grib {
    pub fn new(files: Files) -> Self {
        let mut by_quantity = BTreeMap::<_, Vec<_>>::new();
        for (file, own) in files.all.iter().enumerate() {
            for (message, own) in own.messages.iter().enumerate() {
                let place = Place { file: file as u32, message: message as u32 };
                by_quantity.entry(Quantity::of(&own.heading)).or_default().push(place);
            }
        }
        let list = |(quantity, places): (Quantity, Vec<Place>)| Listed {
            name: quantity.name(),
            quantity,
            is_usable: places.iter().any(|place| place.in_(&files).1.heading.grid.is_ok()),
            places: places.into(),
        };
        let mut listed: Vec<_> = by_quantity.into_iter().map(list).collect();
        let mut counts = BTreeMap::<_, [usize; 2]>::new();
        for one in &listed {
            counts.entry(one.name.clone()).or_default()[usize::from(one.is_usable)] += 1;
        }
        for one in &mut listed {
            let [unusable, usable] = counts[&one.name];
            if usable + if one.is_usable { 0 } else { unusable } > 1 {
                one.name = one.quantity.full_name();
            }
        }
        Self { files: Arc::new(files), listed }
    }

    fn listed(&self, name: &str) -> Result<Option<&Listed>> {
        let is_it = |one: &&Listed| one.name == name || one.quantity.full_name() == name;
        let mut found: Vec<_> = self.listed.iter().filter(is_it).collect();
        if found.is_empty() {
            found.extend(self.listed.iter().filter(|one| one.quantity.name() == name));
        }
        if found.iter().any(|one| one.is_usable) {
            found.retain(|one| one.is_usable);
        } else {
            found.truncate(1);
        }
        if found.len() > 1 {
            let names: Vec<_> = found.iter().map(|one| one.name.as_str()).collect();
            return Err(invalid!(
                "`{name}` is there on several kinds of level, or with several statistics; choose \
                 one of {}",
                names.join(", ")
            ));
        }
        Ok(found.pop())
    }

    fn view(&self, name: &str) -> Result<Option<View>> {
        let open = |one: &Listed| Variable::new(&self.files, name, one.quantity, &one.places);
        Ok(self.listed(name)?.map(open).transpose()?.map(View::of))
    }
}

impl Container for Grib {
    fn attrs(&self, _group: &str) -> Result<Option<Attributes>> {
        Ok(None)
    }

    fn paths(&self, _group: &str) -> Result<Option<Vec<String>>> {
        Ok(Some(self.listed.iter().map(|one| one.name.clone()).collect()))
    }

    fn header(&self, path: &str) -> Result<Option<Header>> {
        self.view(path)?.map_or(Ok(None), |view| view.header(path))
    }

    fn array(&self, path: &str) -> Result<Option<Array>> {
        self.view(path)?.map_or(Ok(None), |view| view.array(path))
    }

    fn view_of(&self, path: &str) -> Result<Option<Arc<dyn Container>>> {
        Ok(self.view(path)?.map(|view| Arc::new(view) as _))
    }

    fn meant_by(&self, name: &str) -> Vec<String> {
        let is_it = |one: &&Listed| {
            let mut aliases = one.quantity.entry().into_iter().flat_map(|e| e.aliases.split(' '));
            aliases.any(|alias| alias == name)
        };
        self.listed.iter().filter(is_it).map(|one| one.name.clone()).collect()
    }

    fn details(&self, path: &str) -> Vec<String> {
        let listed = self.listed(path).ok().flatten();
        let codes = listed.map(|Listed { quantity, .. }| {
            let description = quantity.entry().map(|entry| entry.description.to_owned());
            let level_type = quantity.level_type.word().map(|word| format!("level type {word}"));
            let parts =
                [Some(quantity.codes()), description, quantity.statistic_word(), level_type];
            format!("codes: {}", parts.into_iter().flatten().collect::<Vec<_>>().join(", "))
        });
        let view = self.view(path).ok().flatten();
        codes.into_iter().chain(view.iter().flat_map(View::summary)).collect()
    }
}
