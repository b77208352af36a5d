"""A table follows its labels and its variables."""

import make
import numpy as np
import pandas as pd
import pytest
import zarr
from support import assert_same_table, label, measure, run, stamps, steps
from writers import Simulation, files


def assert_up_to_date(labels, table, *options):
    before = stamps(table)
    assert measure(labels, table, *options)["steps_done"] == 0 and stamps(table) == before
    measure(labels, table.with_name("fresh"), *options, "--overwrite")
    assert_same_table(table, table.with_name("fresh"))


def test_other_labels_with_the_same_count_are_measured_again(data, tmp_path, out):
    field, table = tmp_path / "in.zarr", tmp_path / "table"
    data.clc[1] = 100 * (data.cell == 7)
    data.to_zarr(field)
    label(field, out), measure(out, table)
    label(field, out, "--redo", "3:")
    assert steps(measure(out, table)) == (0, 6, 0)
    zarr.open_array(field / "clc")[1] = np.broadcast_to(100 * (data.cell == 900), (4, 5120))
    label(field, out, "--redo", "1:2")
    assert steps(measure(out, table)) == (1, 5, 0)
    assert_up_to_date(out, table)


def test_rows_go_when_their_labels_do(data, tmp_path, out):
    table = tmp_path / "table"
    label(files(data, tmp_path, (0, 2), (3, 6)), out), measure(out, table)
    inputs = files(data, tmp_path, (0, 2), (2, 3), (3, 6))
    label(inputs, out, "--redo", "2:", "--steps", "2:3")
    assert steps(measure(out, table)) == (1, 2, 3)
    assert set(pd.read_parquet(table).step) == {0, 1, 2}
    assert_up_to_date(out, table)
    label(inputs, out), measure(out, table)
    assert_up_to_date(out, table)
    label(inputs[:2], out, "--redo", "3:")
    assert steps(measure(out, table)) == (0, 3, 0)
    assert_up_to_date(out, table)


@pytest.mark.parametrize("loss", ["removed", "cut short", "removed from a bucket"])
@pytest.mark.parametrize("part", [0, 1])
def test_a_lost_part_is_measured_again(tmp_path, out, server, loss, part):
    values = np.random.default_rng(0).uniform(0, 100, (1030, 20))
    make.sphere(0).assign(clc=(("time", "cell"), values)).to_zarr(tmp_path / "in.zarr")
    label(tmp_path / "in.zarr", out, grid=None)
    table, name = tmp_path / "table", f"part-0000000{part}.parquet"
    place = "s3://out/table" if "bucket" in loss else table
    measure(out, place)
    if "bucket" in loss:
        del server.objects[f"out/table/{name}"]
    else:
        (table / name).unlink() if loss == "removed" else (table / name).write_bytes(b"PAR1 and")
    # A job on other steps must not hide the loss.
    assert name in measure(out, place, "--steps", "1023:1025")["warnings"][0]
    assert measure(out, place)["steps_done"] == [1023, 5][part]
    assert_up_to_date(out, server.download("out/table", table))


@pytest.mark.parametrize("form", ["NETCDF3_64BIT_OFFSET", "zarr"])
def test_a_variable_that_was_measured_half_written(data, tmp_path, out, form):
    simulation, table = Simulation(data, tmp_path / "in", form), tmp_path / "table"
    options = ["--field", tmp_path / "in", "--var", "rain"]
    simulation.write(np.s_[:]), simulation.write(np.s_[:5], "rain"), simulation.write(np.s_[5, :3000], "rain")
    label(tmp_path / "in", out)
    assert steps(measure(out, table, *options)) == (6, 0, 0)
    simulation.write(np.s_[5], "rain")
    assert steps(measure(out, table, *options)) == (1, 5, 0)
    assert_up_to_date(out, table, *options)
    assert "done: [[0,6]]" in run("info", table).stdout
