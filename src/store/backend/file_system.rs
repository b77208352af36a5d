//! What depends on the kind of file system: whether it is on a network, and whether it can make
//! everything durable at once, which for many small files costs far less than a sync for each.

use std::fs::File;
use std::io;
use std::path::Path;

/// Whether each call on a path, which need not exist yet, waits for a server.
#[cfg(target_os = "linux")]
pub(super) fn is_on_network(path: &Path) -> bool {
    const KINDS: [u32; 10] = [
        0x0BD0_0BD0, // Lustre
        0x4750_4653, // GPFS
        0x1983_0326, // BeeGFS
        0x0000_6969, // NFS
        0x00C3_6400, // Ceph
        0xAAD7_AAEA, // PanFS
        0x1803_1977, // WekaFS
        0xFF53_4D42, // CIFS
        0xFE53_4D42, // SMB2
        0x6573_5546, // FUSE, as for DAOS and for mounted buckets
    ];
    let path = Path::new(".").join(path);
    let nearest = path.ancestors().find_map(|path| rustix::fs::statfs(path).ok());
    nearest.is_some_and(|system| KINDS.contains(&(system.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
pub(super) fn is_on_network(_path: &Path) -> bool {
    false
}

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
