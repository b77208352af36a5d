//! Seeded damage to metadata and grid tables must give an error or the right labels, never a panic.

use std::path::Path;

use fastrand::Rng;
use serde_json::{Value, json};

use super::{FIXTURE, copy, cubulus, files, read, succeed};

const JOB: &str = "label @/in -o @/out --overwrite --var clc --threshold 85 --input-complete";

fn pointers(value: &Value, at: &str, found: &mut Vec<String>) {
    found.push(at.to_owned());
    match value {
        Value::Object(members) => {
            members
                .iter()
                .for_each(|(key, member)| pointers(member, &format!("{at}/{key}"), found));
        }
        Value::Array(items) => items
            .iter()
            .enumerate()
            .for_each(|(index, item)| pointers(item, &format!("{at}/{index}"), found)),
        _ => {}
    }
}

/// The document with one value replaced by nonsense, and where that is.
fn spoil(document: &Value, random: &mut Rng) -> (Value, String) {
    let nonsense = [
        json!(null),
        json!(-1),
        json!(0),
        json!(7),
        json!(1u64 << 40),
        json!(u64::MAX),
        json!(1e300),
        json!("?"),
        json!([]),
        json!({}),
        json!([[1]]),
    ];
    let (mut spoiled, mut places) = (document.clone(), Vec::new());
    pointers(document, "", &mut places);
    let (place, value) =
        (&places[random.usize(..places.len())], &nonsense[random.usize(..nonsense.len())]);
    if let Some(slot) = spoiled.pointer_mut(place) {
        *slot = value.clone();
    }
    (spoiled, format!("{place} = {value}"))
}

fn document(path: &Path) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

#[test]
fn damaged_metadata_of_the_input() {
    let scratch = tempfile::tempdir().unwrap();
    let (scratch, random) = (scratch.path(), &mut Rng::with_seed(1));
    copy(FIXTURE, &scratch.join("in"));
    succeed(scratch, JOB);
    let (root, want) =
        (document(&scratch.join("in/zarr.json")), read::<u32>(&scratch.join("out"), "labels"));
    let mut refused = 0;
    for _ in 0..300 {
        let name = ["clc", "clc", "vertex_of_cell", "time", "vlon", "height"][random.usize(..6)];
        let (mut spoiled, change) =
            (root.clone(), spoil(&root["consolidated_metadata"]["metadata"][name], random));
        spoiled["consolidated_metadata"]["metadata"][name] = change.0;
        std::fs::write(scratch.join("in/zarr.json"), spoiled.to_string()).unwrap();
        let outcome = cubulus(scratch, &format!("{JOB} --memory 1G"));
        // Another shape, or another missing value, is another valid dataset.
        let is_other_dataset = name == "clc"
            && ["/shape", "/attributes"].iter().any(|part| change.1.starts_with(part));
        match outcome.status {
            0 => assert!(
                is_other_dataset || read::<u32>(&scratch.join("out"), "labels") == want,
                "{name}{}",
                change.1
            ),
            1 | 2 => refused += usize::from(outcome.stderr.contains("error: ")),
            status => panic!("{name}{}: exit {status}", change.1),
        }
    }
    assert!(refused > 100, "only {refused} were refused");
}

#[test]
fn damaged_stores_of_our_own() {
    let scratch = tempfile::tempdir().unwrap();
    let (scratch, random) = (scratch.path(), &mut Rng::with_seed(2));
    succeed(scratch, &format!("cubulate {FIXTURE} -o @/grid"));
    let job = format!("label {FIXTURE} -o @/out --var clc --threshold 85 --grid @/grid");
    succeed(scratch, &job);
    let want = read::<u32>(&scratch.join("out"), "labels");
    for (name, bytes) in
        files(&scratch.join("grid")).into_iter().filter(|(name, _)| name.contains("/c/"))
    {
        let mut flipped = bytes.clone();
        flipped[random.usize(..bytes.len())] ^= 1 << random.u8(..8);
        std::fs::write(scratch.join("grid").join(&name), flipped).unwrap();
        let outcome = cubulus(scratch, &format!("{job} --overwrite"));
        assert!(
            outcome.stderr.contains(&name) || read::<u32>(&scratch.join("out"), "labels") == want,
            "{name}"
        );
        std::fs::write(scratch.join("grid").join(name), bytes).unwrap();
    }
    succeed(scratch, &format!("{job} --overwrite"));
    let mut refused = 0;
    for path in ["grid", "out"].map(|store| scratch.join(store).join("zarr.json")) {
        let root = document(&path);
        for _ in 0..60 {
            // Or `label` would just restore it.
            _ = std::fs::remove_file(path.with_file_name("n_components/records/copy-of-zarr.json"));
            std::fs::write(&path, spoil(&root, random).0.to_string()).unwrap();
            refused += [&job, "measure @/out -o @/table --overwrite", "info @/out"]
                .iter()
                .filter(|line| cubulus(scratch, line).status != 0)
                .count();
        }
        std::fs::write(&path, root.to_string()).unwrap();
    }
    assert!(refused > 30, "only {refused} were refused");
}

#[test]
fn damaged_grid_tables() {
    let scratch = tempfile::tempdir().unwrap();
    let (scratch, random) = (scratch.path(), &mut Rng::with_seed(3));
    copy(FIXTURE, &scratch.join("in"));
    let table = read::<i32>(&scratch.join("in"), "vertex_of_cell");
    for _ in 0..40 {
        let (mut spoiled, at) = (table.clone(), random.usize(..table.len()));
        let same_cell = table[(at + table.len() / 3) % table.len()];
        spoiled[at] =
            [0, -1, -9999, i32::MIN, i32::MAX, same_cell, random.i32(2563..)][random.usize(..7)];
        let chunk = zstd::encode_all(bytemuck::cast_slice(&spoiled), 1).unwrap();
        std::fs::write(scratch.join("in/vertex_of_cell/c/0/0"), chunk).unwrap();
        let outcome = cubulus(scratch, JOB);
        assert!(
            outcome.status == 2 && outcome.stderr.contains(&format!(" {}", at % 5120)),
            "{}",
            outcome.stderr
        );
        assert!(!scratch.join("out").exists());
    }
}

#[test]
fn absurd_sizes_are_refused_at_once() {
    let scratch = tempfile::tempdir().unwrap();
    copy(FIXTURE, &scratch.path().join("in"));
    let path = scratch.path().join("in/zarr.json");
    let root = document(&path);
    for (place, value) in [
        ("clc/shape/0", json!(1u64 << 40)),
        ("clc/shape/1", json!(1u64 << 30)),
        ("clc/chunk_grid/configuration/chunk_shape/2", json!(1u64 << 40)),
        ("vertex_of_cell/shape/1", json!(1u64 << 40)),
        ("clc/attributes/units", (0..200).fold(json!(0), |inner, _| json!([inner]))),
    ] {
        let mut spoiled = root.clone();
        *spoiled.pointer_mut(&format!("/consolidated_metadata/metadata/{place}")).unwrap() = value;
        std::fs::write(&path, spoiled.to_string()).unwrap();
        let outcome = cubulus(scratch.path(), JOB);
        assert!(
            outcome.status == 2
                && ["limit", "100000"].iter().any(|word| outcome.stderr.contains(word)),
            "{place}: {}",
            outcome.stderr
        );
    }
}
