//! The threads and memory that a job may use.

use std::sync::OnceLock;

use crate::error::{Error, Result, catching, require};

/// The memory of this machine in bytes, or the limit of this process's cgroup if that is less.
pub(crate) fn machine_memory() -> usize {
    static MEMORY: OnceLock<usize> = OnceLock::new();
    *MEMORY.get_or_init(|| {
        let mut system = sysinfo::System::new();
        system.refresh_memory();
        let installed =
            Some(system.total_memory() as usize).filter(|&bytes| bytes > 0).unwrap_or(8 << 30);
        let read = |path: &std::path::Path| std::fs::read_to_string(path).ok();
        cgroup_limit(read).map_or(installed, |limit| limit.min(installed))
    })
}

/// The lowest limit on the way up from this process's own cgroup, which is where SLURM sets it.
fn cgroup_limit(read: impl Fn(&std::path::Path) -> Option<String>) -> Option<usize> {
    let mut limits = Vec::new();
    for line in read("/proc/self/cgroup".as_ref())?.lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.contains("memory") => {
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        let own = std::path::Path::new(mount).join(group.trim_start_matches('/'));
        let folders = own.ancestors().take_while(|folder| folder.starts_with(mount));
        limits.extend(
            folders.filter_map(|folder| read(&folder.join(file))?.trim().parse::<usize>().ok()),
        );
    }
    limits.into_iter().min()
}

/// The budget in bytes: as asked, or three quarters of what there is.
pub(crate) fn memory_budget(asked: Option<u64>) -> usize {
    asked.map_or_else(|| machine_memory() / 4 * 3, |bytes| bytes as usize)
}

/// Bytes. A lone `G`, as SLURM writes it, and `GiB` are binary; `GB` is decimal.
pub(crate) fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim().to_lowercase();
    let (amount, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
    let factor = |(power, prefix): (i32, char)| match unit.strip_prefix(prefix)? {
        "" | "i" | "ib" => Some(1024f64.powi(power)),
        "b" => Some(1000f64.powi(power)),
        _ => None,
    };
    let factor = if matches!(unit, "" | "b") {
        Some(1.0)
    } else {
        (1..).zip("kmgt".chars()).find_map(factor)
    };
    let bytes = factor? * amount.trim().parse::<f64>().ok()?;
    (bytes.is_finite() && bytes >= 1.0).then_some(bytes as u64)
}

pub(crate) fn check_fits(needed: usize, allowed: usize) -> Result<()> {
    if needed > allowed {
        Err(Error::Memory { needed: needed as u64, allowed: allowed as u64 })
    } else {
        Ok(())
    }
}

/// glibc hands large freed buffers back to the system, and every level would fault them in again.
/// It stops doing so for sizes up to that of the largest block it has seen freed, 32 MiB at most.
pub(crate) fn keep_freed_memory() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| drop(std::hint::black_box(Vec::<u8>::with_capacity(31 << 20))));
}

/// The threads that compute: as many as asked, or as the CPUs granted to this process.
pub(crate) struct Workers(pub rayon::ThreadPool);

impl Workers {
    pub fn new(threads: Option<usize>) -> Result<Self> {
        let threads =
            threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, usize::from));
        require!((1..=4096).contains(&threads), "--threads must be from 1 to 4096, not {threads}");
        keep_freed_memory();
        // A thread that waits for its helpers takes on other tasks, which deepens its stack.
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build();
        pool.map(Self)
            .map_err(|error| Error::storage("start", format_args!("{threads} threads"), error))
    }

    pub fn count(&self) -> usize {
        self.0.current_num_threads()
    }

    /// Runs `work` with its parallel loops on these threads.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        catching(Error::Internal, || self.0.install(work))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_limit_on_a_parent_cgroup_counts() {
        let limit = |files: &[(&str, &str)]| {
            super::cgroup_limit(|path| {
                files
                    .iter()
                    .find(|file| path == std::path::Path::new(file.0))
                    .map(|file| file.1.to_owned())
            })
        };
        let v2 = [
            ("/proc/self/cgroup", "0::/job/step\n"),
            ("/sys/fs/cgroup/job/step/memory.max", "max\n"),
            ("/sys/fs/cgroup/job/memory.max", "4096\n"),
        ];
        let v1 = [
            ("/proc/self/cgroup", "3:cpu:/\n2:memory:/job\n"),
            ("/sys/fs/cgroup/memory/job/memory.limit_in_bytes", "512"),
        ];
        assert_eq!((limit(&v2), limit(&v1), limit(&v2[..2])), (Some(4096), Some(512), None));
    }
}
