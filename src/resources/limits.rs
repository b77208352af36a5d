//! How much memory the machine, the batch system and the shell allow.

use std::path::Path;
use std::sync::OnceLock;

fn read(path: &Path) -> Option<String> {
    std::fs::read_to_string(path).ok()
}

/// No process fits in so little, so a budget up to this can only be meant for the job's data.
pub(super) const DATA_ONLY_BYTES: usize = 4 << 20;

/// The memory of this machine in bytes, or the least limit on this process if that is less.
pub(crate) fn machine_memory() -> usize {
    static MEMORY: OnceLock<usize> = OnceLock::new();
    *MEMORY.get_or_init(|| {
        let mut system = sysinfo::System::new();
        system.refresh_memory();
        let installed =
            Some(system.total_memory() as usize).filter(|&bytes| bytes > 0).unwrap_or(8 << 30);
        let slurm = slurm_limit(|name| std::env::var(name).ok());
        [cgroup_limit(read), slurm, address_room()]
            .into_iter()
            .flatten()
            .fold(installed, usize::min)
    })
}

/// SLURM says in MiB what `--mem` or `--mem-per-cpu` granted, also where no cgroup enforces it.
fn slurm_limit(variable: impl Fn(&str) -> Option<String>) -> Option<usize> {
    let number = |name| variable(name)?.trim().parse::<usize>().ok().filter(|&number| number > 0);
    let cpus = || number("SLURM_CPUS_PER_TASK").or(number("SLURM_CPUS_ON_NODE")).unwrap_or(1);
    let by_cpu = || number("SLURM_MEM_PER_CPU").map(|each| each.saturating_mul(cpus()));
    number("SLURM_MEM_PER_NODE").or_else(by_cpu).map(|mebibytes| mebibytes.saturating_mul(1 << 20))
}

/// The first number after `name` at the start of a line of one of the kernel's tables.
pub(super) fn own_figure(table: &str, name: &str) -> Option<usize> {
    let text = read(&Path::new("/proc/self").join(table))?;
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// What `ulimit -v` or `ulimit -d` leaves for data. An allocation beyond that ends the process.
pub(super) fn address_room() -> Option<usize> {
    static ROOM: OnceLock<Option<usize>> = OnceLock::new();
    let room = |(limit, used): (&str, &str)| {
        let used = own_figure("status", used).unwrap_or(0) << 10;
        // The stacks of threads and the allocator's reserves take addresses that hold no data.
        own_figure("limits", limit).map(|limit| limit.saturating_sub(used) / 2)
    };
    let limits = [("Max address space", "VmSize:"), ("Max data size", "VmData:")];
    *ROOM.get_or_init(|| limits.into_iter().filter_map(room).min())
}

/// Whether an allocation may fail although the machine has the memory.
pub(crate) fn is_allocation_limited() -> bool {
    static IS_LIMITED: OnceLock<bool> = OnceLock::new();
    let is_strict =
        || read("/proc/sys/vm/overcommit_memory".as_ref()).is_some_and(|m| m.trim() == "2");
    *IS_LIMITED.get_or_init(|| address_room().is_some() || is_strict())
}

/// The lowest limit on the way up from this process's own cgroup, which is where SLURM sets it.
fn cgroup_limit(read: impl Fn(&Path) -> Option<String>) -> Option<usize> {
    let mut limits = Vec::new();
    for line in read("/proc/self/cgroup".as_ref())?.lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.contains("memory") => {
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        let own = Path::new(mount).join(group.trim_start_matches('/'));
        let folders = own.ancestors().take_while(|folder| folder.starts_with(mount));
        limits.extend(
            folders.filter_map(|folder| read(&folder.join(file))?.trim().parse::<usize>().ok()),
        );
    }
    limits.into_iter().min()
}

/// The budget in bytes: as asked, or three quarters of what there is.
pub(super) fn memory_budget(asked: Option<u64>) -> usize {
    let budget = asked.map_or_else(|| machine_memory() / 4 * 3, |bytes| bytes as usize);
    address_room().map_or(budget, |room| room.min(budget))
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

#[cfg(test)]
mod tests {
    use std::path::Path;

    #[test]
    fn slurm_grants_memory_by_node_or_by_cpu() {
        let limit = |set: &[(&str, &str)]| {
            super::slurm_limit(|name| set.iter().find(|one| one.0 == name).map(|one| one.1.into()))
        };
        let by_cpu = [("SLURM_MEM_PER_CPU", "100"), ("SLURM_CPUS_PER_TASK", "4")];
        assert_eq!(limit(&[("SLURM_MEM_PER_NODE", "8192")]), Some(8 << 30));
        assert_eq!((limit(&by_cpu), limit(&by_cpu[..1])), (Some(400 << 20), Some(100 << 20)));
        assert_eq!(limit(&[("SLURM_MEM_PER_NODE", "0")]), None);
    }

    #[test]
    fn a_limit_on_a_parent_cgroup_counts() {
        let limit = |files: &[(&str, &str)]| {
            super::cgroup_limit(|path| {
                files.iter().find(|file| path == Path::new(file.0)).map(|file| file.1.to_owned())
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
