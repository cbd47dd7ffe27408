//! The control socket: lines of JSON, between a daemon and its owner or root.
//!
//! Sockets are abstract, so no environment has to agree on a directory. Their names end at random,
//! so nobody can take one first, and both ends check who the other is. A name is
//! `packfs/ARCHIVE/DEVICE/RANDOM`, with a hash of the archive's path and the mount's device number.
//!
//! A daemon may outlive an upgrade, so a client still speaks to those of the first release, whose
//! names have no `DEVICE`. Neither end survives a message that it does not know, so a client sends a
//! newer request only if the daemon's [`REVISION`] has it, and gets a newer response only by asking.

use std::io::{BufRead, BufReader, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::sockopt::PeerCredentials;
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, getsockopt};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::mounts::MountEntry;
use super::status::Status;
use crate::base::error::{Error, Result};
use crate::base::progress::ProgressReport;
use crate::base::secret::random;
use crate::base::text::hex;

const MAX_LINE: u64 = 16 << 20;
/// The most descriptors that one request comes with.
const MAX_DESCRIPTORS: usize = 3;
/// The protocol's revision. 1 has added `WantSizes`, `StatusAndChanges` and `Export`.
pub const REVISION: u32 = 1;

/// What a client sends. A connection has a greeting, and then one action.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// The first line: asks the daemon who it is.
    Describe,
    /// The first line of the first release: the mount that the client is looking for.
    Hello {
        device: String,
    },
    /// Comes before an action, and asks for `Sizes` after its saves.
    WantSizes,
    Status,
    /// Gets `Status`, any number of `Changes`, and `Done`.
    StatusAndChanges,
    Save,
    /// Writes a new archive. After a first `Done` the client sends the descriptors, and a second ends it.
    Export(ExportRequest),
    /// Saves, or announces a discard. If that goes well, the client unmounts.
    PrepareUnmount {
        discard: bool,
        /// Whether the daemon is to exit even if another namespace has a copy of the mount.
        #[serde(default)]
        end: bool,
    },
    Unmounted,
}

/// What `--save --to` asks for.
///
/// Its descriptors are the empty draft, that file's directory, and with [`EncryptionChoice::New`] a pipe
/// with the password, which so passes through no buffer that is not wiped.
#[derive(Serialize, Deserialize)]
pub struct ExportRequest {
    /// The new file. The daemon only names it, and never opens it.
    #[serde(with = "path_bytes")]
    pub path: PathBuf,
    /// The draft's name in the directory, if it has one.
    pub draft_name: Option<String>,
    /// The kind of archive, as `format=` names it.
    pub format: String,
    /// The `m...` options, as typed.
    pub method: Vec<String>,
    pub charset: Option<String>,
    pub recompress: bool,
    pub skip_damaged: bool,
    pub encryption: EncryptionChoice,
}

/// Whether an export is encrypted, and with which password.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum EncryptionChoice {
    /// With the mount's password if its files are confidential, and otherwise not.
    AsSource,
    Off,
    /// With the mount's password.
    Same,
    /// With one that the client sends.
    New,
}

/// What a daemon sends. An action gets any number of `Progress` and `Notice`, and then `Done` or `Status`.
#[derive(Serialize, Deserialize)]
pub enum Response {
    Description(Description),
    Welcome,
    Progress(ProgressReport),
    /// A warning for the user.
    Notice(String),
    Status(Box<Status>),
    /// Some of the changed paths. With none, it only says that the daemon is still looking.
    Changes(Vec<ChangedPath>),
    /// The action has written an archive.
    Sizes(Sizes),
    /// The process exits after the next `Done`.
    Exiting,
    Done(Result<()>),
}

/// The size of the mounted archive before a save, and that of the archive which the save has written.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Sizes {
    pub before: u64,
    pub after: u64,
}

/// A path at which the mount differs from its archive.
#[derive(Serialize, Deserialize)]
pub struct ChangedPath {
    pub kind: ChangeKind,
    pub path: Vec<u8>,
    /// The path in the archive, if it is renamed.
    pub from: Option<Vec<u8>>,
}

/// What has happened to a [`ChangedPath`].
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum ChangeKind {
    Added,
    Changed,
    Removed,
    Renamed,
}

/// Who a daemon is.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Description {
    #[serde(with = "path_bytes")]
    pub archive: PathBuf,
    /// The device and inode number of the archive's directory.
    pub directory: (u64, u64),
    /// For a merged mount, the [`path_hash`] of each archive. Their paths might take megabytes.
    #[serde(default)]
    pub merged: Vec<u64>,
    /// Where it was mounted at first.
    #[serde(with = "path_bytes")]
    pub point: PathBuf,
    pub device: String,
    pub read_only: bool,
    /// Whether the kernel still has a use for it. If not, `device` may be another mount's.
    pub is_connected: bool,
    /// Whether it has a mount in its own mount namespace.
    pub is_mounted: bool,
    /// Whether its files are those of an encrypted archive, at any depth.
    pub is_confidential: bool,
    /// Whether it has been given a password.
    #[serde(default)]
    pub has_password: bool,
    /// Its [`REVISION`].
    #[serde(default)]
    pub revision: u32,
}

impl Description {
    /// What the mount table tells of a living daemon. Its files may be confidential.
    pub fn of(mount: &MountEntry) -> Self {
        Self {
            archive: mount.archive.clone(),
            directory: (0, 0),
            merged: Vec::new(),
            point: mount.point.clone(),
            device: mount.device.clone(),
            read_only: mount.read_only,
            is_connected: true,
            is_mounted: true,
            is_confidential: true,
            has_password: false,
            revision: 0,
        }
    }
}

/// Paths as arrays of bytes, since they need not be UTF-8.
mod path_bytes {
    use std::ffi::OsString;
    use std::path::{Path, PathBuf};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(path: &Path, out: S) -> Result<S::Ok, S::Error> {
        path.as_os_str().serialize(out)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<PathBuf, D::Error> {
        OsString::deserialize(input).map(PathBuf::from)
    }
}

/// What stands for an archive's path in the name of a socket, and in a [`Description`].
pub fn path_hash(archive: &Path) -> u64 {
    let digest = Sha256::digest(archive.as_os_str().as_bytes());
    u64::from_be_bytes(std::array::from_fn(|at| digest[at]))
}

/// How the names of the sockets of `archive`'s daemons begin.
fn prefix(archive: &Path) -> String {
    format!("packfs/{:016x}/", path_hash(archive))
}

/// Makes the control socket for the mount of `archive` with this device number.
pub fn listen(archive: &Path, device: &str) -> Result<UnixListener> {
    let name = format!("{}{device}/{}", prefix(archive), hex(&random::<8>()?));
    Ok(UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?)
}

/// A socket with the name of a daemon's. Anybody may have made it.
#[derive(Clone)]
pub struct Socket {
    name: String,
    pub device: Option<String>,
}

/// The sockets of all daemons in this network namespace.
pub fn sockets() -> Vec<Socket> {
    let table = std::fs::read("/proc/net/unix").unwrap_or_default();
    let table = String::from_utf8_lossy(&table);
    let names: std::collections::BTreeSet<&str> =
        table.lines().filter_map(|line| Some(line.rsplit_once(" @")?.1)).collect();
    let parse = |name: &str| match name.split('/').collect::<Vec<_>>()[..] {
        ["packfs", _, _] => Some(Socket { name: name.into(), device: None }),
        ["packfs", _, device, _] => Some(Socket { name: name.into(), device: Some(device.into()) }),
        _ => None,
    };
    names.into_iter().filter_map(parse).collect()
}

impl Socket {
    pub fn is_for(&self, archive: &Path) -> bool {
        self.name.starts_with(&prefix(archive))
    }

    /// Whether its name fits `mount`. Only its daemon can tell for sure.
    pub fn may_serve(&self, mount: &MountEntry) -> bool {
        self.device.as_ref().map_or_else(|| self.is_for(&mount.archive), |device| *device == mount.device)
    }

    /// Connects, without blocking even if a stopped daemon's backlog is full.
    pub fn connect(&self) -> Option<Channel> {
        let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
        let stream =
            UnixStream::from(socket::socket(AddressFamily::Unix, SockType::Stream, flags, None).ok()?);
        socket::connect(stream.as_raw_fd(), &UnixAddr::new_abstract(self.name.as_bytes()).ok()?).ok()?;
        stream.set_nonblocking(false).ok()?;
        Some(Channel::new(stream))
    }
}

/// One end of a connection.
pub struct Channel {
    reader: BufReader<UnixStream>,
    /// What has arrived of the next message.
    line: Vec<u8>,
}

/// What waiting for a message has brought.
pub enum Received<T> {
    Message(T),
    /// No whole message has arrived in time.
    Nothing,
    /// The other end has gone, or has said something that this version does not know.
    End,
}

impl Channel {
    pub fn new(stream: UnixStream) -> Self {
        Self { reader: BufReader::new(stream), line: Vec::new() }
    }

    fn stream(&self) -> &UnixStream {
        self.reader.get_ref()
    }

    /// Whether the other end runs as `owner` or as root.
    pub fn is_trusted_by(&self, owner: u32) -> bool {
        getsockopt(self.stream(), PeerCredentials).is_ok_and(|peer| [owner, 0].contains(&peer.uid()))
    }

    /// The other end's process. `None` if it is in a PID namespace that cannot be seen from here.
    pub fn peer_pid(&self) -> Option<i32> {
        getsockopt(self.stream(), PeerCredentials).ok().map(|peer| peer.pid()).filter(|pid| *pid > 0)
    }

    /// Whether a message, or the end of the connection, arrives within `timeout`.
    pub fn has_input(&self, timeout: Duration) -> bool {
        let timeout = PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX);
        let mut socket = [PollFd::new(self.stream().as_fd(), PollFlags::POLLIN)];
        !self.reader.buffer().is_empty() || poll(&mut socket, timeout).is_ok_and(|ready| ready > 0)
    }

    pub fn send(&self, message: &impl Serialize) -> Result<()> {
        let mut line = serde_json::to_vec(message).map_err(|error| Error::damaged(error.to_string()))?;
        line.push(b'\n');
        Ok(self.stream().write_all(&line)?)
    }

    /// Passes descriptors with `SCM_RIGHTS`. The other end must have read every message so far, or its
    /// buffer would swallow the byte that carries them.
    pub fn send_descriptors(&self, descriptors: &[BorrowedFd<'_>]) -> Result<()> {
        let raw: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
        let (byte, rights) = ([IoSlice::new(b"\n")], [ControlMessage::ScmRights(&raw)]);
        sendmsg::<()>(self.stream().as_raw_fd(), &byte, &rights, MsgFlags::MSG_NOSIGNAL, None)?;
        Ok(())
    }

    /// Takes what [`Self::send_descriptors`] has passed.
    pub fn receive_descriptors(&self) -> Result<Vec<OwnedFd>> {
        let (mut byte, mut space) = ([0], nix::cmsg_space!([RawFd; MAX_DESCRIPTORS]));
        let (socket, mut descriptors) = (self.stream().as_raw_fd(), Vec::new());
        loop {
            let mut buffers = [IoSliceMut::new(&mut byte)];
            let message =
                match recvmsg::<()>(socket, &mut buffers, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC) {
                    Err(Errno::EINTR) => continue,
                    message => message?,
                };
            // The list is cut short if the process has no room for them.
            for control in message.cmsgs().map_err(|_| Errno::EMFILE)? {
                if let ControlMessageOwned::ScmRights(raw) = control {
                    // SAFETY: the kernel has just made these descriptors, and nothing else knows of them.
                    descriptors.extend(raw.into_iter().map(|raw| unsafe { OwnedFd::from_raw_fd(raw) }));
                }
            }
            return Ok(descriptors);
        }
    }

    /// Waits for a message. `None` stands for [`Received::End`].
    pub fn receive<T: DeserializeOwned>(&mut self) -> Option<T> {
        match self.receive_within(None) {
            Received::Message(message) => Some(message),
            Received::Nothing | Received::End => None,
        }
    }

    /// Reads a message, unless the other end is silent for `timeout`, even in the middle of it.
    pub fn receive_within<T: DeserializeOwned>(&mut self, timeout: Option<Duration>) -> Received<T> {
        if self.stream().set_read_timeout(timeout).is_err() {
            return Received::End;
        }
        let room = MAX_LINE - self.line.len() as u64;
        match self.reader.by_ref().take(room).read_until(b'\n', &mut self.line) {
            Ok(_) => {
                let line = std::mem::take(&mut self.line);
                serde_json::from_slice(&line).map_or(Received::End, Received::Message)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Received::Nothing,
            Err(_) => Received::End,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_a_message_neither_blocks_nor_gets_lost() {
        let (ours, mut theirs) = UnixStream::pair().unwrap();
        let mut channel = Channel::new(ours);
        let mut receive = || channel.receive_within::<Vec<u8>>(Some(Duration::from_millis(1)));
        theirs.write_all(b"[1,").unwrap();
        assert!(matches!(receive(), Received::Nothing));
        theirs.write_all(b"2]\n[3").unwrap();
        assert!(matches!(receive(), Received::Message(numbers) if numbers == [1, 2]));
        theirs.shutdown(std::net::Shutdown::Both).unwrap();
        assert!(matches!(receive(), Received::End));
    }
}
