//! The packfs mounts in the kernel's table, found without touching any of them.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs};

use crate::base::disk::Dir;
use crate::base::error::{About, Cause, Error, Result};
use crate::base::text::shown;
use crate::fuse::{self, Unmount};

/// libmount's own table, with the options that the kernel does not keep.
const UTAB: &str = "/run/mount/utab";
/// Where systems mount `fusectl`, which has a directory for each FUSE connection.
const FUSECTL: &str = "/sys/fs/fuse/connections";
const BUSY_RETRIES: u32 = 5;
const BUSY_PAUSE: Duration = Duration::from_millis(50);

/// A packfs mount, as a line of the kernel's table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountEntry {
    /// It tells this mount from binds of it, and stays when the mount point is renamed.
    pub id: u32,
    /// `major:minor`: it names the filesystem wherever it is moved or bound.
    pub device: String,
    /// The archive's path, unless `fsname=` has given another source.
    pub archive: PathBuf,
    pub point: PathBuf,
    pub read_only: bool,
    pub owner: u32,
}

fn mountinfo() -> Vec<u8> {
    fs::read("/proc/self/mountinfo").unwrap_or_default()
}

/// The packfs mounts in this mount namespace, the oldest first.
pub fn packfs_mounts() -> Vec<MountEntry> {
    mountinfo().split(|byte| *byte == b'\n').filter_map(parse).collect()
}

impl MountEntry {
    /// The same mount as it is now, if it has not been unmounted.
    pub fn current(&self) -> Option<Self> {
        let is_same = |now: &Self| *now == Self { point: now.point.clone(), ..self.clone() };
        packfs_mounts().into_iter().find(is_same)
    }

    /// Whether another filesystem is mounted inside it or on top of it.
    pub fn has_submounts(&self) -> bool {
        let id = self.id.to_string();
        let is_child = |line: &[u8]| line.split(|byte| *byte == b' ').nth(1) == Some(id.as_bytes());
        mountinfo().split(|byte| *byte == b'\n').any(is_child)
    }

    /// Fails unless its path leads to it, and not to a mount that covers it or a directory above it.
    pub fn check_uppermost(&self) -> Result<()> {
        // `O_PATH` sends no request to the daemon. See `proc_pid_fdinfo(5)`.
        let handle =
            File::options().read(true).custom_flags(libc::O_PATH | libc::O_NOFOLLOW).open(&self.point);
        let info =
            handle.and_then(|handle| fs::read_to_string(format!("/proc/self/fdinfo/{}", handle.as_raw_fd())));
        let id = match info {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => None,
            info => info
                .about(shown(&self.point))?
                .lines()
                .find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok()),
        };
        if id == Some(self.id) {
            return Ok(());
        }
        let covered = Error::new(Cause::Busy, "another filesystem is mounted over it; unmount that first");
        Err(covered.about(shown(&self.point)))
    }
}

/// The kinds of filesystem that packfs treats differently.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FilesystemType {
    Packfs,
    OtherFuse,
    Other,
}

/// The kind of filesystem that `dir` lies on.
pub fn filesystem_of(dir: &Dir) -> FilesystemType {
    if mount_holding(dir).is_some() {
        FilesystemType::Packfs
    } else if fstatfs(dir).is_ok_and(|stats| stats.filesystem_type() == FUSE_SUPER_MAGIC) {
        FilesystemType::OtherFuse
    } else {
        FilesystemType::Other
    }
}

/// A device number as the mount table has it.
pub fn device_name(device: u64) -> String {
    format!("{}:{}", libc::major(device), libc::minor(device))
}

/// The packfs mount that `dir` lies in.
pub fn mount_holding(dir: &Dir) -> Option<MountEntry> {
    let device = device_name(dir.stat(".").ok()??.st_dev);
    packfs_mounts().into_iter().find(|mount| mount.device == device)
}

/// Whether the mirror of a folder has to stay out of the filesystem with this device number.
///
/// A packfs mount may be the mirror itself, or mirror it in turn. A FUSE mount that lets only its owner in
/// would be given away by a mirror that `is_shared` with other users.
pub fn is_barred_to_mirror(device: u64, is_shared: bool) -> bool {
    let device = device_name(device);
    let is_barred = |line: &[u8]| {
        let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
        let [_, _, number, .., b"-", kind, _, options] = fields[..] else { return false };
        let is_private = kind.starts_with(b"fuse")
            && !options.split(|byte| *byte == b',').any(|option| option == b"allow_other");
        number == device.as_bytes() && (kind == b"fuse.packfs" || (is_shared && is_private))
    };
    // With no table, nothing can be ruled out.
    let table = mountinfo();
    table.is_empty() || table.split(|byte| *byte == b'\n').any(is_barred)
}

/// Reads one line of the table, if it is a packfs mount. See `proc_pid_mountinfo(5)`.
fn parse(line: &[u8]) -> Option<MountEntry> {
    let fields: Vec<&[u8]> = line.split(|byte| *byte == b' ').collect();
    let [id, _, device, _, point, .., b"-", b"fuse.packfs", archive, options] = fields[..] else {
        return None;
    };
    let options = String::from_utf8_lossy(options);
    Some(MountEntry {
        id: String::from_utf8_lossy(id).parse().ok()?,
        device: String::from_utf8_lossy(device).into(),
        archive: unescape(archive),
        point: unescape(point),
        read_only: options.split(',').any(|option| option == "ro"),
        owner: options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?,
    })
}

/// Undoes the octal escapes with which the table writes spaces and backslashes.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        field = match (first, rest) {
            (b'\\', [a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..]) => {
                bytes.push((a & 7) << 6 | (b & 7) << 3 | c & 7);
                rest
            }
            _ => {
                bytes.push(first);
                rest
            }
        };
    }
    OsString::from_vec(bytes).into()
}

/// The latest packfs mount at `path`, which may be dead, covered or another user's.
pub fn mount_at(path: &Path) -> Option<MountEntry> {
    let mounts = packfs_mounts();
    let at = |point: PathBuf| mounts.iter().rfind(|mount| mount.point == point).cloned();
    let path = std::path::absolute(path).ok()?;
    let beside = || match path.components().next_back()? {
        Component::Normal(name) => Some(path.parent()?.canonicalize().ok()?.join(name)),
        _ => None,
    };
    beside().and_then(at).or_else(|| at(path.canonicalize().ok()?))
}

/// Enters the mount in libmount's table. Root's `umount /absolute/path` runs a helper only for mounts there.
pub fn register_helper(mount: &MountEntry) {
    let installed =
        ["/sbin", "/usr/sbin"].iter().any(|directory| Path::new(directory).join("umount.packfs").exists());
    if installed && nix::unistd::geteuid().is_root() {
        let mut command = Command::new("mount");
        command
            .args(["-i", "-f", "-c", "-t", "fuse.packfs", "-o", "helper=packfs", "--source"])
            .arg(&mount.archive);
        if !run_quietly(command.arg("--target").arg(&mount.point)) {
            log::warn!(
                "{}: umount may not wait for the save, as mount(8) did not record the helper",
                shown(&mount.point)
            );
        }
    }
}

/// Whether libmount's table has a mount at `point`.
fn is_registered(point: &Path) -> bool {
    let table = fs::read(UTAB).unwrap_or_default();
    let mut targets = table.split(u8::is_ascii_whitespace).filter_map(|field| field.strip_prefix(b"TARGET="));
    targets.any(|target| unescape(target) == point)
}

/// Runs a command with no input or output, and returns whether it succeeded.
fn run_quietly(command: &mut Command) -> bool {
    command.stdin(Stdio::null()).output().is_ok_and(|output| output.status.success())
}

/// Unmounts `mount` and no other, wherever it is by now, without running any helper.
///
/// A busy mount gets a moment, as any program that looks at it holds it for that long.
pub fn unmount(mount: &MountEntry, how: Unmount) -> Result<()> {
    for _ in 0..BUSY_RETRIES {
        match unmount_once(mount, how) {
            Err(error) if error.cause == Cause::Busy => std::thread::sleep(BUSY_PAUSE),
            result => return result,
        }
    }
    unmount_once(mount, how)
}

/// Fails every request of `mount`, those that wait and all later ones.
///
/// Root can always do that, and may unmount it in passing. Its owner can where `fusectl` is mounted.
pub fn abort_connection(mount: &MountEntry) {
    // A connection is named by its device's minor number, as the major one is 0.
    let number = mount.device.trim_start_matches("0:");
    let switch = File::options().write(true).open(format!("{FUSECTL}/{number}/abort"));
    // The number may have passed to another mount before the file was opened.
    if mount.current().is_none() {
        return;
    }
    let is_aborted = switch.and_then(|mut switch| switch.write_all(b"1")).is_ok();
    if !is_aborted && nix::unistd::geteuid().is_root() {
        // This aborts the connection first, even if it then finds the mount busy.
        let _ = unmount_once(mount, Unmount::Force);
    }
}

fn unmount_once(mount: &MountEntry, how: Unmount) -> Result<()> {
    let Some(mount) = mount.current() else { return Ok(()) };
    mount.check_uppermost()?;
    // Only umount(8) takes the mount out of libmount's table too. If it fails, the call says why.
    if is_registered(&mount.point) && nix::unistd::geteuid().is_root() {
        let flag = match how {
            Unmount::IfUnused => None,
            Unmount::Detach => Some("-l"),
            Unmount::Force => Some("-f"),
        };
        if run_quietly(Command::new("umount").args(["-i", "-c"]).args(flag).arg("--").arg(&mount.point)) {
            return Ok(());
        }
        if mount.current().is_none() {
            return Ok(());
        }
    }
    fuse::unmount(&mount.point, how).about(shown(&mount.point))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_escaped_paths_past_optional_fields() {
        let line = br"36 25 0:41 / /mnt/a\040b rw,nosuid shared:7 - fuse.packfs /srv/x\134y,z.7z ro,user_id=1000,group_id=5";
        let (archive, point) = (r"/srv/x\y,z.7z".into(), "/mnt/a b".into());
        assert_eq!(
            parse(line),
            Some(MountEntry { id: 36, device: "0:41".into(), archive, point, read_only: true, owner: 1000 })
        );
        assert_eq!(parse(b"36 25 8:1 / / rw - ext4 /dev/sda1 rw"), None);
    }
}
