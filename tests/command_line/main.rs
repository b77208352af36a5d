//! End-to-end tests of the binary that need no Python.

mod damage;
mod frozen;
mod grib;
mod real_data;
mod rooms;
mod usage;

use std::path::Path;
use std::process::Command;

use zarrs::array::{Array, ElementOwned};
use zarrs::storage::store::MemoryStore;
use zarrs::storage::{StoreKey, WritableStorageTraits};

const FIXTURE: &str = "fixtures/clouds.zarr";

struct Outcome {
    status: i32,
    stdout: String,
    stderr: String,
}

/// Runs a command line in which `@` stands for the scratch folder.
fn cubulus(scratch: &Path, line: &str) -> Outcome {
    let words = line.split_whitespace().map(|word| word.replace('@', &scratch.to_string_lossy()));
    let output = Command::new(env!("CARGO_BIN_EXE_cubulus")).args(words).output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
    assert!(!stderr.contains("panicked") && !stderr.contains("internal error"), "{line}: {stderr}");
    Outcome {
        status: output.status.code().unwrap_or_else(|| panic!("{line} was killed: {stderr}")),
        stdout,
        stderr,
    }
}

fn succeed(scratch: &Path, line: &str) -> Outcome {
    let outcome = cubulus(scratch, line);
    assert_eq!(outcome.status, 0, "{line}: {}", outcome.stderr);
    outcome
}

/// Every file below a folder, by its relative path.
fn files(folder: &Path) -> Vec<(String, Vec<u8>)> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            found.extend(
                files(&entry.path())
                    .into_iter()
                    .map(|(below, bytes)| (format!("{name}/{below}"), bytes)),
            );
        } else {
            found.push((name, std::fs::read(entry.path()).unwrap()));
        }
    }
    found.sort();
    found
}

fn copy(from: impl AsRef<Path>, to: &Path) {
    for (name, bytes) in files(from.as_ref()) {
        std::fs::create_dir_all(to.join(&name).parent().unwrap()).unwrap();
        std::fs::write(to.join(name), bytes).unwrap();
    }
}

/// Reads an array with `zarrs` alone.
fn read<T: ElementOwned>(store: &Path, name: &str) -> Vec<T> {
    let memory = MemoryStore::new();
    for (key, bytes) in files(&store.join(name)) {
        memory.set(&StoreKey::new(key).unwrap(), bytes.into()).unwrap();
    }
    let array = Array::open(memory.into(), "/").unwrap();
    array.retrieve_array_subset(&array.subset_all()).unwrap()
}
