//! Finds the GRIB files of some inputs, and reads from them.

use std::collections::HashSet;
use std::io::{ErrorKind, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use bzip2::bufread::MultiBzDecoder;
use parking_lot::RwLock;
use rayon::prelude::*;

use super::scan::{Scan, concatenated, is_grib, packed_in, scan, start_of};
use super::sections::{Flaw, Message, Window, walk};
use crate::control::{Control, WarningKind};
use crate::error::{Error, Result, invalid};
use crate::resources::{Cache, Charge, Charged, Ledger};
use crate::store::backend::{ByteRange, Stamp, Store, for_each_input};
use crate::store::container::join;

/// A folder with one of these is a Zarr store, whose many chunks are not looked into.
const ZARR_DOCUMENTS: [&str; 4] = ["zarr.json", ".zgroup", ".zarray", ".zmetadata"];
/// A shorter file cannot show yet that it will be GRIB.
const TELLING_BYTES: u64 = 8;
/// What a compressed file is unpacked in.
const PIECE_BYTES: usize = 256 << 10;
/// For the tables of bzip2's decoder.
const DECODER_BYTES: usize = 4 << 20;
const UNPACKED_FILES: usize = 256;

#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub(super) struct File {
    store: Store,
    key: String,
    pub stamp: Stamp,
    pub is_far: bool,
    is_compressed: bool,
    pub is_cut_short: bool,
    pub messages: Vec<Message>,
    has_edition_1: bool,
    charge: Charge,
}

impl std::fmt::Display for File {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(&self.store.describe(&self.key))
    }
}

/// What a compressed file holds, as far as it goes.
struct Unpacked {
    bytes: Bytes,
    is_cut_short: bool,
}

pub(in crate::store) struct Files {
    pub(super) all: Vec<File>,
    /// The inputs as messages show them.
    pub name: String,
    ledger: Arc<Ledger>,
    unpacked: Cache<(String, u64), Charged<Unpacked>>,
    /// Held by all who unpack, or by one alone if the budget has room for no more.
    turns: RwLock<()>,
}

/// The keys of all that is in a folder at any depth, but for Zarr stores.
fn search(store: &Store, control: &Control) -> Result<Vec<(String, Stamp)>> {
    let (mut open, mut files, mut seen) = (vec![String::new()], Vec::new(), HashSet::new());
    while !open.is_empty() {
        let stamps = store.map(&open, |key| control.check().and_then(|()| store.stamp(key)))?;
        let mut folders = Vec::new();
        for (key, stamp) in open.into_iter().zip(stamps) {
            // Links may lead in a circle.
            let real = || store.local_path()?.join(&key).canonicalize().ok();
            match stamp {
                Some(stamp) => files.push((key, stamp)),
                None if real().is_none_or(|path| seen.insert(path)) => folders.push(key),
                None => {}
            }
        }
        let inside = |folder: &String| {
            let mut names = store.list(folder)?.unwrap_or_default();
            if names.iter().any(|name| ZARR_DOCUMENTS.contains(&name.as_str())) {
                names.clear();
            }
            Ok(names.iter().map(|name| join(folder, name)).collect::<Vec<_>>())
        };
        open = store.map(&folders, inside)?.concat();
    }
    files.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(files)
}

impl File {
    fn changed(&self) -> Error {
        Error::storage("read", self, "it was changed or removed during the run; run again")
    }

    fn read(&self, range: &Range<u64>) -> Result<(Bytes, bool)> {
        let range = ByteRange::At { offset: range.start, len: range.end - range.start };
        match self.store.read(&self.key, range) {
            Ok(Some(object)) => Ok((object.bytes.clone(), object.is_from(self.stamp))),
            Ok(None) | Err(Error::Damaged { .. }) => Err(self.changed()),
            Err(other) => Err(other),
        }
    }

    fn with_window<T>(&self, look: impl FnOnce(&mut Window) -> Result<T, Flaw>) -> Result<T> {
        let fetch = |range| self.read(&range).map(|read| read.0);
        look(&mut Window::on(self.stamp.size, &fetch)).map_err(|flaw| self.error(flaw))
    }

    fn error(&self, flaw: Flaw) -> Error {
        match flaw {
            Flaw::CutShort => self.changed(),
            Flaw::Damaged(cause) => Error::damaged(self, cause),
            Flaw::Unreadable(error) => error,
        }
    }

    /// Stops early if it turns out to hold something other than GRIB.
    fn unpack(&self, ledger: &Arc<Ledger>) -> Result<Charged<Unpacked>> {
        let mut charge = ledger.for_cache(DECODER_BYTES + self.stamp.size as usize)?;
        let (packed, _) = self.read(&(0..self.stamp.size))?;
        let (mut decoder, mut bytes) = (MultiBzDecoder::new(&packed[..]), Vec::new());
        let is_cut_short = loop {
            let more = PIECE_BYTES.max(bytes.len() / 4);
            charge.add(more)?;
            bytes.reserve_exact(more);
            match decoder.by_ref().take(more as u64).read_to_end(&mut bytes) {
                Ok(len) if len < more || !is_grib(&bytes) => break false,
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => break true,
                // A download that reserves its room first leaves zeros.
                Err(_) if packed.ends_with(&[0; 16]) => break true,
                Err(error) => return Err(Error::damaged(self, error)),
            }
        };
        bytes.shrink_to_fit();
        charge.set(bytes.len())?;
        Ok(charge.with(Unpacked { bytes: bytes.into(), is_cut_short }))
    }

    fn keep(&mut self, scan: Scan, ledger: &Arc<Ledger>) -> Result<()> {
        (self.messages, self.has_edition_1) = (scan.messages, scan.has_edition_1);
        self.is_cut_short |= scan.is_cut_short;
        self.messages.shrink_to_fit();
        // A variable's index has an entry for each too.
        let messages = self.messages.len() * (size_of::<Message>() + 64);
        self.charge = ledger.hold(2 * size_of::<Self>() + self.key.len() + messages)?;
        Ok(())
    }

    /// `None` if it is not GRIB. A compressed file is not looked into yet.
    fn open(store: &Store, key: &str, stamp: Stamp) -> Result<Option<Self>> {
        let mut file = Self {
            store: store.clone(),
            key: key.to_owned(),
            stamp,
            is_far: store.has_latency(),
            is_compressed: false,
            is_cut_short: stamp.size < TELLING_BYTES,
            messages: Vec::new(),
            has_edition_1: false,
            charge: store.ledger().nothing(),
        };
        let found = file.with_window(|window| {
            let start = start_of(window)?;
            Ok((is_grib(&start).then(|| scan(window)).transpose()?, start))
        });
        let (scan, start) = match found {
            // A download that was finished under another name.
            Err(_) if !key.is_empty() && store.stamp(key)?.is_none() => return Ok(None),
            other => other?,
        };
        file.is_cut_short &= [&b"GRIB"[..], b"BZh"]
            .iter()
            .any(|begun| start.iter().zip(*begun).all(|(own, wanted)| own == wanted));
        file.is_compressed = start.starts_with(b"BZh") && !file.is_cut_short;
        let is_kept = scan.is_some() || file.is_compressed || file.is_cut_short;
        file.keep(scan.unwrap_or_default(), store.ledger())?;
        Ok(is_kept.then_some(file))
    }
}

impl Files {
    /// Each input comes with the error to give if it has no GRIB.
    pub fn find(inputs: &[(Store, Error)], control: &Control) -> Result<Self> {
        let ledger = inputs[0].0.ledger().clone();
        let keys = for_each_input(&ledger, inputs, |(store, otherwise)| {
            // What could not be opened as anything else may not be there at all.
            search(store, control).map_err(|error| match store.list("") {
                Ok(_) => error,
                Err(_) => otherwise.clone(),
            })
        })?;
        let keys: Vec<_> = (0..inputs.len())
            .flat_map(|input| keys[input].iter().map(move |(key, stamp)| (input, key, *stamp)))
            .collect();
        let opened = for_each_input(&ledger, &keys, |&(input, key, stamp)| {
            control.check()?;
            Ok(File::open(&inputs[input].0, key, stamp)?.map(|file| (input, file)))
        })?;
        let (unpacked, turns) = (Cache::new(UNPACKED_FILES), RwLock::default());
        let name = match inputs.len() - 1 {
            0 => inputs[0].0.to_string(),
            more => format!("{} and {more} more", inputs[0].0),
        };
        let mut files = Self { all: Vec::new(), name, ledger, unpacked, turns };
        let look_inside = |(input, mut file): (usize, File)| {
            control.check()?;
            let is_grib = !file.is_compressed || files.scan_compressed(&mut file)?;
            Ok(is_grib.then_some((input, file)))
        };
        let found =
            opened.into_par_iter().flatten().map(look_inside).collect::<Result<Vec<_>>>()?;
        let (holders, all): (HashSet<_>, Vec<_>) = found.into_iter().flatten().unzip();
        if let Some(lacking) = (0..inputs.len()).find(|input| !holders.contains(input)) {
            return Err(inputs[lacking].1.clone());
        }
        files.all = all;
        files.check_editions(control)?;
        let is_telling = |file: &File| file.stamp.size >= TELLING_BYTES;
        match files.all.iter().find(|file| is_telling(file)) {
            _ if files.all.iter().any(|file| !file.messages.is_empty()) => Ok(files),
            Some(file) => Err(Error::damaged(file, "it ends before its first field")),
            None => Err(inputs[0].1.clone()),
        }
    }

    /// Says whether it is GRIB, or may turn out to be.
    fn scan_compressed(&self, file: &mut File) -> Result<bool> {
        let found = self.with_unpacked(file, |Unpacked { bytes, is_cut_short }| {
            let may_be = is_grib(bytes) || (*is_cut_short && bytes.is_empty());
            let found = may_be.then(|| scan(&mut Window::of(bytes.clone())));
            found.map(|found| found.map(|scan| (scan, *is_cut_short)))
        })?;
        let Some(found) = found else { return Ok(false) };
        let scan;
        (scan, file.is_cut_short) = found.map_err(|flaw| file.error(flaw))?;
        file.keep(scan, &self.ledger).map(|()| true)
    }

    /// A warning of the files that are cut short before they say what they hold.
    pub(super) fn doubt(&self) -> Option<String> {
        let is_mute = |file: &&File| file.messages.is_empty() && file.stamp.size > 0;
        let mut all = self.all.iter().filter(|file| file.is_cut_short).filter(is_mute);
        let (first, n_more) = (all.next()?, all.count());
        let more = if n_more > 0 { format!(", like {n_more} more,") } else { String::new() };
        Some(format!(
            "{first}{more} is cut short before it says what it holds, so a time, level or member \
             may be missing unseen; run again when it is whole, or remove it"
        ))
    }

    fn check_editions(&self, control: &Control) -> Result<()> {
        let Some(old) = self.all.iter().find(|file| file.has_edition_1) else { return Ok(()) };
        if self.all.iter().all(|file| file.messages.is_empty()) {
            return Err(invalid!(
                "{old} is GRIB1, and Cubulus reads GRIB2 on ICON's triangles or on HEALPix; fetch \
                 the data in that form"
            ));
        }
        let warning = format!("{old} has messages in GRIB1, which are passed over");
        control.warn(WarningKind::Input, warning);
        Ok(())
    }

    fn with_unpacked<T>(&self, file: &File, look: impl Fn(&Unpacked) -> T) -> Result<T> {
        let attempt = || {
            let key = (file.to_string(), file.stamp.version);
            self.unpacked.get(&self.ledger, key, || file.unpack(&self.ledger)).map(|own| look(&own))
        };
        let beside_others = (self.turns.read(), attempt()).1;
        match beside_others {
            Err(Error::Memory { .. }) => (self.turns.write(), attempt()).1,
            other => other,
        }
    }

    /// A whole message's sections 5, 6 and 7.
    pub(super) fn packed(&self, file: &File, message: &Message) -> Result<Bytes> {
        let cut_short = || Error::damaged(file, "it ends within a message");
        let stretches = message.packed.as_ref().filter(|_| !file.is_cut_short);
        let stretches = stretches.ok_or_else(cut_short)?.stretches();
        if file.is_compressed {
            // A copy, so that the file can leave the cache.
            let copy = |Unpacked { bytes, .. }: &Unpacked| {
                let is_same = is_still_there(&mut Window::of(bytes.clone()), message).is_ok();
                packed_in(bytes, message).filter(|_| is_same).map(|own| own.to_vec().into())
            };
            return self.with_unpacked(file, copy)?.ok_or_else(|| file.changed());
        }
        let read = stretches.iter().map(|stretch| file.read(stretch));
        let (pieces, are_unchanged): (Vec<_>, Vec<_>) = read.collect::<Result<_>>()?;
        if are_unchanged.contains(&false) {
            // A model may be adding messages to it.
            file.with_window(|window| is_still_there(window, message))?;
        }
        Ok(concatenated(pieces))
    }
}

fn is_still_there(file: &mut Window, message: &Message) -> Result<(), Flaw> {
    let mut found = Vec::new();
    match walk(file, message.offset, &mut found) {
        Err(Flaw::Unreadable(error)) => Err(Flaw::Unreadable(error)),
        Ok(_) if found.contains(message) => Ok(()),
        _ => Err(Flaw::CutShort),
    }
}
