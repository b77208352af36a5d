//! Imports point down the table of rooms in `docs/method.md`, and no room is overfull.

use std::collections::BTreeMap;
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
