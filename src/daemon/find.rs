//! Finds daemons by their archive, and those that are *detached*.
//!
//! A detached daemon has no mount in the caller's mount table. It lives on because its files are
//! still open after a lazy unmount, because a sandbox has a copy of the mount, or for its last save.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::client::{Client, Patience};
use super::mounts::{MountEntry, device_name, packfs_mounts};
use super::protocol;
use crate::base::error::{Error, Result};
use crate::open;

/// One mount or detached daemon: what a command can act on.
pub enum Instance {
    Mounted(MountEntry),
    Detached(Box<Client>),
}

impl Instance {
    pub fn is_read_only(&self) -> bool {
        match self {
            Self::Mounted(mount) => mount.read_only,
            Self::Detached(client) => client.daemon.read_only,
        }
    }
}

/// The mount that a client's daemon serves, if the caller has one.
fn mount_served_by<'a>(client: &Client, mounts: &'a [MountEntry]) -> Option<&'a MountEntry> {
    mounts.iter().rfind(|mount| client.daemon.is_connected && mount.device == client.daemon.device)
}

/// The mounts of `archive`, newest first, and the caller's detached daemons that serve it.
///
/// It may be a mounted folder too, or one of the archives of a merged mount.
pub fn instances_of(archive: &Path, patience: Patience) -> Result<Vec<Instance>> {
    let (path, mounts) = (open::resolve_loosely(archive)?, packfs_mounts());
    let named: Vec<_> = mounts.iter().rev().filter(|mount| mount.archive == path).cloned().collect();
    // In another mount namespace, the same path may be another file.
    let directory =
        path.parent().and_then(|directory| directory.metadata().ok()).map(|stat| (stat.dev(), stat.ino()));
    let is_its_daemon = |socket: protocol::Socket| {
        // A daemon whose directory has been renamed has its socket under the old path.
        if !socket.is_for(&path) {
            let client = Client::greet(&socket, None, Patience::Brief).ok().flatten();
            return Ok(client.filter(|Client { daemon, .. }| {
                (Some(daemon.directory) == directory && daemon.archive.file_name() == path.file_name())
                    || daemon.merged.contains(&protocol::path_hash(&path))
            }));
        }
        match Client::greet(&socket, None, patience) {
            Err(_) if named.iter().any(|mount| socket.may_serve(mount)) => Ok(None),
            client => Ok::<_, Error>(
                client?.filter(|client| directory.is_none_or(|id| id == client.daemon.directory)),
            ),
        }
    };
    let mut others = Vec::new();
    for client in side_by_side(protocol::sockets(), is_its_daemon) {
        let Some(client) = client? else { continue };
        match mount_served_by(&client, &mounts) {
            Some(mount) if named.contains(mount) => {}
            // The table has `fsname=`, or the archive's old path.
            Some(mount) => others.push(Instance::Mounted(mount.clone())),
            None => others.push(Instance::Detached(Box::new(client.with_patience(patience)))),
        }
    }
    Ok(named.into_iter().map(Instance::Mounted).chain(others).collect())
}

/// A mount of this archive or folder alone, that is the caller's and alive.
pub fn mount_of(archive: &Path) -> Option<MountEntry> {
    let is_its_own = |mount: &MountEntry| matches!(Client::connect(mount, Patience::Brief), Ok(Some(client)) if client.daemon.merged.is_empty());
    instances_of(archive, Patience::Brief).ok()?.into_iter().find_map(|instance| match instance {
        Instance::Mounted(mount) if is_its_own(&mount) => Some(mount),
        _ => None,
    })
}

/// The archive of a writable mount that lies in the files of `outer`, if there is one.
pub fn mounted_inside(outer: &Client) -> Option<PathBuf> {
    let greet = |socket: protocol::Socket| Client::greet(&socket, None, Patience::Brief).ok().flatten();
    let daemons = side_by_side(protocol::sockets(), greet).into_iter().flatten().map(|client| client.daemon);
    let mut inner =
        daemons.filter(|daemon| !daemon.read_only && device_name(daemon.directory.0) == outer.daemon.device);
    inner.next().filter(|_| outer.daemon.is_connected).map(|daemon| daemon.archive)
}

/// All of the caller's detached daemons, each as a client or as the reason why it cannot be asked.
pub fn detached_daemons() -> Vec<Result<Client>> {
    let (mounts, mut sockets) = (packfs_mounts(), protocol::sockets());
    // A socket with a mount's device number and archive is that mount's, or that of a daemon about to exit.
    sockets.retain(|socket| {
        !mounts.iter().any(|mount| socket.may_serve(mount) && socket.is_for(&mount.archive))
    });
    let greet = |socket: protocol::Socket| match Client::greet(&socket, None, Patience::Brief) {
        Ok(client) => client.filter(|client| mount_served_by(client, &mounts).is_none()).map(Ok),
        Err(_) if mounts.iter().any(|mount| socket.may_serve(mount)) => None,
        Err(error) => Some(Err(error)),
    };
    side_by_side(sockets, greet).into_iter().flatten().collect()
}

/// Runs `ask` for all `daemons` at once, so that the timeouts of stuck ones do not add up.
pub fn side_by_side<D: Send, T: Send>(daemons: Vec<D>, ask: impl Fn(D) -> T + Sync) -> Vec<T> {
    let ask = &ask;
    std::thread::scope(|scope| {
        let threads: Vec<_> = daemons.into_iter().map(|daemon| scope.spawn(move || ask(daemon))).collect();
        threads.into_iter().filter_map(|thread| thread.join().ok()).collect()
    })
}
