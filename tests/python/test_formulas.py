"""Random conditions on variables of every type, against NumPy."""

import random

import numpy as np
import pytest
import xarray as xr
from support import FIXTURE, where

import cubulus

FUNCTIONS = {"abs": np.abs, "sqrt": np.sqrt, "hypot": np.hypot, "min": np.minimum, "max": np.maximum}
NUMBERS = ["0", "1", "2", "3", "7", "0.1", "0.7", "2.5", "1e-3", "30."]


@pytest.fixture(scope="module")
def typed(tmp_path_factory):
    """The store, and what xarray decodes of it."""
    generator, path = np.random.default_rng(0), tmp_path_factory.mktemp("typed") / "typed.zarr"

    def values(dtype, missing=0.0):
        numbers = generator.integers(-9 * ("u" not in dtype), 40, 5120) / (10 if "f" in dtype else 1)
        return "cell", np.where(generator.random(5120) < missing, np.nan, numbers).astype(dtype)

    data = xr.Dataset({dtype: values(dtype) for dtype in ["f2", "i1", "u1", "i4", "i8", "u8"]})
    data = data.assign(f4=values("f4", 0.1), f8=values("f8", 0.1), packed=values("f8", 0.1))
    data = data.assign(masked=("cell", values("f4", 0.1)[1].round()), flag=data.i1 > 9)
    encoding = {
        "packed": {"dtype": "i2", "scale_factor": 0.1, "add_offset": 1.0, "_FillValue": -999},
        "masked": {"dtype": "i2", "_FillValue": -999},
    }
    data.to_zarr(path, encoding=encoding)
    return path, xr.open_zarr(path).load()


def number(pick, names, depth):
    kind = pick.random()
    if depth == 0 or kind < 0.25:
        return pick.choice(names) if pick.random() < 0.7 else pick.choice(NUMBERS)
    a, b = number(pick, names, depth - 1), number(pick, names, depth - 1)
    if kind < 0.7:
        return pick.choice(["({} {} {})", "{} {} {}"]).format(a, pick.choice("+-*/"), b)
    name = pick.choice(names)
    return pick.choice(
        [
            f"-{a}",
            f"({a}) ** 2",
            f"abs({name} + {a})",
            f"sqrt({name} * {a})",
            f"min({name}, {b})",
            f"max({a}, {name})",
        ]
    )


def condition(pick, names, depth):
    """As Cubulus and as NumPy have it."""
    kind = pick.random()
    if depth == 0 or kind < 0.4:
        a, b, c = (number(pick, names, 3) for _ in range(3))
        first, second = pick.choices(["<", "<=", ">", ">=", "==", "!="], k=2)
        a = f"{a} + {pick.choice(names)}"
        if kind < 0.1:
            return f"{b} {first} {a} {second} {c}", f"(({b} {first} {a}) & ({a} {second} {c}))"
        return f"{a} {first} {b}", f"({a} {first} {b})"
    (ours, theirs), (other, others) = condition(pick, names, depth - 1), condition(pick, names, depth - 1)
    if kind < 0.55:
        return f"{pick.choice(['not', '~'])} ({ours})", f"(~{theirs})"
    word, sign = pick.choice([("and", "&"), ("or", "|")])
    return f"({ours}) {pick.choice([word, sign])} ({other})", f"({theirs} {sign} {others})"


def by_numpy(text, data):
    code = compile(text, "condition", "eval")
    used = {name: data[name].values for name in code.co_names if name in data}
    with np.errstate(all="ignore"):
        return eval(code, FUNCTIONS | used) & ~np.any([np.isnan(one) for one in used.values()], axis=0)


def test_random_conditions_hold_where_numpy_says(typed, out):
    (path, data), cub, compared = typed, cubulus.cubulate(FIXTURE), 0
    for seed in range(400):
        pick = random.Random(seed)
        ours, theirs = condition(pick, pick.sample(sorted(set(data) - {"flag"}), 3), 2)
        try:
            want = by_numpy(theirs, data)
        except (OverflowError, ZeroDivisionError):
            continue
        np.testing.assert_array_equal(cubulus.label(data, cub, where=ours) > 0, want, ours)
        if seed % 8 == 0:
            cubulus.label_store(path, out, where=ours, grid=cub, overwrite=True)
            np.testing.assert_array_equal(xr.open_zarr(out).labels > 0, want, ours)
        compared += 1
    assert compared > 300


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("f4 > 1 & f8 < 2 | ~ i1 > 3", "((f4 > 1) & (f8 < 2)) | ~(i1 > 3)"),
        ("flag and not f4 >= 0.7", "flag & ~(f4 >= 0.7)"),
        ("-f4 ** 2 < -2 ** -1", "-f4 ** 2 < -2 ** -1"),
        (
            "hypot(f4, masked) > 2.55 or max(i1, u1, 20) > 30",
            "(hypot(f4, masked) > 2.55) | (max(i1, u1) > 30)",
        ),
        ("f4 ** 1.5 > 2 and `packed` == packed", "(f4 ** 1.5 > 2) & (packed == packed)"),
    ],
)
def test_precedence_and_functions(typed, out, ours, theirs):
    where(typed[0], out, ours)
    want = by_numpy(theirs, typed[1])
    assert want.any()
    np.testing.assert_array_equal(xr.open_zarr(out).labels > 0, want)


@pytest.mark.parametrize(
    ("text", "position", "complaint"),
    [
        ("clc > 85 and rian > 0", 14, "no variable `rian`"),
        ("clc >", 6, "it ends"),
        ("(clc > 85", 10, "`)`"),
        ("exp(clc) > 1", 1, "no function"),
        ("clc = 85", 5, "=="),
        ("clc + 1", 5, "where a condition is expected"),
        ("__import__('os')", 12, ""),
        ("(" * 60 + "clc > 1" + ")" * 60, 52, "limit of 50"),
    ],
)
def test_a_mistake_is_shown_with_its_position_and_the_variables(out, text, position, complaint):
    said = where(FIXTURE, out, text, status=2)
    assert f"at position {position}," in said and complaint in said and "clc, " in said
    assert not out.exists()
