"""Simulations that write their output bit by bit, in the ways that real ones do."""

import netCDF4
import numpy as np
import xarray as xr
import zarr

FORMS = ["NETCDF4", "NETCDF3_64BIT_OFFSET", "zarr", "zarr of zeros", "zarr in shards", "zarr in long chunks"]


class Simulation:
    """Creates `clc` and `rain` with all their times and no values. In NetCDF, filling is off."""

    def __init__(self, data, path, form):
        self.data, self.path, self.form = data, path, form
        if form.startswith("zarr"):
            encoding = {}
            for name in ["clc", "rain"]:
                dims, sizes = data[name].dims, data.sizes
                long = {"time": 4, "member": 2} if "long" in form else {}
                encoding[name] = {"chunks": [2560 if dim == "cell" else long.get(dim, 1) for dim in dims]}
                if "shards" in form:
                    encoding[name]["shards"] = [2 if dim == "time" else sizes[dim] for dim in dims]
            xr.full_like(data, 0 if "zeros" in form else np.nan).to_zarr(path, encoding=encoding)
            return
        with netCDF4.Dataset(path, "w", format=form) as file:
            file.set_fill_off()
            for dim, size in data.sizes.items():
                file.createDimension(dim, size)
            file.createVariable("time", "f8", ["time"]).units = "minutes since 2020-01-20"
            file["time"][:] = (data.time - np.datetime64("2020-01-20")) / np.timedelta64(1, "m")
            file.createVariable("height", "f8", ["height"])[:] = data.height
            for name in ["clc", "rain"]:
                file.createVariable(name, "f4", data[name].dims)

    def write(self, region, name="clc"):
        values = self.data[name].values[region]
        if self.form.startswith("zarr"):
            zarr.open_array(self.path / name)[region] = values
        else:
            with netCDF4.Dataset(self.path, "a") as file:
                file[name][region] = values


def files(data, folder, *spans):
    """One NetCDF file for each (start, stop) of the times. Those that exist stay as they are."""
    paths = [folder / f"{start}-{stop}.nc" for start, stop in spans]
    for path, span in zip(paths, spans, strict=True):
        if not path.exists():
            data.isel(time=slice(*span)).to_netcdf(path)
    return paths
