//! How much memory this process can have, as Linux tells it.

use std::fs::read_to_string;
use std::path::Path;

/// The least of what the machine has available, and the limits of the process's cgroups and their parents.
pub(crate) fn memory_bytes(root: &Path) -> Option<u64> {
    let info = read_to_string(root.join("proc/meminfo")).unwrap_or_default();
    let kib = info.lines().find_map(|line| line.strip_prefix("MemAvailable:")?.split_whitespace().next());
    let of_machine = kib.and_then(|kib| kib.parse::<u64>().ok()?.checked_mul(1024));

    let groups = read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, files) = match controllers {
            "" => ("sys/fs/cgroup", &["memory.max", "memory.high"][..]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", &["memory.limit_in_bytes"][..])
            }
            _ => return None,
        };
        // In a container the group may be mounted as the root, which the last ancestor is.
        let paths = Path::new(group.trim_start_matches('/')).ancestors();
        let paths =
            paths.flat_map(|group| files.iter().map(move |file| root.join(mount).join(group).join(file)));
        paths.filter_map(|path| read_to_string(path).ok()?.trim().parse().ok()).min()
    });
    limits.chain(of_machine).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tightest_limit_wins() {
        for (group, files, expected) in [
            ("0::/a/b", &[("a/b/memory.max", "max")][..], 8_192_000),
            ("0::/a/b", &[("a/b/memory.max", "900\n"), ("a/memory.max", "500\n")], 500),
            ("0::/", &[("memory.high", "700")], 700),
            ("3:cpu:/x\n4:memory:/docker/x", &[("memory/memory.limit_in_bytes", "600")], 600),
            ("4:memory:/", &[("memory/memory.limit_in_bytes", "9223372036854771712")], 8_192_000),
        ] {
            let root = tempfile::tempdir().unwrap();
            let of_groups = files.iter().map(|(name, text)| (format!("sys/fs/cgroup/{name}"), *text));
            let info = ("proc/meminfo".to_owned(), "MemTotal: 9000 kB\nMemAvailable:   8000 kB\n");
            for (name, text) in of_groups.chain([info, ("proc/self/cgroup".to_owned(), group)]) {
                std::fs::create_dir_all(root.path().join(&name).parent().unwrap()).unwrap();
                std::fs::write(root.path().join(name), text).unwrap();
            }
            assert_eq!(memory_bytes(root.path()), Some(expected), "{files:?}");
        }
    }
}
