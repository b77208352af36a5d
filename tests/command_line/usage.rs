//! Exit statuses and messages.

use super::{FIXTURE, copy, cubulus, read, succeed};

#[test]
fn the_first_command_of_the_readme() {
    let scratch = tempfile::tempdir().unwrap();
    let outcome = succeed(
        scratch.path(),
        &format!("label {FIXTURE} -o @/labels.zarr --var clc --threshold 85"),
    );
    assert_eq!((outcome.stderr.lines().count(), outcome.stdout.as_str()), (1, ""));
    assert!(
        outcome.stderr.contains("58 components") && outcome.stderr.contains("height: 4 levels")
    );
    assert_eq!(
        read::<i64>(&scratch.path().join("labels.zarr"), "n_components").iter().sum::<i64>(),
        58
    );
    assert!(
        succeed(scratch.path(), &format!("info {FIXTURE}"))
            .stdout
            .contains("clc (time: 3, height: 4, cell: 5120) float32 %")
    );
}

#[test]
fn every_help_has_an_example() {
    for command in ["", "cubulate", "label", "measure", "plot", "info"] {
        assert!(succeed(".".as_ref(), &format!("{command} --help")).stdout.contains("Example"));
    }
}

#[test]
fn wrong_use_exits_with_2_and_writes_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    std::fs::write(scratch.path().join("forecast.grb"), b"GRIB\0\0\x0c\x017777").unwrap();
    std::fs::write(scratch.path().join("empty.nc"), b"").unwrap();
    let job = "-o @/out --var clc --threshold 85";
    for (line, cause) in [
        (format!("label @/nowhere {job}"), "does not exist"),
        (format!("label @/forecast.grb {job}"), "is GRIB1"),
        (format!("label @/empty.nc {job}"), "neither a NetCDF file nor"),
        (format!("label src {job}"), "no Zarr store"),
        (format!("label {FIXTURE}/clc {job}"), "single array"),
        (format!("label ftp://host/run.zarr {job}"), "not supported"),
        (format!("label {FIXTURE} -o @/out --var clc --threshold 0,7"), "decimal point"),
        (format!("label {FIXTURE} {job} --levels 2:9"), "levels 0:4"),
        (format!("label {FIXTURE} {job} --threads 0"), "--threads"),
        (format!("label {FIXTURE} {job} --chunks time=2"), "time=1"),
        (format!("label {FIXTURE} {job} --shards level=-1 --zarr-format 2"), "no shards"),
        (format!("label {FIXTURE} {job} --level-dim depth"), "no dimension"),
        (format!("label {FIXTURE} {job} --steps 0:1 --overwrite"), "other jobs"),
        (format!("cubulate {FIXTURE} -o @/out --start-cell 5120"), "0 to 5119"),
        (format!("measure {FIXTURE} -o @/out"), "not a Cubulus `labels` store"),
    ] {
        let outcome = cubulus(scratch.path(), &line);
        assert!(
            outcome.status == 2 && outcome.stderr.contains(cause),
            "{line}: {}",
            outcome.stderr
        );
        assert!(!scratch.path().join("out").exists(), "{line}");
    }
}

#[test]
fn a_failed_run_exits_with_1_and_names_the_chunk() {
    let scratch = tempfile::tempdir().unwrap();
    copy(FIXTURE, &scratch.path().join("in"));
    for bytes in [&b""[..], b"\x28\xb5\x2f\xfd\xe0\xff\xff\xff\xff\xff\xff\0\0\x01\0\0"] {
        std::fs::write(scratch.path().join("in/clc/c/1/0/0"), bytes).unwrap();
        let outcome = cubulus(scratch.path(), "label @/in -o @/out --var clc --threshold 85");
        assert!(
            outcome.status == 1 && outcome.stderr.contains("clc/c/1/0/0"),
            "{}",
            outcome.stderr
        );
        assert!(!succeed(scratch.path(), "info @/out").stdout.contains("3 of 3"));
    }
}
