"""Words from data reach the terminal as text, and JSON holds them as they are."""

import json
import unicodedata

import pytest
import zarr
from support import FIXTURE, label, run, where

import cubulus

NAME = "x\x1b[2J\nerror: forged\r\x9b\u202e\u2028y"
SHOWN = r"x\u001b[2J\u000aerror: forged\u000d\u009b\u202e\u2028y"


def shown(done):
    said = done.stdout + done.stderr
    assert not {unicodedata.category(letter) for letter in said.replace("\n", "")} & {"Cc", "Cf", "Zl"}
    assert "\nerror: forged" not in said
    return said


@pytest.fixture
def field(data, tmp_path):
    data = data[["clc"]].rename(clc=NAME, height=f"{NAME}z")
    data[NAME].attrs.update(units=NAME, valid_max=3.0)
    data[f"{NAME}z"].attrs.update(axis="Z")
    data.to_zarr(tmp_path / f"{NAME}.zarr")
    return tmp_path / f"{NAME}.zarr"


def test_errors_and_descriptions(field, out):
    for done in [
        run("info", field),
        run("info", field, field, status=2),
        run("info", field / "absent", status=2),
        label(field, out, status=2),
        label(FIXTURE, out, var=NAME, status=2),
    ]:
        assert SHOWN in shown(done)
    failed = label(field, out, "--json", status=2)
    assert SHOWN in shown(failed) and json.loads(failed.stdout)["error"].endswith(f"{NAME}, {NAME}z")
    next(path for path in (field / NAME / "c").rglob("*") if path.is_file()).write_bytes(b"damaged")
    assert SHOWN in shown(label(field, out, var=NAME, status=1))


def test_the_lines_of_a_mistake_in_a_condition(field, out):
    complaint, text, mark, names = where(field, out, "1 < clc", status=2).splitlines()
    assert SHOWN not in complaint and text.index("clc") == mark.index("^")
    assert names == f"The variables are: time, {SHOWN}, {SHOWN}z"


def test_labels_tables_and_tracks(field, out, tmp_path):
    table, tracks = tmp_path / f"{NAME}table", tmp_path / f"{NAME}tracks"
    labelled = label(field, out, "--json", var=NAME)
    assert any(NAME in warning for warning in json.loads(labelled.stdout)["warnings"])
    for done in [
        labelled,
        run("measure", out, "-o", table, "--field", field, "--var", NAME, "--json"),
        run("track", out, "-o", tracks, "--json"),
    ]:
        shown(done)
        assert SHOWN in done.stderr and NAME in json.loads(done.stdout)["dimensions"]
    zarr.open_group(out, use_consolidated=False).attrs[NAME] = NAME
    for store in [out, table, tracks, tracks / "ids.zarr"]:
        assert SHOWN in shown(run("info", store))
    assert SHOWN in shown(run("measure", out, "-o", table, status=2))
    assert SHOWN in shown(run("track", out, "-o", tracks, "--bridge", 1, status=2))


def test_the_words_of_a_server(server, out):
    server.amend = lambda *_: (400, f"<Error><Code>{NAME}</Code></Error>".encode(), {})
    shown(label("s3://in/run.zarr", out, "--input-storage", "retry_seconds=0", status=1))


def test_exceptions_and_warnings_in_python(field, out):
    with pytest.raises(ValueError, match="no variable") as refusal:
        cubulus.label_store(field, out, var="clc", threshold=85, grid=FIXTURE)
    with pytest.warns(cubulus.CubulusWarning) as warned:
        cubulus.label_store(field, out, var=NAME, threshold=85, grid=FIXTURE)
    for said in [str(refusal.value), " ".join(str(one.message) for one in warned)]:
        assert SHOWN in said and said.isprintable()
