//! Feeds any bytes to the parser and the decoders of GRIB.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = cubulus::internals::read_grib(bytes, 1 << 16);
});
