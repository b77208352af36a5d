"""Random nights of late files, corrections, kills and rivals end as one fresh run over all input does."""

import subprocess

import numpy as np
import pytest
from archive import JOBS, TABLES, Archive, differing
from support import BINARY

NIGHTS = 7


def half_written(data):
    data = data.copy(deep=True)
    for name in data:
        data[name][-1, 160:] = np.nan
        data[name].encoding["chunksizes"] = (1, 160)
    return data


@pytest.mark.parametrize("seed", range(8))
def test_random_nights(tmp_path, server, faults, seed):
    dice = np.random.default_rng(seed)
    archive = Archive(tmp_path / "nightly", server if seed % 3 == 0 else None)
    fresh, seeds, oldest, is_announced = Archive(tmp_path / "fresh"), [], 0, False
    for night in range(NIGHTS + 1):
        if night > 0:
            # Yesterday's file is finished, and perhaps corrected.
            seeds[-1] += dice.random() < 0.4
            archive.day(night - 1, seeds[-1])
        if night > oldest + 2 and dice.random() < 0.3:
            day, is_announced = dice.integers(oldest, night - 1), True
            seeds[day] += 1
            archive.day(day, seeds[day])
        seeds.append(0)
        is_last = night == NIGHTS
        archive.day(night, edit=half_written if dice.random() < 0.3 and not is_last else None)
        is_clean = True
        for job in JOBS:
            words = archive.words(job, *["--recheck"] * (job == "label" and is_announced))
            event = "plain" if is_last or night == 0 else dice.choice(["plain", "kill", "full", "two"])
            if event in ("kill", "full"):
                has_failed = archive.fail_at(dice.integers(1, 30), words, faults, kill=event == "kill")
            else:
                jobs = [
                    subprocess.Popen([BINARY, *words], stderr=subprocess.PIPE)
                    for _ in range(1 + (event == "two"))
                ]
                said, has_failed = [one.communicate()[1] for one in jobs], False
                assert 0 in [one.returncode for one in jobs], (night, said)
            is_announced &= has_failed or job != "label"
            is_clean &= not has_failed
            for name, seen in archive.read(job).items():
                assert name not in TABLES or not seen.duplicated().any(), name
                assert len(seen) or name == "tracks/links", name
        while is_clean and seed % 2 and oldest < night - 1:
            archive.delete(oldest)
            oldest += 1
    for day, own in enumerate(seeds):
        fresh.day(day, own)
    fresh.night()
    assert differing(archive.read(), fresh.read()) == []
