//! What a release stored must open, whole, in every later one. The samples are never rewritten.

use super::{FIXTURE, copy, cubulus, files, read, succeed};

const VERSION_1: &str = "fixtures/format-1";

#[test]
fn stores_of_version_1_open_and_continue() {
    open_and_continue(VERSION_1);
}

#[test]
fn stores_of_version_2_open_and_continue() {
    open_and_continue("fixtures/format-2");
}

/// The hashes in the sample's records must be those that this release computes.
#[test]
fn records_are_kept_or_made_and_show_damage() {
    for samples in [VERSION_1, "fixtures/format-2"] {
        let scratch = tempfile::tempdir().unwrap();
        let scratch = scratch.path();
        copy(samples, scratch);
        let recheck = || {
            let job = format!("label {FIXTURE} --var clc --threshold 85 -o @/labels.zarr");
            let report = succeed(scratch, &format!("{job} --recheck --steps 0:2 --json")).stdout;
            serde_json::from_str::<serde_json::Value>(&report).unwrap()["steps_redone"].clone()
        };
        let lacks_records = || succeed(scratch, "info @/labels.zarr").stdout.contains("without a");
        let (chunks, want) =
            (scratch.join("labels.zarr/labels/c"), files(&scratch.join("labels.zarr/labels")));
        assert_eq!(lacks_records(), samples == VERSION_1);
        assert_eq!((recheck(), lacks_records()), (0.into(), false));
        assert_eq!(files(&scratch.join("labels.zarr/labels")), want);

        let labels = read::<u32>(&scratch.join("labels.zarr"), "labels");
        std::fs::copy(chunks.join("0/0/0"), chunks.join("1/0/0")).unwrap();
        assert_eq!(recheck(), 1);
        assert_eq!(read::<u32>(&scratch.join("labels.zarr"), "labels"), labels);
    }
}

fn open_and_continue(samples: &str) {
    let scratch = tempfile::tempdir().unwrap();
    let scratch = scratch.path();
    copy(samples, scratch);
    copy(format!("{VERSION_1}/cubulation.zarr"), &scratch.join("cubulation.zarr"));
    let job = format!("label {FIXTURE} --var clc --threshold 85");
    succeed(scratch, &format!("{job} -o @/fresh"));
    let want = read::<u32>(&scratch.join("fresh"), "labels");

    succeed(scratch, &format!("{job} -o @/with-cubulation --grid @/cubulation.zarr"));
    assert_eq!(read::<u32>(&scratch.join("with-cubulation"), "labels"), want);
    for store in ["labels.zarr", "labels-v2.zarr"] {
        assert!(
            succeed(scratch, &format!("{job} -o @/{store}"))
                .stderr
                .contains("1 of 3 steps (2 done before")
        );
        assert_eq!(read::<u32>(&scratch.join(store), "labels"), want);
    }
    let measure =
        format!("measure @/labels.zarr --grid @/cubulation.zarr --field {FIXTURE} --var rain");
    assert!(
        succeed(scratch, &format!("{measure} -o @/table"))
            .stderr
            .contains("1 of 3 steps (2 done before")
    );
    succeed(scratch, &format!("{measure} -o @/fresh-table"));
    let record = |table: &str| files(&scratch.join(table)).remove(0);
    assert_eq!(record("table"), record("fresh-table"));
}

#[test]
fn a_later_version_is_refused() {
    let scratch = tempfile::tempdir().unwrap();
    copy(VERSION_1, scratch.path());
    for (file, line) in [
        ("table/_cubulus.json", "measure @/labels.zarr -o @/table"),
        ("labels.zarr/zarr.json", "plot @/labels.zarr -o @/map.png"),
        ("cubulation.zarr/zarr.json", "info @/cubulation.zarr"),
    ] {
        let path = scratch.path().join(file);
        let text = std::fs::read_to_string(&path).unwrap();
        std::fs::write(path, text.replace("format_version\": 1", "format_version\": 999")).unwrap();
        let outcome = cubulus(scratch.path(), line);
        assert!(
            outcome.status == 2 && outcome.stderr.contains("upgrade Cubulus"),
            "{}",
            outcome.stderr
        );
    }
}

#[test]
fn a_cubulation_of_healpix_opens_with_the_same_cells() {
    let options = cubulus::CubulateOptions::default();
    let grid = cubulus::Cubulation::open("fixtures/format-2/healpix.zarr", &options).unwrap();
    // At zoom 1 in ring order: one pixel at the north pole, and the four at the south pole.
    let mask = ndarray::array![1, 1, 1, 1, 1];
    let found = cubulus::label(mask.view(), &grid, &cubulus::Criteria::new(1.0)).unwrap();
    assert_eq!(found.labels, ndarray::array![2, 1, 1, 1, 1]);
}

#[test]
fn tracks_of_version_2_open_and_continue() {
    let scratch = tempfile::tempdir().unwrap();
    let scratch = scratch.path();
    copy("fixtures/format-2", scratch);
    succeed(scratch, &format!("label {FIXTURE} --var clc --threshold 85 -o @/labels.zarr"));
    let track =
        |output| succeed(scratch, &format!("track @/labels.zarr --bridge 1 -o @/{output}")).stderr;
    assert!(
        track("tracks").contains("1 of 3 steps (2 done before")
            && track("fresh").contains("3 of 3")
    );
    let ids = |folder: &str| read::<u64>(&scratch.join(folder).join("ids.zarr"), "track");
    assert_eq!(ids("tracks"), ids("fresh"));
    assert_eq!(files(&scratch.join("tracks/tracks")), files(&scratch.join("fresh/tracks")));
}

#[test]
fn a_nested_cubulation_opens_with_the_same_contacts() {
    let options = cubulus::CubulateOptions::default();
    let grid = cubulus::Cubulation::open("fixtures/format-2/nested.zarr", &options).unwrap();
    assert_eq!(grid.domain_cells(), [20, 4]);
    // Face 1 of an icosahedron is refined. Its inner child meets face 0 only at a vertex.
    let mut mask = ndarray::Array1::zeros(24);
    (mask[0], mask[1], mask[20]) = (1, 1, 1);
    let mut criteria = cubulus::Criteria::new(1.0);
    for (connectivity, last) in
        [(cubulus::Connectivity::Vertex, 1), (cubulus::Connectivity::Edge, 2)]
    {
        criteria.connectivity = connectivity;
        let labels = cubulus::label(mask.view(), &grid, &criteria).unwrap().labels;
        assert_eq!([labels[0], labels[1], labels[20]], [1, 0, last]);
    }
}
