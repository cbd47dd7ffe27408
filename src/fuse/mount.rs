//! Mounting and unmounting: by system call where that is allowed, else through `fusermount3`.
//!
//! fuser can mount too, but it also unmounts when its session ends, and by then the path may
//! belong to the next mount.

use std::ffi::OsString;
use std::fs::File;
use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use nix::errno::Errno;
use nix::mount::{MntFlags, MsFlags};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::{getegid, geteuid};

use crate::base::error::{Cause, Error, Result};
use crate::base::text::Escaped;

/// Who may use the mount. With anyone besides the owner, the kernel checks file modes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    #[default]
    Owner,
    /// `allow_root`: the owner and root.
    Root,
    /// `allow_other`.
    Everyone,
}

/// The generic options that the kernel acts on: each with its opposite and its flag.
pub const FLAGS: &[(&str, &str, MsFlags)] = &[
    ("noexec", "exec", MsFlags::MS_NOEXEC),
    ("noatime", "atime", MsFlags::MS_NOATIME),
    ("sync", "async", MsFlags::MS_SYNCHRONOUS),
    ("dirsync", "nodirsync", MsFlags::MS_DIRSYNC),
    ("nosymfollow", "symfollow", MsFlags::from_bits_retain(libc::MS_NOSYMFOLLOW)),
];

/// The options that concern the kernel rather than the archive.
#[derive(Clone, Debug, Default)]
pub struct MountOptions {
    pub read_only: bool,
    pub access: Access,
    /// `default_permissions`: the kernel checks file modes, even for the owner.
    pub default_permissions: bool,
    /// What the mount table shows as the source, in place of the archive's path.
    pub fsname: Option<OsString>,
    /// The most bytes that one read request may ask for.
    pub max_read: Option<u32>,
    /// The generic options that are on, each by the first of its names in [`FLAGS`].
    pub flags: Vec<&'static str>,
}

/// What an unmount does about a mount that is in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unmount {
    /// Fails.
    IfUnused,
    /// Takes the mount out of the tree at once; files that are open stay so.
    Detach,
    /// Fails the requests that wait for the daemon first. A normal user can only detach.
    Force,
}

impl MountOptions {
    /// Whether the mount has `default_permissions`, asked for or implied.
    pub(super) fn kernel_checks_modes(&self) -> bool {
        self.default_permissions || self.access != Access::Owner
    }

    /// The options of the kernel's FUSE driver, each behind a comma.
    fn driver_options(&self) -> String {
        let mut list = String::new();
        if self.access != Access::Owner {
            list += ",allow_other";
        }
        if self.kernel_checks_modes() {
            list += ",default_permissions";
        }
        if let Some(size) = self.max_read {
            list += &format!(",max_read={size}");
        }
        list
    }
}

/// Mounts, and returns the open `/dev/fuse` on which the mount's requests arrive.
pub fn mount(source: &Path, mount_point: &Path, options: &MountOptions) -> Result<OwnedFd> {
    let source = options.fsname.as_ref().map_or(source, Path::new);
    match mount_directly(source, mount_point, options) {
        Err(error) if matches!(error.errno(), libc::EPERM | libc::EACCES) => {
            mount_through_fusermount(source, mount_point, options)
        }
        result => result,
    }
}

/// Mounts with `mount(2)`, which takes `CAP_SYS_ADMIN`.
fn mount_directly(source: &Path, mount_point: &Path, options: &MountOptions) -> Result<OwnedFd> {
    let device = File::options().read(true).write(true).open("/dev/fuse");
    let device =
        device.map_err(|error| Error::from(error).about("/dev/fuse").advise("FUSE must be available"))?;
    let asked = FLAGS.iter().filter(|(name, ..)| options.flags.contains(name)).map(|(.., flag)| *flag);
    let mut flags = asked.collect::<MsFlags>() | MsFlags::MS_NOSUID | MsFlags::MS_NODEV;
    flags.set(MsFlags::MS_RDONLY, options.read_only);
    let data = format!(
        "fd={},rootmode=40000,user_id={},group_id={}{}",
        device.as_raw_fd(),
        geteuid(),
        getegid(),
        options.driver_options()
    );
    nix::mount::mount(Some(source), mount_point, Some("fuse.packfs"), flags, Some(data.as_str()))?;
    Ok(device.into())
}

/// Mounts through the setuid helper `fusermount3`.
fn mount_through_fusermount(source: &Path, mount_point: &Path, options: &MountOptions) -> Result<OwnedFd> {
    let flags: String = options.flags.iter().map(|flag| format!(",{flag}")).collect();
    let mode = if options.read_only { "ro" } else { "rw" };
    let mut list =
        format!("{mode},nosuid,nodev,subtype=packfs{flags}{},fsname=", options.driver_options()).into_bytes();
    for &byte in source.as_os_str().as_bytes() {
        if matches!(byte, b',' | b'\\') {
            list.push(b'\\');
        }
        list.push(byte);
    }
    let (ours, theirs) = UnixStream::pair()?;
    let mut command = Command::new("fusermount3");
    command.arg("-o").arg(OsString::from_vec(list)).arg("--").arg(mount_point);
    // It sends the device over the descriptor that this variable names.
    run_fusermount(command.env("_FUSE_COMMFD", "0").stdin(OwnedFd::from(theirs)))?;
    // That closes our copy of the other end, so that receiving cannot wait for ever.
    drop(command);
    receive_descriptor(&ours)
}

/// Receives the file descriptor that `fusermount3` has sent with `SCM_RIGHTS`.
fn receive_descriptor(socket: &UnixStream) -> Result<OwnedFd> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut buffers = [IoSliceMut::new(&mut byte)];
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut buffers, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC)?;
    let descriptor = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmRights(descriptors) => descriptors.first().copied(),
        _ => None,
    });
    let descriptor =
        descriptor.ok_or_else(|| Error::new(Cause::Os(libc::EIO), "fusermount3 gave no device"))?;
    // SAFETY: the kernel has just opened this descriptor for us, and nothing else knows of it.
    Ok(unsafe { OwnedFd::from_raw_fd(descriptor) })
}

/// Unmounts, through `fusermount3` if the system call is not allowed. Fails with [`Cause::Busy`] if the
/// mount is in use.
pub fn unmount(mount_point: &Path, how: Unmount) -> Result<()> {
    let (flags, switch) = match how {
        Unmount::IfUnused => (MntFlags::empty(), "-u"),
        Unmount::Detach => (MntFlags::MNT_DETACH, "-uz"),
        Unmount::Force => (MntFlags::MNT_FORCE, "-uz"),
    };
    let result = match nix::mount::umount2(mount_point, flags | MntFlags::UMOUNT_NOFOLLOW) {
        Err(Errno::EPERM) => run_fusermount(
            Command::new("fusermount3").args([switch, "--"]).arg(mount_point).stdin(Stdio::null()),
        ),
        result => result.map_err(Error::from),
    };
    result.map_err(|error| match error.errno() {
        libc::EBUSY => Error::new(Cause::Busy, "target is busy"),
        _ => error,
    })
}

/// Runs `fusermount3`, and turns its complaint into an error.
fn run_fusermount(fusermount: &mut Command) -> Result<()> {
    let output = fusermount.env("LC_ALL", "C").output();
    let output = output.map_err(|error| Error::from(error).about("fusermount3").advise("install fuse3"))?;
    if output.status.success() {
        return Ok(());
    }
    let stderr = Escaped(output.stderr.trim_ascii()).to_string();
    Err(Error::new(
        Cause::Os(if stderr.ends_with(Errno::EBUSY.desc()) { libc::EBUSY } else { libc::EPERM }),
        stderr,
    ))
}
