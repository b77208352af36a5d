//! Imports point down the table of rooms in `docs/method.md`, none run in a circle inside a room,
//! and no room is overfull.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::files;

/// The rooms in each row of the table, from the top.
fn floors() -> Vec<Vec<String>> {
    let manual = std::fs::read_to_string("docs/method.md").unwrap();
    let table = manual.lines().skip_while(|line| !line.starts_with("| room |")).skip(2);
    let rooms = |row: &str| {
        row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2).map(str::to_owned).collect()
    };
    table.take_while(|line| line.starts_with('|')).map(rooms).collect()
}

#[test]
fn imports_point_down() {
    let floors = floors();
    let floor_of = |room: &str| floors.iter().position(|rooms| rooms.iter().any(|r| r == room));
    let mut seen = 0;
    for (path, bytes) in files(Path::new("src")) {
        let Some((room, _)) = path.split_once('/') else { continue };
        let floor = floor_of(room).unwrap_or_else(|| panic!("`{room}` is not in the table"));
        for import in String::from_utf8(bytes).unwrap().split("crate::").skip(1) {
            let name = import.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
            let is_console_script = (path.as_str(), name) == ("python/mod.rs", "cli");
            if let Some(other) = floor_of(name).filter(|_| name != room && !is_console_script) {
                assert!(other > floor, "{path} imports `{name}`");
                seen += 1;
            }
        }
    }
    assert!(seen > 100, "only {seen} imports were found");
}

#[test]
fn no_folder_has_more_than_a_dozen_files() {
    let mut counts = BTreeMap::<_, usize>::new();
    for (path, _) in files(Path::new("src")) {
        *counts.entry(Path::new(&path).parent().map(Path::to_owned)).or_default() += 1;
    }
    counts.retain(|_, count| *count > 12);
    assert_eq!(counts, BTreeMap::new());
}

/// The names along a path such as `crate::mesh::Point`.
type Names = Vec<String>;

/// The code of each module, without its comments and its tests.
struct Modules(BTreeMap<Names, String>);

fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_' || letter == '*'
}

/// Adds the paths that `text` begins with, which braces may make several, and returns the rest.
fn read_paths<'a>(text: &'a str, mut start: Names, paths: &mut Vec<Names>) -> &'a str {
    if let Some(mut rest) = text.strip_prefix('{') {
        while !rest.trim_start().starts_with('}') {
            rest = read_paths(rest.trim_start(), start.clone(), paths);
            rest = rest[rest.find([',', '}']).unwrap()..].trim_start_matches(',');
        }
        return &rest.trim_start()[1..];
    }
    let (name, rest) = text.split_at(text.find(|letter| !is_in_name(letter)).unwrap());
    match name {
        "crate" => start.clear(),
        "super" => drop(start.pop()),
        "self" => {}
        _ => start.push(name.to_owned()),
    }
    if let Some(rest) = rest.strip_prefix("::") {
        return read_paths(rest, start, paths);
    }
    paths.push(start);
    rest
}

impl Modules {
    fn of(files: Vec<(String, Vec<u8>)>) -> Self {
        let module = |(path, bytes): (String, Vec<u8>)| {
            let names = path.trim_end_matches(".rs").split('/');
            let names = names.filter(|name| !["mod", "lib"].contains(name)).map(str::to_owned);
            let text = String::from_utf8(bytes).unwrap();
            let code = text.lines().take_while(|line| *line != "mod tests {");
            let code: Vec<_> = code.filter(|line| !line.trim_start().starts_with("//")).collect();
            (names.collect(), code.join("\n"))
        };
        Self(files.into_iter().map(module).collect())
    }

    /// The paths in a module that begin with or follow one of these words.
    fn paths(&self, module: &Names, starts: &[&str]) -> Vec<Names> {
        let (code, mut paths) = (&self.0[module], Vec::new());
        for (at, _) in starts.iter().flat_map(|start| code.match_indices(start)) {
            if !code[..at].ends_with(|letter| is_in_name(letter) || letter == ':') {
                read_paths(code[at..].trim_start_matches("use "), module.clone(), &mut paths);
            }
        }
        paths
    }

    /// The module that defines what a path names, however often that is passed on by `use`.
    fn home(&self, path: &[String]) -> Names {
        let depth = (0..=path.len()).rfind(|&depth| self.0.contains_key(&path[..depth])).unwrap();
        let module = path[..depth].to_vec();
        let Some(name) = path.get(depth) else { return module };
        let brings = |used: &Names| match used.split_last() {
            Some((last, from)) if last == "*" => self.0.get(from).is_some_and(|code| {
                let kinds = ["fn", "const", "struct", "enum", "trait", "type"];
                kinds.iter().any(|kind| code.contains(&format!(" {kind} {name}")))
            }),
            _ => used.last() == Some(name) && used != path,
        };
        let used = self.paths(&module, &["use "]).into_iter().find(brings);
        used.map_or(module, |used| self.home(&used))
    }

    /// The imports from a module, or from one inside it, to a sibling that leads back to it.
    fn circles(&self) -> Vec<String> {
        let mut imports = BTreeSet::new();
        for from in self.0.keys() {
            for to in self.paths(from, &["crate::", "super::"]).iter().map(|path| self.home(path)) {
                if let Some(depth) = from.iter().zip(&to).position(|(a, b)| a != b) {
                    imports.insert([&from[..=depth], &to[..=depth]].map(|names| names.join("/")));
                }
            }
        }
        let leads_back = |[from, to]: &&[String; 2]| {
            let (mut reached, mut open) = (BTreeSet::new(), vec![to]);
            while let Some(at) = open.pop() {
                let next = imports.iter().filter(|import| import[0] == *at);
                open.extend(next.map(|import| &import[1]).filter(|&next| reached.insert(next)));
            }
            reached.contains(from)
        };
        imports.iter().filter(leads_back).map(|import| import.join(" -> ")).collect()
    }
}

#[test]
fn no_imports_run_in_a_circle() {
    let circles = Modules::of(files(Path::new("src"))).circles();
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_shows_through_folders_and_what_they_pass_on() {
    let files = [
        ("lib.rs", "mod room;"),
        ("room/mod.rs", "use a::A; use c::*; struct Own;"),
        ("room/a.rs", "use super::{Own, b::{self, inner}};"),
        ("room/b/mod.rs", "// crate::room::d"),
        ("room/b/inner.rs", "fn f() { super::super::third(); }"),
        ("room/c.rs", "pub fn third(_: crate::room::A) {}"),
        ("room/d.rs", "use super::A;"),
    ];
    let modules = Modules::of(files.map(|(path, code)| (path.to_owned(), code.into())).to_vec());
    assert_eq!(modules.circles(), ["room/a -> room/b", "room/b -> room/c", "room/c -> room/a"]);
}
