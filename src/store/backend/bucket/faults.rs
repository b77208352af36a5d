//! What a failed request means, and how to tell of it without secrets.

use std::error::Error;

use object_store::Error as Fault;

/// The HTTP status behind a fault, which `object_store` gives only in words.
pub(super) fn status(fault: &Fault) -> Option<u16> {
    fault.to_string().split_once("status code: ")?.1.get(..3)?.parse().ok()
}

/// Why an answer was not taken in. Asking again would not help.
#[derive(Debug, thiserror::Error)]
pub(super) enum Refusal {
    #[error("the server sends no parts of it")]
    NoParts,
    #[error("the server does not tell its size")]
    NoSize,
    #[error("{0}")]
    Unusable(String),
}

fn causes(fault: &Fault) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(fault.source(), |&error| error.source())
}

pub(super) fn refusal(fault: &Fault) -> Option<&Refusal> {
    causes(fault).find_map(|cause| cause.downcast_ref())
}

/// What is wrong with the server's certificate, if that is the fault.
fn bad_certificate(fault: &Fault) -> Option<String> {
    let text = causes(fault).last().filter(|_| status(fault).is_none())?.to_string();
    Some(text.split_once("invalid peer certificate: ")?.1.to_owned())
}

pub(super) fn is_passing(fault: &Fault) -> bool {
    let text = fault.to_string();
    // Simultaneous conditional writes conflict. Azure also says 409 for a name that is taken.
    if status(fault) == Some(409) {
        return !text.contains("AlreadyExists<");
    }
    matches!(fault, Fault::Generic { .. })
        && !text.contains("redirect without")
        && refusal(fault).is_none()
        && bad_certificate(fault).is_none()
        && (status(fault).is_none_or(|code| matches!(code, 408 | 429 | 500 | 502..))
            || text.contains("<Code>RequestTimeout<"))
}

pub(super) fn advice(fault: &Fault) -> &'static str {
    match status(fault) {
        Some(401 | 403) => "; check the credentials, and that they may read, write and list here",
        _ if fault.to_string().contains("redirect without") => {
            "; set AWS_REGION or the storage option region to the bucket's region"
        }
        _ if bad_certificate(fault).is_some() => {
            "; if the server has its own CA, name that with the storage option ca_bundle, \
             or for S3 with AWS_CA_BUNDLE"
        }
        _ if is_passing(fault) => "; retries did not help, so check the server and run again",
        _ => "",
    }
}

/// A fault in one line, without queries, known secrets or the body that the server sent.
pub(super) fn redact(fault: &Fault, secrets: &[String]) -> String {
    let mut text = fault.to_string();
    if let Some((_, answer)) = text.split_once("status code: ") {
        // The body may echo the request and its signature, so only its error code is kept.
        let code = answer.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
        let code = code.map_or(String::new(), |(code, _)| format!(" ({code})"));
        text =
            format!("the server answered {}{code}", answer.split(':').next().unwrap_or_default());
    } else if let Some(refusal) = refusal(fault) {
        text = refusal.to_string();
    } else if let Some(flaw) = bad_certificate(fault) {
        text = format!("the server's TLS certificate is not trusted ({flaw})");
    } else if let Some(root) = causes(fault).last() {
        let root = root.to_string();
        text = if text.contains(&root) { text } else { format!("{text}: {root}") };
    }
    for secret in secrets.iter().filter(|secret| secret.len() >= 6) {
        text = text.replace(secret, "***");
    }
    let words = text.split_whitespace().map(|word| word.split('?').next().unwrap_or_default());
    words.collect::<Vec<_>>().join(" ")
}
