"""Random nested grids, and their labels on the grid that is refined everywhere."""

import uuid
from dataclasses import dataclass
from functools import cache

import make
import numpy as np
import xarray as xr
from support import joints, search

sphere = cache(make.sphere)


@dataclass
class Domain:
    splits: int
    # Its cells among those of the whole sphere with so many splits, in its own order.
    cells: np.ndarray
    parent: "Domain | None" = None

    def __post_init__(self):
        self.uuid = str(uuid.uuid5(uuid.NAMESPACE_OID, f"{self.splits} {self.cells.tolist()}"))

    def nest(self, chosen, random):
        """Refines these of its own cells."""
        return Domain(self.splits + 1, random.permutation((4 * chosen[:, None] + np.arange(4)).ravel()), self)

    def grid(self, random, moved=0.0):
        """With its vertices numbered at random, and moved by a share of an edge."""
        whole = sphere(self.splits)
        corners = random.permuted(whole.vertex_of_cell.values[:, self.cells] - 1, axis=0)
        used = random.permutation(np.unique(corners))
        number = np.zeros(whole.sizes["vertex"], "i4")
        number[used] = np.arange(1, len(used) + 1)
        grid = whole.isel(cell=self.cells, vertex=used).assign(
            vertex_of_cell=(("nv", "cell"), number[corners])
        )
        points = make.unit_vectors(grid.vlon.values, grid.vlat.values)
        lon, lat = make.lon_lat(points + moved / 2**self.splits * random.uniform(-1, 1, points.shape))
        grid = grid.assign(vlon=grid.vlon.copy(data=lon), vlat=grid.vlat.copy(data=lat)).assign_attrs(
            uuidOfHGrid=self.uuid
        )
        if self.parent is None:
            return grid
        index = np.zeros(20 * 4**self.parent.splits, "i4")
        index[self.parent.cells] = np.arange(1, len(self.parent.cells) + 1)
        return grid.assign(parent_cell_index=("cell", index[self.cells // 4])).assign_attrs(
            uuidOfParHGrid=self.parent.uuid
        )

    def near(self, random, share):
        """The share of its cells that lies nearest to one of them."""
        grid = sphere(self.splits)
        points = make.unit_vectors(grid.clon.values[self.cells], grid.clat.values[self.cells])
        return self.cells[np.argsort(points @ -random.choice(points))[: max(1, int(share * len(points)))]]


def random_domains(random, splits=2):
    """A globe or a limited area, with nests of any shape side by side and inside each other."""
    globe = Domain(splits, random.permutation(20 * 4**splits))
    domains = [globe if random.random() < 0.5 else Domain(splits, globe.near(random, 0.4))]
    for _ in range(random.integers(1, 5)):
        parent = random.choice([domain for domain in domains if domain.splits < splits + 3])
        chosen = parent.near(random, random.choice([0, 0.01, 0.2, 0.5, 1], p=[0.1, 0.1, 0.4, 0.35, 0.05]))
        chosen = chosen[random.random(len(chosen)) < random.choice([0.6, 1, 1])]
        taken = [cell // 4 for other in domains if other.parent is parent for cell in other.cells]
        if len(chosen := np.setdiff1d(chosen, taken)):
            domains.append(parent.nest(chosen, random))
    if len(domains) == 1:
        return random_domains(random, splits)
    return [domains[0], *random.permutation(np.array(domains[1:], object))]


class Refined:
    def __init__(self, domains):
        splits = max(domain.splits for domain in domains)
        firsts = np.cumsum([0] + [len(domain.cells) for domain in domains])
        source = np.full(20 * 4**splits, -1)
        for domain, first in sorted(zip(domains, firsts, strict=False), key=lambda pair: pair[0].splits):
            source.reshape(20 * 4**domain.splits, -1)[domain.cells] = (
                first + np.arange(len(domain.cells))[:, None]
            )
        # For each of its cells, the finest one that it lies in.
        self.source, self.firsts = source[source >= 0], firsts
        self.grid = sphere(splits).isel(cell=source >= 0)

    def labels(self, mask, connectivity="vertex"):
        """Of one (level, cell) mask, numbered by the cells that they have in the nested grid."""
        found = np.zeros(mask.shape, np.uint32)
        found[..., self.source] = search(mask[..., self.source], joints(self.grid, connectivity))
        _, first, which, size = np.unique(found[found > 0], True, True, True)
        found[found > 0] = np.argsort(np.lexsort((first, -size)))[which] + 1
        return found

    def spread(self, mask, connectivity):
        """One level's mask with all cells that touch it."""
        joint, grown = joints(self.grid, connectivity), np.zeros_like(mask)
        grown[self.source[np.isin(joint, joint[mask[self.source]]).any(axis=1)]] = True
        return grown

    def apart(self, values):
        return np.split(values, self.firsts[1:-1], axis=-1)


def fields(domains, times=4, levels=3):
    """The same clouds on each domain, with a little noise of its own."""
    random, finest = np.random.default_rng(0), max(domain.splits for domain in domains)
    clouds = make.clouds(sphere(finest), times, levels, seed=2)
    all_fields = []
    for domain in domains:
        own = clouds.isel(cell=domain.cells * 4 ** (finest - domain.splits))
        own["clc"] = (own.clc + random.normal(15, 5, own.clc.shape)).astype("f4")
        all_fields.append(own.assign_attrs(uuidOfHGrid=domain.uuid))
    return all_fields


def joined(all_fields):
    return xr.concat(all_fields, "cell", join="inner")
