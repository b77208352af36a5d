"""A small archive of daily files, and its labels, table and tracks on disk or in a bucket."""

import shutil
import signal
import subprocess
import time

import make
import numpy as np
import pandas as pd
import xarray as xr
from support import BINARY, contents, label_words, run

JOBS = ["label", "measure", "track"]
TABLES = ["table", "tracks/objects", "tracks/links", "tracks/tracks"]
STORES = {"label": ["labels.zarr"], "measure": TABLES[:1], "track": [*TABLES[1:], "tracks/ids.zarr"]}
N_CELLS = 320


class Archive:
    """With a `server`, the results lie in its bucket."""

    def __init__(self, folder, server=None, flags=()):
        self.folder, self.server, self.flags = folder, server, ["--chunks", "cell=160", *flags]
        self.out = "s3://out" if server else folder / "out"
        folder.mkdir(exist_ok=True)
        make.sphere(2).to_netcdf(folder / "grid.nc")

    def day(self, day, seed=0, times=2, edit=None):
        """Writes the file of one day. Another seed stands for a correction."""
        values = np.random.default_rng([day, seed]).uniform(1, 96, (times, N_CELLS)).astype("f4")
        hours = ("time", 1.0 + 2 * day + np.arange(times), {"units": "hours since 2020-01-01"})
        data = xr.Dataset({name: (("time", "cell"), values) for name in ["clc", "rain"]}, {"time": hours})
        (edit(data) if edit else data).to_netcdf(self.folder / "new.nc")
        (self.folder / "new.nc").replace(self.folder / f"d{day}.nc")

    def delete(self, *days):
        for day in days:
            (self.folder / f"d{day}.nc").unlink()

    def words(self, job, *more, inputs=None, threshold=85):
        files, labels = sorted((inputs or self.folder).glob("d*.nc")), f"{self.out}/labels.zarr"
        own = {
            "label": label_words(
                files, labels, *self.flags, grid=self.folder / "grid.nc", threshold=threshold
            ),
            "measure": ["measure", labels, "-o", f"{self.out}/table", "--field", *files, "--var", "rain"],
            "track": ["track", labels, "-o", f"{self.out}/tracks", "--overlap", 0.1, "--bridge", 1],
        }
        return [*map(str, own[job]), "--threads", "2", *map(str, more)]

    def run(self, job, *more, status=0, env=None, **named):
        return run(*self.words(job, *more, **named), status=status, env=env)

    def night(self, *more):
        """All that was said."""
        return "".join(self.run(job, *more).stderr for job in JOBS)

    def files(self):
        return self.server.below("out") if self.server else contents(self.out)

    def put(self, key, body):
        """`None` removes the file."""
        if self.server:
            self.server.versions[f"out/{key}"] = self.server.versions.get(f"out/{key}", 1) + 1
            self.server.objects[f"out/{key}"] = body
            return body is None and self.server.objects.pop(f"out/{key}")
        (self.out / key).parent.mkdir(parents=True, exist_ok=True)
        return (self.out / key).unlink() if body is None else (self.out / key).write_bytes(body)

    def reset(self, files):
        if self.server:
            self.server.objects = {}
        else:
            shutil.rmtree(self.out, ignore_errors=True)
        for key, body in files.items():
            self.put(key, body)

    def read(self, *jobs):
        """What readers see of these jobs' results, or of all."""
        folder = self.out
        if self.server:
            shutil.rmtree(self.folder / "copy", ignore_errors=True)
            folder = self.server.download("out", self.folder / "copy")
        return {
            name: pd.read_parquet(folder / name)
            if name in TABLES
            else xr.open_zarr(folder / name, chunks=None).load()
            for job in jobs or JOBS
            for name in STORES[job]
        }

    def fail_at(self, nth, words, faults, kill):
        """Runs until the nth write, which fails like all after it. Says whether it got that far."""
        if not self.server:
            env = faults | {"FAULT_AT": str(nth)} | ({"FAULT_SIGNAL": "9"} if kill else {})
            return "injected" in run(*words, status=None, env=env).stderr
        self.server.log = []
        self.server.fault = lambda method, _: (
            507
            if method in ("PUT", "DELETE") and sum(one[0] == "PUT" for one in self.server.log) >= nth
            else None
        )
        status = run(*words, "--output-storage", "retry_seconds=0", status=None).returncode
        self.server.fault = lambda method, key: None
        return status != 0

    def stall_at(self, nth, words, faults):
        """A job that is stopped in its nth write until it gets SIGCONT, or `None` if it has no such write."""
        env, jobs = None, []
        if self.server:
            self.server.log = []

            def stop(method, _):
                if method == "PUT" and len(self.server.requests("PUT")) == nth:
                    jobs[0].send_signal(signal.SIGSTOP)
                    return 503

            self.server.fault = stop
        else:
            env = faults | {"FAULT_AT": str(nth), "FAULT_SIGNAL": str(int(signal.SIGSTOP))}
        jobs.append(subprocess.Popen([BINARY, *words], env=env, stderr=subprocess.PIPE, text=True))
        while jobs[0].poll() is None:
            with open(f"/proc/{jobs[0].pid}/stat") as facts:
                if facts.read().rpartition(") ")[2][0] == "T":
                    break
            time.sleep(0.005)
        if self.server:
            self.server.fault = lambda method, key: None
        return jobs[0] if jobs[0].returncode is None else None


def differing(got, want):
    return [name for name in want if not got[name].equals(want[name])]


def nights(archive, *days):
    for day in days:
        archive.day(day), archive.night()


def roll(archive):
    """Steps 0 to 3 have lost their input, and 6 and 7 are new. Returns the files before the next night,
    and the results after it."""
    nights(archive, 0, 1, 2)
    archive.delete(0, 1), archive.day(3)
    before = archive.files()
    archive.night()
    return before, archive.read()
