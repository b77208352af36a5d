//! Tells one state of an object from another.

use crate::mesh::mix;

/// What can be known of an object without reading it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub size: u64,
    /// Changes when the object is rewritten, and is never 0. Stores keep it, so how it is
    /// computed is part of their format.
    pub version: u64,
    /// Differs if another object has taken the name. It means nothing to a later run.
    pub(in crate::store) inode: u64,
}

impl Stamp {
    /// From a modification time in seconds and nanoseconds.
    pub(super) fn dated(size: u64, seconds: i64, nanoseconds: i64) -> Self {
        Self::of(size, [0, seconds as u64, nanoseconds as u64])
    }

    /// From an entity tag. Servers quote and weaken one and the same tag as they see fit.
    pub(super) fn tagged(size: u64, tag: &str) -> Self {
        Self::of(size, std::iter::once(1).chain(bare(tag).bytes().map(u64::from)))
    }

    pub(super) fn of(size: u64, words: impl IntoIterator<Item = u64>) -> Self {
        let version = words.into_iter().fold(mix(!size), |hash, word| mix(hash ^ word)).max(1);
        Self { size, version, inode: version }
    }
}

/// An entity tag without its quotes and its mark of weakness.
pub(super) fn bare(tag: &str) -> &str {
    tag.trim_start_matches("W/").trim_matches('"')
}

#[cfg(test)]
mod tests {
    use super::Stamp;

    #[test]
    fn versions_never_change_between_releases() {
        assert_eq!(Stamp::dated(5, 1_600_000_000, 7).version, 0x8854_657a_1177_70b2);
        for tag in ["abc", "\"abc\"", "W/\"abc\""] {
            assert_eq!(Stamp::tagged(5, tag).version, 0xf494_c12d_75fa_616a);
        }
    }
}
