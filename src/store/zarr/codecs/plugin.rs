//! The codecs of our own that `zarrs` runs in its chains: those that it lacks or gets wrong, and a
//! guard for those that allocate whatever size a chunk claims.

use std::borrow::Cow;
use std::cell::RefCell;
use std::io::Read;
use std::sync::{Arc, Once};

use serde_json::Value;
use zarrs::array::codec::api::{
    self, BytesRepresentation as Size, BytesToBytesCodecTraits, Codec, CodecError,
    CodecMetadataOptions, CodecOptions, CodecTraits, PartialDecoderCapability,
    PartialEncoderCapability, RecommendedConcurrency,
};
use zarrs::metadata::{Configuration, v2::MetadataV2, v3::MetadataV3};
use zarrs::plugin::{ExtensionName, PluginCreateError, RuntimePlugin, ZarrVersion};

use super::checksums::Checksum;
use super::filters::Filter;
use crate::store::inflate::inflate;
use crate::store::room::{unknown_size_limit, unpack};
use crate::store::shuffle::unshuffle;
use crate::store::zarr::element::extension;

/// The registry serves the whole process, so a name of our own leaves other users of it alone.
const NAME: &str = "cubulus.codec";
/// What a chunk of text, which has no fixed size, may claim to hold.
const MAX_TEXT_BYTES: u64 = 1 << 28;
/// Allows for writers that pad, and for bounds that are a little off.
const SLACK: u64 = 1 << 20;

#[derive(Debug)]
pub(super) struct Plugin(Configuration, Kind);

#[derive(Debug)]
enum Kind {
    Library(Arc<dyn BytesToBytesCodecTraits>),
    Lz4,
    /// Only checks the size that the codec before it will find claimed.
    BeforePcodec,
    Filter(Filter),
    Checksum(Checksum),
    /// With the size of an element.
    Shuffle(usize),
}

/// The metadata under which `zarrs` finds our version of a codec.
pub(super) fn plugged(name: &str, settings: &Value) -> Value {
    static REGISTER: Once = Once::new();
    REGISTER.call_once(|| {
        let is_ours = |name: &str| name == NAME;
        let v2 = |codec: &MetadataV2| create(codec.configuration().clone());
        let v3 = |codec: &MetadataV3| create(codec.configuration().cloned().unwrap_or_default());
        api::register_codec_v2(RuntimePlugin::new(is_ours, v2));
        api::register_codec_v3(RuntimePlugin::new(is_ours, v3));
    });
    extension(NAME, &extension(name, settings))
}

fn create(configuration: Configuration) -> Result<Codec, PluginCreateError> {
    let codec: MetadataV3 = configuration.to_typed()?;
    let settings = &configuration["configuration"];
    let kind = match codec.name() {
        "shuffle" => Kind::Shuffle(settings["elementsize"].as_u64().unwrap_or(1) as usize),
        "lz4" => Kind::Lz4,
        "pcodec" => Kind::BeforePcodec,
        "blosc" | "crc32c" | "gzip" | "numcodecs.bz2" | "numcodecs.zlib" | "zstd" => {
            match Codec::from_metadata(&codec)? {
                Codec::BytesToBytes(codec) => Kind::Library(codec),
                _ => return Err("it does not work on bytes".into()),
            }
        }
        name => match Checksum::parse(name, settings) {
            Some(checksum) => Kind::Checksum(checksum),
            None => Kind::Filter(Filter::parse(name, settings)?),
        },
    };
    Ok(Codec::BytesToBytes(Arc::new(Plugin(configuration, kind))))
}

impl Plugin {
    pub fn is_read_only(&self) -> bool {
        !matches!(self.1, Kind::Library(_))
    }

    /// The level, if this is zstd without a checksum of the values.
    pub fn plain_zstd_level(&self) -> Option<i32> {
        let settings = &self.0["configuration"];
        let is_plain = self.0["name"] == "zstd" && settings["checksum"] == false;
        settings["level"].as_i64().filter(|_| is_plain).map(|level| level as i32)
    }

    fn claimed_size(&self, bytes: &[u8]) -> Option<u64> {
        let word_at = |at| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?).into());
        match self.0["name"].as_str()? {
            "lz4" => word_at(0),
            "blosc" => word_at(4),
            "zstd" => zstd::zstd_safe::get_frame_content_size(bytes).ok()?,
            "pcodec" => Some(pco::standalone::FileDecompressor::new(bytes).ok()?.0.n_hint() as u64),
            _ => None,
        }
    }
}

/// A decompressor that can be stopped, for a stream that does not state its size.
fn stream<'a>(name: &str, bytes: &'a [u8], limit: u64) -> Option<Box<dyn Read + 'a>> {
    let bound = || zstd::bulk::Decompressor::upper_bound(bytes);
    Some(match name {
        "gzip" => Box::new(flate2::bufread::MultiGzDecoder::new(bytes)),
        "numcodecs.bz2" => Box::new(bzip2::bufread::MultiBzDecoder::new(bytes)),
        "zstd" if bound().is_none_or(|bound| bound as u64 > limit) => {
            Box::new(zstd::Decoder::with_buffer(bytes).ok()?)
        }
        _ => return None,
    })
}

/// Keeps its decompressor, since making one takes as long as decoding a small chunk.
fn unzstd(bytes: &[u8], limit: u64) -> Result<Vec<u8>, String> {
    thread_local! {
        static DECOMPRESSOR: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default();
    }
    let decoded = DECOMPRESSOR.with_borrow_mut(|kept| kept.decompress(bytes, limit as usize));
    decoded.map_err(|error| format!("zstd: {error}"))
}

impl BytesToBytesCodecTraits for Plugin {
    fn decode<'a>(
        &self,
        bytes: Cow<'a, [u8]>,
        size: &Size,
        options: &CodecOptions,
    ) -> Result<Cow<'a, [u8]>, CodecError> {
        let for_text = || MAX_TEXT_BYTES.min(unknown_size_limit());
        let limit = size.size().map_or_else(for_text, |size| size.saturating_add(SLACK));
        let claimed = self.claimed_size(&bytes).unwrap_or(0);
        if claimed > limit {
            return Err(format!("it claims to hold {claimed} bytes").into());
        }
        if let Some(stream) = stream(self.0["name"].as_str().unwrap_or_default(), &bytes, limit) {
            return Ok(unpack(stream, limit)?.into());
        }
        match &self.1 {
            Kind::Library(_) if self.0["name"] == "zstd" => Ok(unzstd(&bytes, limit)?.into()),
            Kind::Library(_) if self.0["name"] == "numcodecs.zlib" => {
                Ok(inflate(&bytes, size.size().unwrap_or(0) as usize, limit as usize)?.into())
            }
            Kind::Library(codec) => codec.decode(bytes, size, options),
            Kind::Filter(filter) => Ok(filter.decode(&bytes)?.into()),
            Kind::Checksum(checksum) => Ok(checksum.verify(bytes)?),
            Kind::Shuffle(size) => Ok(unshuffle(&bytes, *size).into()),
            Kind::BeforePcodec => Ok(bytes),
            Kind::Lz4 => lz4_flex::decompress_size_prepended(&bytes)
                .map(Cow::Owned)
                .map_err(|error| format!("lz4: {error}").into()),
        }
    }

    fn encode<'a>(
        &self,
        bytes: Cow<'a, [u8]>,
        options: &CodecOptions,
    ) -> Result<Cow<'a, [u8]>, CodecError> {
        let Kind::Library(codec) = &self.1 else { return Err("the codec is read-only".into()) };
        codec.encode(bytes, options)
    }

    fn encoded_representation(&self, decoded: &Size) -> Size {
        let bound = |size: u64| match &self.1 {
            Kind::Filter(filter) => filter.stored_size(size),
            _ => size.saturating_add(size / 64 + 1024),
        };
        decoded.size().map(bound).map_or(Size::UnboundedSize, Size::BoundedSize)
    }

    fn recommended_concurrency(&self, _: &Size) -> Result<RecommendedConcurrency, CodecError> {
        Ok(RecommendedConcurrency::new_maximum(1))
    }

    fn into_dyn(self: Arc<Self>) -> Arc<dyn BytesToBytesCodecTraits> {
        self
    }
}

impl CodecTraits for Plugin {
    fn as_any(&self) -> &dyn std::any::Any {
        self
    }

    fn configuration(&self, _: ZarrVersion, _: &CodecMetadataOptions) -> Option<Configuration> {
        Some(self.0.clone())
    }

    fn partial_decoder_capability(&self) -> PartialDecoderCapability {
        PartialDecoderCapability { partial_read: false, partial_decode: false }
    }

    fn partial_encoder_capability(&self) -> PartialEncoderCapability {
        PartialEncoderCapability { partial_encode: false }
    }
}

impl ExtensionName for Plugin {
    fn name(&self, _: ZarrVersion) -> Option<Cow<'static, str>> {
        Some(NAME.into())
    }
}
