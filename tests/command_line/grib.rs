//! Messages of GRIB with random damage are read or refused, and never panic.

use cubulus::internals::read_grib;

#[test]
fn mutated_messages_are_read_or_refused() {
    let mut random = fastrand::Rng::with_seed(1);
    for name in ["simple", "ccsds", "healpix", "constant"] {
        let sound = std::fs::read(format!("fixtures/messages/{name}.grib2")).unwrap();
        assert_eq!(read_grib(&sound, 48).unwrap()[0].len(), 48);
        for len in 0..sound.len() {
            assert_eq!(read_grib(&sound[..len], 48).unwrap_or_default().len(), 0, "{name} {len}");
        }
        let mut n_refused = 0;
        for _ in 0..5000 {
            let mut bytes = sound.repeat(random.usize(1..3));
            for _ in 0..random.usize(1..4) {
                let (at, any) = (random.usize(..bytes.len()), random.u8(..));
                match random.u8(..8) {
                    0 => drop(bytes.remove(at)),
                    1 => bytes.insert(at, any),
                    2..5 => bytes[at] = [0, 0x80, 0xff][random.usize(..3)],
                    _ => bytes[at] = any,
                }
            }
            n_refused += usize::from(read_grib(&bytes, 1 << 16).is_err());
        }
        assert!((1000..4500).contains(&n_refused), "{n_refused} of {name} were refused");
    }
}
