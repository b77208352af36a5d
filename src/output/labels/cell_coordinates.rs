//! Gives a new label store the coordinates of its cells, if it can without decoding them.

use super::writer::LabelWriter;
use crate::control::Control;
use crate::error::Result;
use crate::input::cf::Coordinate;
use crate::input::format::CHUNK_ROWS;
use crate::input::grid::{DOMAIN_COORDINATES, Grid, domain_coordinates, map_coordinates};
use crate::output;
use crate::resources::Workers;
use crate::store::zarr::{Codec, Documents, NewArray};
use crate::store::{Array, DType, Header, concurrently};

/// Chunks that are smaller are worth joining, since each costs a file or a request.
const LEAST_COPIED_BYTES: usize = 128 << 10;

impl LabelWriter<'_> {
    pub(super) fn write_cell_coordinates(
        &self,
        workers: &Workers,
        control: &Control,
    ) -> Result<Vec<(String, Documents)>> {
        let mut written = Vec::new();
        for array in &self.schema.cell_coordinates {
            let region = self.schema.field.region_of(array);
            let documents =
                match self.copy(array, Coordinate::header_of(array, &region), control)? {
                    Some(documents) => documents,
                    None => workers.run(|| {
                        // As read, as decoded, and as encoded.
                        let _charge = control.ledger.charge(array.bytes().saturating_mul(3))?;
                        self.encode(&Coordinate::read(array, &region)?, control)
                    })?,
                };
            written.push((array.name.clone(), documents));
        }
        if let Some((mapping, is_scalar)) = self.schema.mapping() {
            let first: Vec<_> = mapping.shape.iter().map(|&len| 0..len.min(1)).collect();
            let mut own = Coordinate::read(mapping, &first)?;
            if is_scalar {
                (own.header.dims, own.header.shape) = Default::default();
            }
            let documents = self.encode(&own, control)?;
            written.push((mapping.name.clone(), documents));
        }
        let dim = &self.axes().dims[self.axes().cell];
        if let Some(grid) = self.schema.map_from()? {
            let map =
                || Ok(map_coordinates(&grid.surface, &grid.details.centres()?, dim).collect());
            let names = grid.surface.map_names();
            written.extend(self.write_from_grid(grid, names, map, workers, control)?);
        }
        if let Some(grid @ Grid { nests: Some(domains), .. }) = self.schema.grid {
            let both = || Ok(domain_coordinates(domains, dim).into());
            written.extend(self.write_from_grid(
                grid,
                DOMAIN_COORDINATES,
                both,
                workers,
                control,
            )?);
        }
        Ok(written)
    }

    /// Stores two coordinates that `make` gives, unless a stored cubulation has them encoded
    /// already.
    fn write_from_grid(
        &self,
        grid: &Grid,
        names: [&str; 2],
        make: impl Fn() -> Result<Vec<Coordinate>> + Sync,
        workers: &Workers,
        control: &Control,
    ) -> Result<Vec<(String, Documents)>> {
        let copy = |name: &&str| {
            let found = grid.details.stored().map_or(Ok(None), |group| group.find(name))?;
            let Some(array) = found else { return Ok(None) };
            let (dims, shape) =
                (vec![self.axes().dims[self.axes().cell].clone()], vec![grid.n_cells()]);
            let header = Header { dims, shape, ..array.header.clone() };
            Ok(self.copy(&array, header, control)?.map(|documents| (array.name.clone(), documents)))
        };
        if let Some(copied) = concurrently(&names, copy)?.into_iter().collect() {
            return Ok(copied);
        }
        let _charge = control.ledger.charge(32 * grid.n_cells())?;
        let write = |one: &Coordinate| Ok((one.header.name.clone(), self.encode(one, control)?));
        workers.run(|| make()?.iter().map(write).collect())
    }

    /// Stores the chunks of `array` as they are, under this header. `None` if that will not do.
    fn copy(&self, array: &Array, header: Header, control: &Control) -> Result<Option<Documents>> {
        let is_fine = array.chunk_bytes() < LEAST_COPIED_BYTES.min(array.bytes());
        let Some(zarr) = array.zarr().filter(|_| !is_fine && header.shape == array.shape) else {
            return Ok(None);
        };
        let is_held = self.store.is_remote() || (array.is_far && !zarr.is_in_files());
        let _charge = control.ledger.charge(if is_held { array.bytes() } else { 0 })?;
        zarr.copy_to(&self.store, self.found.format, header)
    }

    fn encode(&self, coordinate: &Coordinate, control: &Control) -> Result<Documents> {
        let (header, dtype, format) =
            (coordinate.header.clone(), coordinate.dtype, self.found.format);
        let mut chunks: Vec<usize> = header.shape.iter().map(|&len| len.max(1)).collect();
        if let [rows, rest @ ..] = &mut chunks[..] {
            *rows = (CHUNK_ROWS / rest.iter().product::<usize>()).clamp(1, *rows);
        }
        let codec = if dtype.is_numeric() { Codec::SHUFFLED } else { Codec::default() };
        let new = NewArray::new(header, dtype, chunks, codec);
        if dtype != DType::Text && !new.chunks.is_empty() {
            let bytes = coordinate.values.bytes();
            return output::write_array(&self.store, format, &new, bytes, control);
        }
        let documents = new.documents(format)?;
        self.write_coordinate(coordinate, 0, &documents)?;
        documents.store(&self.store, &new.header.name).map(|()| documents)
    }
}
