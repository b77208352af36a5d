"""From the small dataset in fixtures/ to labels, a size distribution and a map. Needs Matplotlib.

Writes labels.zarr and clouds.png to the working directory.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import cubulus

path = Path(__file__).parents[1] / "fixtures/clouds.zarr"
ds = xr.open_zarr(path)
cub = cubulus.cubulate(ds)

# In memory, for a look at the data.
labels = cubulus.label(ds.clc, cub, threshold=85)

# From store to store, for runs of any size, and on to a table.
cubulus.label_store(path, "labels.zarr", var="clc", threshold=85, grid=cub)
table = cubulus.measure("labels.zarr", grid=cub, fields={"rain": path})
print(table[["time", "label", "area", "lon", "lat", "rain_mean"]].head())

figure, (sizes, world) = plt.subplots(1, 2, figsize=(12, 4), width_ratios=[1, 2], layout="constrained")
km2 = table.area / 1e6
sizes.hist(km2, bins=np.geomspace(km2.min(), km2.max(), 12))
sizes.set(xscale="log", xlabel="footprint (km²)", ylabel="clouds")

level = labels.isel(time=0, height=0).load()
cloudy = level[level > 0]
world.scatter(np.degrees(cloudy.clon), np.degrees(cloudy.clat), c=cloudy % 20, cmap="tab20", s=12)
world.set(xlim=(-180, 180), ylim=(-90, 90), xlabel="longitude", ylabel="latitude")
figure.savefig("clouds.png")
