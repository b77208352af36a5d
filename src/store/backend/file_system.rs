//! Makes everything on a local file system durable at once, which for many small files costs far
//! less than a sync for each.

use std::fs::File;
use std::io;
use std::path::Path;

/// It reports the errors of all writes since it was opened.
pub(super) struct FileSystem(File);

#[cfg(target_os = "linux")]
impl FileSystem {
    /// `None` unless syncing the whole is known to be as strong as syncing each file. On network
    /// file systems it may not reach the server's disks.
    pub fn holding(folder: &Path) -> Option<Self> {
        const EXT4_XFS_BTRFS: [u32; 3] = [0xEF53, 0x5846_5342, 0x9123_683E];
        /// Earlier kernels keep quiet about failed writes.
        const FIRST_KERNEL: [u32; 2] = [5, 8];
        let system = rustix::system::uname();
        let mut numbers = system.release().to_str().ok()?.split(['.', '-']).map(str::parse);
        let kernel = [numbers.next()?.ok()?, numbers.next()?.ok()?];
        let folder = File::open(folder).ok()?;
        let kind = rustix::fs::fstatfs(&folder).ok()?.f_type as u32;
        (kernel >= FIRST_KERNEL && EXT4_XFS_BTRFS.contains(&kind)).then_some(Self(folder))
    }

    pub fn sync(&self) -> io::Result<()> {
        Ok(rustix::fs::syncfs(&self.0)?)
    }
}

#[cfg(not(target_os = "linux"))]
impl FileSystem {
    pub fn holding(_folder: &Path) -> Option<Self> {
        None
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_all()
    }
}
