//! Tells which paths can be looked up with no risk of waiting for a server or of starting an automount.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Filesystems that the kernel serves by itself, from memory or a disk.
const LOCAL: &str = "bcachefs btrfs erofs exfat ext2 ext3 ext4 f2fs iso9660 jfs ntfs3 overlay rootfs squashfs tmpfs udf vfat xfs zfs";

/// The mount table: each mount point, and whether its filesystem is local.
pub struct Mounts(Vec<(PathBuf, bool)>);

impl Mounts {
    /// Reads this process's mount table. With no `/proc` it is empty, and no path is safe.
    pub fn read() -> Self {
        Self::parse(&std::fs::read("/proc/self/mounts").unwrap_or_default())
    }

    fn parse(table: &[u8]) -> Self {
        let mut mounts = Vec::new();
        for line in table.split(|byte| *byte == b'\n') {
            let mut fields = line.split(|byte| *byte == b' ').skip(1);
            if let (Some(point), Some(kind)) = (fields.next(), fields.next()) {
                mounts.push((unescape(point), LOCAL.split(' ').any(|local| local.as_bytes() == kind)));
            }
        }
        Self(mounts)
    }

    /// Whether `path` crosses only local filesystems, or just those that `reached` has just crossed.
    pub fn is_safe(&self, path: &Path, reached: &Path) -> bool {
        let crossed: Vec<_> = self.crossed_by(path).collect();
        !crossed.is_empty()
            && (crossed.iter().all(|(_, is_local)| *is_local) || self.crossed_by(reached).eq(crossed))
    }

    /// The mounts whose mount points `path` starts with.
    fn crossed_by(&self, path: &Path) -> impl Iterator<Item = &(PathBuf, bool)> {
        self.0.iter().filter(move |(point, _)| path.starts_with(point))
    }
}

/// Undoes the octal escapes of getmntent(3), such as `\040` for a space.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut path = Vec::new();
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                path.push((high & 7) << 6 | (middle & 7) << 3 | low & 7);
                rest
            }
            [byte, rest @ ..] => {
                path.push(*byte);
                rest
            }
            [] => return OsString::from_vec(path).into(),
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_local_filesystems_and_the_one_in_use_are_safe() {
        let mounts = Mounts::parse(
            b"/dev/sda1 / ext4 rw 0 0\nauto /net autofs rw 0 0\na:/ /net/a nfs4 rw 0 0\n\
              b: /my\\040files fuse.sshfs rw 0 0\ntmpfs /my\\040files/tmp tmpfs rw 0 0\n",
        );
        let paths = ["/home/x", "/network/x", "/net/a/x", "/net/b/x", "/my files/x", "/my files/tmp/x"];
        let safe_from = |reached| paths.map(|path| mounts.is_safe(Path::new(path), Path::new(reached)));
        assert_eq!(safe_from("/home/y"), [true, true, false, false, false, false]);
        assert_eq!(safe_from("/net/a/y"), [true, true, true, false, false, false]);
        assert!(!Mounts::parse(b"").is_safe(Path::new("/x"), Path::new("/y")));
    }
}
