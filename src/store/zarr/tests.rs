//! One test for each place where we do not leave Zarr to `zarrs`, showing why. Where the half about
//! `zarrs` alone starts to fail, our code for that place can go.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Instant;

use serde_json::{Value, json};
use zarrs::array::{ArrayBytes, ArrayShardedReadableExt, ArrayShardedReadableExtCache};
use zarrs::storage::byte_range::ByteRange as Asked;
use zarrs::storage::{ReadableStorageTraits, StoreKey};

use super::adapter::Adapter;
use super::array::ZarrArray;
use super::documents::{Documents, ZarrFormat};
use super::schema::{Codec, NewArray};
use crate::control::Control;
use crate::error::{Error, Result};
use crate::store::array::{Array, Fetched, Header};
use crate::store::attributes::Attributes;
use crate::store::backend::{Access, StorageOptions, Store};
use crate::store::values::{DType, Values};

/// The array `a`, in a folder that goes with it.
struct Case {
    store: Store,
    document: Value,
    folder: tempfile::TempDir,
}

impl Case {
    fn new(mut document: Value, changes: &Value) -> Self {
        for (name, value) in changes.as_object().unwrap() {
            document[name] = value.clone();
        }
        let folder = tempfile::tempdir().unwrap();
        let access = Access::new(&StorageOptions::default(), &Control::default());
        Self { store: access.open(folder.path()).unwrap(), document, folder }
    }

    /// Four bytes in the one chunk `0`, unless `changes` say otherwise.
    fn v2(changes: &Value) -> Self {
        let plain = json!({
            "zarr_format": 2, "shape": [4], "chunks": [4], "dtype": "|u1", "fill_value": null,
            "order": "C", "compressor": null, "filters": null,
        });
        Self::new(plain, changes)
    }

    /// Four bytes in the one shard `c/0`, a chunk each, unless `changes` say otherwise.
    fn sharded(changes: &Value) -> Self {
        let (dims, attrs) = (vec!["x".to_owned()], Attributes::default());
        let header = Header { name: "a".to_owned(), dims, shape: vec![4], attrs };
        let mut new = NewArray::new(header, DType::U8, vec![1], "none".parse::<Codec>().unwrap());
        new.shards = Some(vec![4]);
        Self::new(new.documents(ZarrFormat::V3).unwrap().main().clone(), changes)
    }

    fn holding(self, key: &str, bytes: &[u8]) -> Self {
        self.store.write(&format!("a/{key}"), bytes.to_vec().into()).unwrap();
        self
    }

    fn open(&self) -> Result<ZarrArray> {
        let documents = match self.document.clone() {
            v3 if v3["zarr_format"] == 3 => Documents::V3(v3),
            v2 => Documents::V2 { array: Some(v2), attrs: json!({}) },
        };
        ZarrArray::open(&self.store, "a", &documents)
    }

    fn array(&self) -> Array {
        self.open().unwrap().into_array()
    }

    fn read(&self) -> Result<Vec<u8>> {
        let array = self.open()?.into_array();
        Ok(array.read(&array.whole())?.bytes().to_vec())
    }

    fn adapter(&self) -> Arc<Adapter> {
        Arc::new(Adapter::new(&self.store, "a"))
    }

    fn zarrs_open(&self) -> Option<zarrs::array::Array<Adapter>> {
        let metadata = serde_json::from_value(self.document.clone()).ok()?;
        zarrs::array::Array::new_with_metadata(self.adapter(), "/", metadata).ok()
    }

    fn zarrs_read(&self) -> Option<Vec<u8>> {
        let array = self.zarrs_open()?;
        let chunk: ArrayBytes = array.retrieve_chunk(&vec![0; array.dimensionality()]).ok()?;
        Some(chunk.into_fixed().ok()?.into_owned())
    }

    fn write_shard(&self, chunks: [Option<u8>; 4]) {
        let chunks = chunks.iter().map(|chunk| chunk.map(|byte| vec![byte])).collect();
        self.store.write("a/c/0", self.open().unwrap().pack(chunks).unwrap()).unwrap();
    }
}

#[test]
fn zarrs_refuses_types_fills_settings_and_codecs_that_zarr_python_reads() {
    let plain = [1, 2, 3, 4];
    assert_eq!(Case::v2(&json!({})).holding("0", &plain).zarrs_read().unwrap(), plain);
    let zlib = [0x78, 0x9c, 0x63, 0x64, 0x62, 0x66, 0x01, 0x00, 0x00, 0x18, 0x00, 0x0b];
    let date = 7i64.to_le_bytes();
    let filter = |settings: Value| json!({"filters": [settings]});
    let cases: [(Value, &[u8], &[u8]); 12] = [
        (filter(json!({"id": "crc32"})), &[0xcd, 0xfb, 0x3c, 0xb6, 1, 2, 3, 4], &plain),
        (filter(json!({"id": "shuffle", "elementsize": "0"})), &plain, &plain),
        (
            json!({"shape": [3], "chunks": [3], "filters": [{"id": "fletcher32"}]}),
            &[1, 2, 3, 2, 4, 4, 5],
            &plain[..3],
        ),
        (json!({"dtype": "|S2", "shape": [2], "chunks": [2]}), &plain, &plain),
        (json!({"dtype": "<M8[s]", "shape": [1], "chunks": [1]}), &date, &date),
        (json!({"fill_value": 9.0}), &plain, &plain),
        (json!({"compressor": {"id": "zlib", "level": -1}}), &zlib, &plain),
        (json!({"compressor": {"id": "lz4"}}), &lz4_flex::compress_prepend_size(&plain), &plain),
        (filter(json!({"id": "crc32c"})), &[1, 2, 3, 4, 0xf4, 0x8c, 0x30, 0x29], &plain),
        (filter(json!({"id": "delta", "dtype": "|u1"})), &[1; 4], &plain),
        (filter(json!({"id": "quantize", "digits": 1, "dtype": "|u1"})), &plain, &plain),
        (filter(json!({"id": "astype", "encode_dtype": ">u2"})), &[0, 1, 0, 2, 0, 3, 0, 4], &plain),
    ];
    for (changes, stored, decoded) in cases {
        let case = Case::v2(&changes).holding("0", stored);
        assert_eq!(case.zarrs_read(), None, "{changes}");
        assert_eq!(case.read().unwrap(), decoded, "{changes}");
    }
}

#[test]
fn zarrs_unscales_otherwise_than_numpy() {
    let filter = json!({
        "id": "fixedscaleoffset", "scale": 2.3, "offset": 0.1, "dtype": "<f8", "astype": "<i2",
    });
    let stored = Values::of(vec![1i16, 2, 3, 4]);
    let case = Case::v2(&json!({"dtype": "<f8", "filters": [filter]})).holding("0", stored.bytes());
    let numpy = Values::of([1.0, 2.0, 3.0, 4.0].map(|stored: f64| stored / 2.3 + 0.1).to_vec());
    assert_ne!(case.zarrs_read().unwrap(), numpy.bytes());
    assert_eq!(case.read().unwrap(), numpy.bytes());
}

#[test]
fn zarrs_accepts_codecs_in_any_order() {
    let transpose = json!({"name": "transpose", "configuration": {"order": [0]}});
    let case = Case::sharded(&json!({"codecs": ["bytes", transpose]}));
    assert!(case.zarrs_open().is_some());
    assert!(case.read().unwrap_err().to_string().contains("`transpose` is out of order"));
}

#[test]
fn zarrs_ignores_an_unknown_member_in_metadata_that_it_is_handed() {
    for member in [json!(1), json!({}), json!({"must_understand": true})] {
        let case = Case::sharded(&json!({"offsets": member}));
        assert!(case.zarrs_open().is_some());
        assert!(case.read().unwrap_err().to_string().contains("the member `offsets`"));
    }
    let optional = Case::sharded(&json!({"offsets": {"must_understand": false}}));
    assert_eq!(optional.read().unwrap(), [0; 4]);
}

#[test]
fn zarrs_refuses_the_name_of_a_nameless_xarray_variable() {
    let (case, name) = (Case::sharded(&json!({})), "__xarray_dataarray_variable__");
    assert!(zarrs::node::NodePath::new(&format!("/{name}")).is_err());
    let array = ZarrArray::open(&case.store, name, &Documents::V3(case.document.clone())).unwrap();
    assert_eq!(array.object_key(&[0]), format!("{name}/c/0"));
}

#[test]
fn zarrs_decompresses_whatever_size_a_chunk_claims() {
    let large = vec![0; 32 << 20];
    let blosc = json!({"id": "blosc", "cname": "lz4", "clevel": 1, "shuffle": 0});
    for compressor in [json!({"id": "zstd", "level": 1}), blosc] {
        let case = Case::v2(&json!({"compressor": compressor}));
        let codec = case.zarrs_open().unwrap().codecs().bytes_to_bytes_codecs()[0].clone();
        let options = zarrs::array::CodecOptions::default();
        let (stored, four) = (
            codec.encode(large[..].into(), &options).unwrap(),
            zarrs::array::BytesRepresentation::FixedSize(4),
        );
        assert_eq!(codec.decode(stored.clone(), &four, &options).unwrap().len(), large.len());
        let refusal = case.holding("0", &stored).read().unwrap_err().to_string();
        assert!(refusal.contains("claims to hold 33554432 bytes"), "{refusal}");
    }
}

#[test]
fn zarrs_transposes_slowly() {
    let shape = [512, 512];
    let case = Case::v2(&json!({"shape": shape, "chunks": shape, "dtype": "<f4", "order": "F"}))
        .holding("0.0", &(0..1 << 20).map(|at| (at % 251) as u8).collect::<Vec<_>>());
    let by_strides = || {
        let chunk = case.array().chunk(&[0, 0]).unwrap();
        (0..512).map(|row| chunk.row(DType::F32, &[row, 0], 1, 512)).collect::<Vec<_>>().concat()
    };
    assert_eq!(case.zarrs_read().unwrap(), by_strides());
    let best = |work: &dyn Fn()| {
        let time = |_| {
            let start = Instant::now();
            work();
            start.elapsed()
        };
        (0..5).map(time).min().unwrap()
    };
    let (ours, theirs) = (best(&|| drop(by_strides())), best(&|| drop(case.zarrs_read())));
    assert!(ours < theirs, "{ours:?} against {theirs:?}");
}

#[test]
fn zarrs_takes_a_chunk_absent_from_its_shard_for_a_range_of_bytes() {
    let case = Case::sharded(&json!({}));
    case.write_shard([Some(1), None, Some(3), Some(4)]);
    let theirs = case.zarrs_open().unwrap();
    let cache = ArrayShardedReadableExtCache::new(&theirs);
    assert!(theirs.subchunk_byte_range(&cache, &[0]).unwrap().is_some());
    // The sum of its offset and length overflows, which is a panic in a debug build.
    let absent = catch_unwind(AssertUnwindSafe(|| theirs.subchunk_byte_range(&cache, &[1])));
    assert!(!matches!(absent, Ok(Ok(None))));
    assert!(matches!(case.array().fetch(&[1]).unwrap(), Fetched::Absent));
    assert_eq!(case.read().unwrap(), [1, 0, 3, 4]);
}

#[test]
fn zarrs_mixes_an_old_shard_index_with_new_bytes() {
    let case = Case::sharded(&json!({}));
    case.write_shard([None, Some(2), Some(3), Some(4)]);
    let (ours, theirs) = (case.array(), case.zarrs_open().unwrap());
    let cache = ArrayShardedReadableExtCache::new(&theirs);
    let third = || {
        let theirs = theirs.retrieve_encoded_subchunk(&cache, &[2]).unwrap().unwrap();
        (ours.chunk(&[2]).unwrap().values.bytes()[0], theirs[0])
    };
    assert_eq!(third(), (3, 3));
    case.write_shard([Some(1), Some(2), Some(3), Some(4)]);
    assert_eq!(third(), (3, 2));
}

#[test]
fn zarrs_leaves_chunks_of_the_fill_value_out_of_a_shard() {
    use zarrs::array::ArrayToBytesCodecTraits;
    let case = Case::sharded(&json!({}));
    let theirs = case.zarrs_open().unwrap();
    let shard = theirs.codecs().encode(
        vec![1u8, 0, 3, 4].into(),
        &theirs.chunk_shape(&[0]).unwrap(),
        theirs.data_type(),
        theirs.fill_value(),
        &zarrs::array::CodecOptions::default(),
    );
    let case = case.holding("c/0", &shard.unwrap());
    assert!(!case.array().exists(&[1]).unwrap());
    case.write_shard([Some(1), Some(0), Some(3), Some(4)]);
    assert!(case.array().exists(&[1]).unwrap());
}

#[test]
fn zarrs_does_not_read_the_consolidated_metadata_of_v2() {
    let case = Case::v2(&json!({}));
    let files = json!({".zgroup": {"zarr_format": 2}, "a/.zarray": case.document});
    let listing = json!({"zarr_consolidated_format": 1, "metadata": files});
    case.store.write(".zmetadata", listing.to_string().into()).unwrap();
    let root = Arc::new(Adapter::new(&case.store, ""));
    assert!(zarrs::array::Array::open(root, "/a").is_err());
    let bytes = listing.to_string().into_bytes();
    let catalog = super::Catalog::parse(super::ZarrFormat::V2, &bytes, "here").unwrap();
    assert_eq!(catalog.nodes["a"].header("a").unwrap().shape, [4]);
}

#[test]
fn the_adapter_keeps_absence_ranges_and_typed_errors() {
    let case = Case::v2(&json!({"shape": [12]})).holding("0", &[1, 2, 3, 4]);
    let read = |range| case.adapter().get_partial(&StoreKey::new("0").unwrap(), range).unwrap();
    assert_eq!(read(Asked::FromStart(1, Some(2))).unwrap(), [2, 3][..]);
    assert_eq!(read(Asked::FromStart(1, None)).unwrap(), [2, 3, 4][..]);
    assert_eq!(read(Asked::Suffix(1)).unwrap(), [4][..]);
    assert!(matches!(case.array().fetch(&[1]), Ok(Fetched::Absent)));
    std::os::unix::fs::symlink("nowhere", case.folder.path().join("a/2")).unwrap();
    assert!(matches!(case.array().fetch(&[2]), Err(Error::Storage { action: "read", .. })));
}

#[test]
fn a_chunk_has_the_version_of_its_object_until_that_is_rewritten() {
    let plain = Case::v2(&json!({"chunks": [1]})).holding("0", &[1]);
    let sharded = Case::sharded(&json!({}));
    sharded.write_shard([Some(1), None, None, None]);
    for (case, key) in [(plain, "a/0"), (sharded, "a/c/0")] {
        let versions = |at: usize| {
            let (array, stacked) = (case.array(), case.array().repeated(0, "time", 1));
            let version = array.version(&[at]).unwrap();
            assert_eq!(array.chunk(&[at]).unwrap().version, version);
            assert_eq!(stacked.version(&[0, at]).unwrap(), version);
            assert_eq!(stacked.chunk(&[0, at]).unwrap().version, version);
            version
        };
        let (first, path) = (versions(0), case.folder.path().join(key));
        assert!(first != 0 && versions(1) == 0);
        let date = path.metadata().unwrap().modified().unwrap();
        case.store.write(key, case.store.get(key).unwrap().unwrap()).unwrap();
        let copy = std::fs::File::options().write(true).open(&path).unwrap();
        copy.set_modified(date).unwrap();
        assert_eq!(versions(0), first);
        copy.set_modified(std::time::UNIX_EPOCH).unwrap();
        assert_ne!(versions(0), first);
    }
}

#[test]
fn only_overwriting_shortens_an_array() {
    let case = Case::sharded(&json!({}));
    let long = Documents::V3(case.document.clone());
    let stored = || {
        let bytes = case.store.get("a/zarr.json").unwrap().unwrap();
        serde_json::from_slice::<Value>(&bytes).unwrap()["shape"].clone()
    };
    long.store(&case.store, "a").unwrap();
    long.with_shape(&[2]).store(&case.store, "a").unwrap();
    assert_eq!(stored(), json!([4]));
    long.with_shape(&[2]).overwrite(&case.store, "a").unwrap();
    assert_eq!(stored(), json!([2]));
}
