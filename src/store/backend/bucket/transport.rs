//! Carries the requests of `object_store`: times them, and takes in answers within bounds.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use object_store::{ClientOptions, HeaderMap, HeaderValue};
use tokio::time::timeout;

use super::faults::Refusal;
use crate::store::room;

/// Bytes a second that all uploads together must reach.
const SLOWEST_UPLOAD: f64 = 50_000.0;
/// How much of a server's complaint is read.
const COMPLAINT_BYTES: usize = 1 << 16;

#[derive(Clone, Debug)]
pub(super) struct Transport {
    pub http: HttpClient,
    /// How long the server may keep us waiting.
    pub silence: Duration,
    /// How many uploads share the line.
    pub uploads: Arc<AtomicU32>,
    pub login: Option<HeaderValue>,
}

/// Marks an answer that has a `Content-Encoding`, with its size before unpacking.
#[derive(Clone, Copy)]
pub(super) struct Packed(pub u64);

struct Upload<'a>(&'a AtomicU32);

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

fn timed_out<E>(_: E) -> HttpError {
    HttpError::new_boxed(HttpErrorKind::Timeout, "timed out".into())
}

fn refuse(refusal: Refusal) -> HttpError {
    HttpError::new(HttpErrorKind::Decode, refusal)
}

fn unusable(cause: String) -> HttpError {
    refuse(Refusal::Unusable(cause))
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// The compression of a body. Uploaders also leave words there that mean none, such as `utf-8`.
fn encoding(headers: &HeaderMap) -> Option<&'static str> {
    let stated = text(headers, "content-encoding")?.to_lowercase();
    ["gzip", "deflate", "br", "zstd", "compress"]
        .into_iter()
        .find(|&name| stated.split(',').any(|word| word.trim().trim_start_matches("x-") == name))
}

fn unpack(encoding: &str, bytes: &[u8]) -> Result<Vec<u8>, HttpError> {
    let limit = room::unknown_size_limit();
    let unpacked = match encoding {
        "gzip" => room::unpack(flate2::bufread::MultiGzDecoder::new(bytes), limit),
        "deflate" => room::unpack(flate2::bufread::ZlibDecoder::new(bytes), limit),
        _ => Err("only gzip and deflate are supported".to_owned()),
    };
    unpacked.map_err(|cause| {
        unusable(format!(
            "its Content-Encoding: {encoding} cannot be undone ({cause}); serve it without one"
        ))
    })
}

impl Transport {
    /// Buffers on the way hide how far an upload has come, so it gets time by its size.
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        const TICK: Duration = Duration::from_millis(100);
        let mut unsent = request.body().content_length() as f64;
        let mut answer = pin!(self.http.execute(request));
        if unsent > 0.0 {
            self.uploads.fetch_add(1, Relaxed);
            let _upload = Upload(&self.uploads);
            while unsent > 0.0 {
                if let Ok(answer) = timeout(TICK, &mut answer).await {
                    return answer;
                }
                let share = SLOWEST_UPLOAD / f64::from(self.uploads.load(Relaxed));
                unsent -= share * TICK.as_secs_f64();
            }
        }
        timeout(self.silence, answer).await.map_err(timed_out)?
    }

    /// A body, or its start if that is `enough`.
    async fn receive(
        &self,
        body: HttpResponseBody,
        claimed: usize,
        enough: usize,
    ) -> Result<Vec<u8>, HttpError> {
        let (mut pieces, mut bytes) = (body.bytes_stream(), Vec::new());
        room::reserve(&mut bytes, claimed.min(enough)).map_err(unusable)?;
        while bytes.len() < enough
            && let Some(piece) = timeout(self.silence, pieces.next()).await.map_err(timed_out)?
        {
            let piece = piece?;
            room::reserve(&mut bytes, piece.len()).map_err(unusable)?;
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }

    async fn exchange(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        if let Some(login) = &self.login {
            request.headers_mut().insert("authorization", login.clone());
        }
        let (is_head, is_part) =
            (request.method() == "HEAD", request.headers().contains_key("range"));
        let (mut head, body) = self.send(request).await?.into_parts();
        let length: Option<usize> =
            text(&head.headers, "content-length").and_then(|text| text.parse().ok());
        if !head.status.is_success() {
            // The status says enough, even if the rest never comes.
            let complaint = self.receive(body, 0, COMPLAINT_BYTES).await.unwrap_or_default();
            let complaint = String::from_utf8_lossy(&complaint).into_owned();
            return Ok(HttpResponse::from_parts(head, complaint.into()));
        }
        let encoding = encoding(&head.headers);
        if is_head {
            let length = length.ok_or_else(|| refuse(Refusal::NoSize))?;
            if encoding.is_some() {
                head.extensions.insert(Packed(length as u64));
            }
            return Ok(HttpResponse::from_parts(head, body));
        }
        if is_part && (head.status != 206 || encoding.is_some()) {
            return Err(refuse(Refusal::NoParts));
        }
        let range = text(&head.headers, "content-range").unwrap_or_default();
        if range.split(|c: char| !c.is_ascii_digit()).any(|number| number.len() > 18) {
            return Err(unusable(format!("it claims the Content-Range {range}; check the server")));
        }
        let mut bytes = self.receive(body, length.unwrap_or(0), usize::MAX).await?;
        if let Some(encoding) = encoding {
            head.extensions.insert(Packed(bytes.len() as u64));
            bytes = unpack(encoding, &bytes)?;
        }
        head.headers.insert("content-length", bytes.len().into());
        Ok(HttpResponse::from_parts(head, bytes.into()))
    }
}

impl HttpService for Transport {
    fn call<'a: 'b, 'b>(
        &'a self,
        request: HttpRequest,
    ) -> Pin<Box<dyn Future<Output = Result<HttpResponse, HttpError>> + Send + 'b>> {
        Box::pin(self.exchange(request))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
