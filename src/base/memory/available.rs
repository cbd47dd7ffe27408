//! How much memory this process can still get, from the machine, its control groups and its rlimits.

use std::fs;
use std::path::Path;

/// `ulimit -v` and `ulimit -d` as `/proc/self/limits` names them, and what counts against each.
const RLIMITS: [(&str, &str); 2] = [("Max address space", "VmSize:"), ("Max data size", "VmData:")];

/// The bytes that the tightest limit leaves. `None` where the kernel does not say.
pub fn available_memory() -> Option<u64> {
    available_under(Path::new("/"), &["MemAvailable:"])
}

/// The machine's memory, or a control group's limit if that is less. `None` where the kernel does not say.
pub fn total_memory() -> Option<u64> {
    total_under(Path::new("/"))
}

/// [`total_memory`] by the `/proc` and `/sys` under `root`.
fn total_under(root: &Path) -> Option<u64> {
    let machine = field(&root.join("proc/meminfo"), "MemTotal:").map(|kibibytes| kibibytes << 10);
    group_limits(root).into_iter().map(|group| group.limit).chain(machine).min()
}

/// As [`available_memory`], with the machine's free swap. Slow work is better than none.
pub fn available_with_swap() -> Option<u64> {
    available_under(Path::new("/"), &["MemAvailable:", "SwapFree:"])
}

/// The bytes that the tightest limit leaves, by the `/proc` and `/sys` under `root`. `labels` are the
/// lines of `/proc/meminfo` that add up to what the machine has.
fn available_under(root: &Path, labels: &[&str]) -> Option<u64> {
    let machine = sum_of(&root.join("proc/meminfo"), labels).map(|kibibytes| kibibytes << 10);
    let rlimits = room_in_rlimits(root);
    group_limits(root).into_iter().map(|group| group.room).chain(machine).chain(rlimits).min()
}

/// The bytes that `ulimit -v` and `ulimit -d` leave. `None` if neither is set.
///
/// They alone count memory that is mapped and never touched, such as most of a stack.
pub fn available_address_space() -> Option<u64> {
    room_in_rlimits(Path::new("/"))
}

fn room_in_rlimits(root: &Path) -> Option<u64> {
    let room = |(limit, usage): &(&str, &str)| {
        let limit = field(&root.join("proc/self/limits"), limit)?;
        Some(limit.saturating_sub(field(&root.join("proc/self/status"), usage)? << 10))
    };
    RLIMITS.iter().filter_map(room).min()
}

/// The memory limit of a cgroup.
struct GroupLimit {
    limit: u64,
    /// The bytes that are left of it.
    room: u64,
}

/// The limits of all cgroups that this process is in.
fn group_limits(root: &Path) -> Vec<GroupLimit> {
    let groups = fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    groups.lines().filter_map(|line| limits_in_hierarchy(root, line)).flatten().collect()
}

/// The limits of a cgroup (v2 or v1) and those above it. `line` is `ID:CONTROLLERS:PATH`, from
/// `/proc/self/cgroup`.
fn limits_in_hierarchy(root: &Path, line: &str) -> Option<Vec<GroupLimit>> {
    let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
    let (top, limit, usage, reclaimable) = match controllers {
        "" => ("sys/fs/cgroup", "memory.max", "memory.current", ["inactive_file ", "active_file "]),
        "memory" => (
            "sys/fs/cgroup/memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            ["total_inactive_file ", "total_active_file "],
        ),
        _ => return None,
    };
    let limit_of = |group: &Path| {
        let group = root.join(top).join(group);
        let limit = field(&group.join(limit), "")?;
        let used = field(&group.join(usage), "").unwrap_or(0);
        // The kernel drops cached pages, recently used or not, before it kills.
        let reclaimable = sum_of(&group.join("memory.stat"), &reclaimable).unwrap_or(0);
        Some(GroupLimit { limit, room: limit.saturating_sub(used.saturating_sub(reclaimable)) })
    };
    Some(Path::new(path).ancestors().filter_map(limit_of).collect())
}

/// The number behind `label` at the start of a line of `file`.
fn field(file: &Path, label: &str) -> Option<u64> {
    sum_of(file, &[label])
}

/// Adds up the numbers behind those of `labels` that start a line. `None` if there are none.
fn sum_of(file: &Path, labels: &[&str]) -> Option<u64> {
    let text = fs::read_to_string(file).ok()?;
    let number = |label: &&str| -> Option<u64> {
        text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
    };
    labels.iter().filter_map(number).reduce(u64::saturating_add)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_above_the_process_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        let available = || available_under(root.path(), &["MemAvailable:", "SwapFree:"]);
        write("proc/meminfo", "MemTotal: 900 kB\nMemAvailable:    700 kB\nSwapFree: 100 kB\n");
        assert_eq!(available(), Some(800 << 10));
        assert_eq!(total_under(root.path()), Some(900 << 10));

        write("proc/self/cgroup", "0::/a/b\n");
        write("sys/fs/cgroup/a/b/memory.max", "max\n");
        write("sys/fs/cgroup/a/memory.max", "5000\n");
        write("sys/fs/cgroup/a/memory.current", "3000\n");
        write("sys/fs/cgroup/a/memory.stat", "anon 1\ninactive_file 600\nactive_file 400\n");
        assert_eq!(available(), Some(3000));
        assert_eq!(total_under(root.path()), Some(5000));

        write("proc/self/cgroup", "4:memory:/c\n");
        write("sys/fs/cgroup/memory/c/memory.limit_in_bytes", "700\n");
        assert_eq!(available(), Some(700));

        write(
            "proc/self/limits",
            "Max data size  unlimited  unlimited  bytes\nMax address space  2148  9000  bytes\n",
        );
        write("proc/self/status", "VmSize:\t 2 kB\nVmData:\t 1 kB\n");
        assert_eq!(available(), Some(100));
    }
}
