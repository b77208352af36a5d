//! What a failed request means, and how to tell of it without secrets.

use object_store::Error as Fault;

/// The HTTP status behind a fault, which `object_store` gives only in words.
pub(super) fn status(fault: &Fault) -> Option<u16> {
    fault.to_string().split_once("status code: ")?.1.get(..3)?.parse().ok()
}

pub(super) fn is_passing(fault: &Fault) -> bool {
    matches!(fault, Fault::Generic { .. })
        && !fault.to_string().contains("redirect without")
        && (status(fault).is_none_or(|code| matches!(code, 408 | 429 | 500 | 502..))
            || fault.to_string().contains("<Code>RequestTimeout<"))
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
    } else if let Some(root) =
        std::iter::successors(std::error::Error::source(fault), |error| error.source()).last()
    {
        let root = root.to_string();
        text = if text.contains(&root) { text } else { format!("{text}: {root}") };
    }
    for secret in secrets.iter().filter(|secret| secret.len() >= 6) {
        text = text.replace(secret, "***");
    }
    let words = text.split_whitespace().map(|word| word.split('?').next().unwrap_or_default());
    words.collect::<Vec<_>>().join(" ")
}
