//! Decides how the target of a reference may be reached. References are other people's text.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::{Path, PathBuf};

use url::Host;

use crate::error::{Result, require};

#[derive(Debug, PartialEq)]
pub(super) enum Reach {
    Local(PathBuf),
    WithCredentials(String),
    Anonymous(String),
}

struct Address<'a> {
    scheme: String,
    /// With the `@`, if there is one.
    login: &'a str,
    host: String,
    path: &'a str,
    query: &'a str,
}

impl<'a> Address<'a> {
    /// `None` for a local path. It cuts a URL as the backend does.
    fn of(location: &'a str) -> Option<Self> {
        let (scheme, rest) = location.split_once("://").filter(|parts| parts.0 != "file")?;
        let (address, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        let (authority, path) = address.split_at(address.find('/').unwrap_or(address.len()));
        let (login, host) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
        let scheme = super::bucket::usual_scheme(scheme).unwrap_or("unknown").to_owned();
        Some(Self { scheme, login, host: host.to_lowercase(), path, query })
    }

    fn is_at(&self, other: &Self) -> bool {
        (&self.scheme, &self.host) == (&other.scheme, &other.host)
    }

    fn is_web(&self) -> bool {
        self.scheme.starts_with("http")
    }

    /// Whether it is where a cloud's machines get their credentials.
    fn is_instance_metadata(&self) -> bool {
        let is_v4 = |at: Ipv4Addr| at.is_link_local() || at == Ipv4Addr::new(100, 100, 100, 200);
        let is_v6 = |at: Ipv6Addr| {
            at.is_unicast_link_local()
                || matches!(at.segments(), [0xfd00, 0xec2, ..] | [0xfd20, 0xce, ..])
        };
        let url = url::Url::parse(&format!("http://{}/", self.host)).ok();
        match url.as_ref().and_then(url::Url::host) {
            Some(Host::Ipv4(at)) => is_v4(at),
            Some(Host::Ipv6(at)) => at.to_ipv4().map_or_else(|| is_v6(at), is_v4),
            Some(Host::Domain(name)) => matches!(
                name.trim_end_matches('.'),
                "metadata" | "metadata.goog" | "metadata.google.internal" | "instance-data"
            ),
            None => false,
        }
    }
}

/// The path in a `file:` URL, with one slash or three.
pub(super) fn local_path(location: &str) -> Option<&str> {
    let rest = location.strip_prefix("file:").filter(|rest| rest.starts_with('/'))?;
    let on_this_host = rest.strip_prefix("//localhost").filter(|path| path.starts_with('/'));
    Some(on_this_host.or(rest.strip_prefix("//")).unwrap_or(rest))
}

/// `origin` is where the user said that the references are, and `trusted` what else they allowed.
pub(super) fn judge(origin: &Path, target: &str, trusted: &[&str]) -> Result<Reach> {
    let named = origin.to_str().and_then(Address::of);
    let Some(address) = Address::of(target) else {
        require!(
            named.is_none(),
            "a remote reference points to the local file {target}, which is never read; if you \
             trust the references, download them"
        );
        let path = Path::new(local_path(target).unwrap_or(target));
        // A relative path counts from the working directory, as in fsspec, or else from the origin.
        let beside = origin.parent().map(|folder| folder.join(path)).filter(|_| !path.exists());
        return Ok(Reach::Local(beside.filter(|path| path.exists()).unwrap_or(path.to_owned())));
    };
    if let Some(named) = named.filter(|named| named.is_at(&address)) {
        let Address { scheme, login, host, path, query } = &address;
        let login = if login.is_empty() { named.login } else { login };
        let query = if query.is_empty() { named.query } else { query };
        let host = if address.is_web() {
            host
        } else {
            return Ok(Reach::WithCredentials(target.to_owned()));
        };
        return Ok(Reach::WithCredentials(format!("{scheme}://{login}{host}{path}{query}")));
    }
    if trusted.iter().filter_map(|site| Address::of(site.trim())).any(|site| site.is_at(&address)) {
        return Ok(Reach::WithCredentials(target.to_owned()));
    }
    let is_name =
        address.host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    require!(
        if address.is_web() { !address.is_instance_metadata() } else { is_name },
        "a reference points to {}, which is no place for data and is never asked; correct the \
         references",
        address.host
    );
    Ok(Reach::Anonymous(target.to_owned()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_go_only_where_the_user_said() {
        let judge =
            |origin: &str, target: &str| judge(origin.as_ref(), target, &["s3://ours"]).ok();
        let with = |url: &str| Some(Reach::WithCredentials(url.to_owned()));
        assert_eq!(judge("s3://a/r.json", "S3A://a/x.nc"), with("S3A://a/x.nc"));
        assert_eq!(judge("r.json", "s3://ours/x.nc"), with("s3://ours/x.nc"));
        assert_eq!(
            judge("https://me:pw@h/r.json?k=1", "https://H/x"),
            with("https://me:pw@h/x?k=1")
        );
        for target in
            ["s3://b/x", "gs://ours/x", "http://h/x", "https://h:444/x", "https://h@other/x"]
        {
            let reach = judge("https://me:pw@h/r.json", target);
            assert_eq!(reach, Some(Reach::Anonymous(target.to_owned())));
        }
        for target in ["file:///x.nc", "file:/x.nc", "file://localhost/x.nc"] {
            assert_eq!(judge("r.json", target), Some(Reach::Local("/x.nc".into())));
        }
        let refused = "/etc/x x.nc file:///x file:/x s3://a#b/x \
            http://169.254.169.254/x http://0xA9FEA9FE/ \
            http://[::ffff:169.254.169.254]/ http://[fd00:ec2::254]/ \
            http://Metadata.google.internal./";
        assert_eq!(
            refused.split(' ').find(|target| judge("s3://a/r.json", target).is_some()),
            None
        );
    }
}
