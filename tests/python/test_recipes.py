"""Runs docs/recipes.md as it is written."""

import os
import re
import subprocess
from pathlib import Path

import moving
from PIL import Image
from support import BINARY, ROOT


def test_the_three_studies_find_what_was_put_there(tmp_path, monkeypatch):
    moving.write(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(BINARY).parent), prepend=os.pathsep)
    found = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.S):
        if language == "sh":
            subprocess.run(["bash", "-ec", code], check=True)
        else:
            exec(code, found)
    assert len(found["events"]) == 3 and found["heatwaves"].days.tolist() == [12, 8]
    assert len(found["tracks"]) == 4
    assert found["systems"][["first_step", "last_step"]].values.tolist() == [[1, 14], [4, 19]]
    assert found["updrafts"][["base", "top"]].values.tolist() == [[1000, 11_000], [1000, 10_000]]
    assert [Image.open(f"{name}.png").n_frames for name in ["heat", "system", "updraft"]] == [20, 14, 8]
