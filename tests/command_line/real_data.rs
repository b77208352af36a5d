//! Real ICON files against results from `SciPy`. They are other people's data, so the test runs
//! only with `--ignored`, when `CUBULUS_REAL_DATA` names a folder that holds them.

use super::{read, succeed};

/// The field, the grid if it is elsewhere, the variable and the threshold; then the number of
/// components and the size of the largest, by vertex and by edge.
const CASES: [(&str, &str, &str, f64, [usize; 4]); 7] = [
    ("atm_phy_mag0004_1985", "triangular_grid_ICON", "clt", 0.5, [24, 14806, 97, 14481]),
    ("atm_phy_mag0004_1985", "triangular_grid_ICON", "clt", 0.7, [67, 4010, 191, 3983]),
    ("atm_phy_mag0004_1985", "triangular_grid_ICON", "clt", 0.85, [114, 1313, 240, 639]),
    ("triangular_grid_ICON", "", "S", 35.5, [9, 9808, 17, 9807]),
    ("icon_grid_R02B02", "", "clat", 0.0, [1, 640, 1, 640]),
    ("icon_grid_R02B03_O", "", "clat", 0.6, [1, 566, 3, 342]),
    ("lfff00010000_crop_cell", "icon_grid_0001_R19B08_crop", "t", 213.35, [1, 10, 2, 9]),
];

/// A folder with a link `data` to the files.
fn beside_real_data() -> tempfile::TempDir {
    let folder = std::env::var_os("CUBULUS_REAL_DATA").expect("CUBULUS_REAL_DATA is not set");
    let (folder, scratch) = (std::fs::canonicalize(folder).unwrap(), tempfile::tempdir().unwrap());
    std::os::unix::fs::symlink(folder, scratch.path().join("data")).unwrap();
    scratch
}

#[test]
#[ignore = "needs the files in CUBULUS_REAL_DATA"]
fn real_icon_files() {
    let scratch = beside_real_data();
    let (scratch, output) = (scratch.path(), scratch.path().join("out"));
    for (field, grid, variable, threshold, expected) in CASES {
        let grid = if grid.is_empty() { String::new() } else { format!("--grid @/data/{grid}.nc") };
        let found = ["vertex", "edge"].map(|connectivity| {
            let options =
                format!("--var {variable} --threshold {threshold} --connectivity {connectivity}");
            succeed(
                scratch,
                &format!("label @/data/{field}.nc {grid} {options} -o @/out --overwrite"),
            );
            let largest =
                read::<u32>(&output, "labels").into_iter().filter(|&label| label == 1).count();
            [read::<i64>(&output, "n_components")[0] as usize, largest]
        });
        assert_eq!(found.as_flattened(), expected, "{field} {variable} {threshold}");
    }
}

#[test]
#[ignore = "needs the files in CUBULUS_REAL_DATA"]
fn showers_of_icon_d2() {
    let scratch = beside_real_data();
    let (scratch, output) = (scratch.path(), scratch.path().join("out"));
    let names = std::fs::read_dir(scratch.join("data/grib")).unwrap().map(|file| file.unwrap());
    let names = names.map(|file| format!("@/data/grib/{}", file.file_name().display()));
    let files = names.filter(|name| name.contains("tot_prec")).collect::<Vec<_>>().join(" ");
    let job = format!("label {files} --grid @/data/grib/icon-d2_grid.nc -o @/out --overwrite");
    succeed(scratch, &format!("{job} --where rate(TOT_PREC)>=1"));
    assert_eq!(
        read::<i64>(&output, "n_components"),
        [0, 413, 408, 411, 433, 456, 438, 461, 468, 467, 445, 476, 482, 499, 503, 515]
    );
    succeed(scratch, &format!("{job} --var TOT_PREC --threshold 2"));
    let last = read::<u32>(&output, "labels").split_off(15 * 542_040);
    let largest = last.iter().filter(|&&label| label == 1).count();
    assert_eq!((last.into_iter().max(), largest), (Some(278), 11_695));
}
