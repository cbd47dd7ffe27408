//! The only code that knows FUSE. It mounts, and turns requests into calls of [`crate::namespace`].
//!
//! A few request threads read `/dev/fuse` ([`requests`]) and answer at once ([`handler`]). Only a request
//! that must wait for a decoder, or for an archive to be opened, moves to a thread pool, so that it holds
//! up no other. For programs that go through many small files, [`push`] saves requests and [`busy_poll`]
//! saves wake-ups.
//!
//! No thread may wait in the kernel for a page that a request has locked. SIGKILL cannot end that wait, and
//! it ends the threads that would answer the request. The waiting thread then keeps `/dev/fuse` open, so the
//! request is never failed either. These are the calls that lock pages or inodes:
//!
//! | Call | Rule |
//! | --- | --- |
//! | `FUSE_NOTIFY_STORE` | Only for a file that has never been open; see [`push`] |
//! | `FUSE_NOTIFY_INVAL_INODE` | Only with a negative offset, which leaves the pages alone |
//! | `FUSE_NOTIFY_INVAL_ENTRY`, `FUSE_NOTIFY_DELETE` | Never: a lookup holds its directory's lock |
//!
//! That rules out `FOPEN_DIRECT_IO`. `mmap` and `sendfile` can fill the page cache of a direct file while
//! a write is on its way, and only the daemon could drop those stale pages.

mod busy_poll;
mod convert;
mod handler;
mod mount;
mod open_files;
mod push;
mod requests;

use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{Config, Session, SessionACL};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

pub use mount::{Access, FLAGS, MountOptions, Unmount, unmount};

use crate::base::error::Result;
use crate::base::memory::{map_large_allocations, threads_to_serve};
use crate::namespace::Namespace;

/// How many threads take requests. Reads that must decode go to a pool of their own, so these only wait
/// for the journal's disk.
const REQUEST_THREADS: usize = 4;

/// How long to wait for the `FUSE_RELEASE` of files that may have just been closed.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);

/// What fuser allocates for each request thread. It aborts if it cannot.
const REQUEST_BUFFER_SIZE: u64 = (16 << 20) + 4096;

/// A mount that the kernel has made, and that nobody answers yet.
pub struct Mounted {
    device: OwnedFd,
    access: Access,
    kernel_checks_modes: bool,
    threads: usize,
}

/// Tells whether the kernel still has a use for a mount.
pub struct Connection {
    device: OwnedFd,
    open_files: Arc<open_files::OpenFiles>,
}

impl Mounted {
    /// Mounts at `mount_point`, with `source` as the name in the mount table. Requests wait until
    /// [`Self::serve`].
    pub fn new(source: &Path, mount_point: &Path, options: &MountOptions) -> Result<Self> {
        let threads = threads_to_serve(REQUEST_THREADS, REQUEST_BUFFER_SIZE)?;
        let device = mount::mount(source, mount_point, options)?;
        Ok(Self {
            device,
            access: options.access,
            kernel_checks_modes: options.kernel_checks_modes(),
            threads,
        })
    }

    /// Answers requests on threads of its own, and calls `ended` after the last one.
    pub fn serve(
        self,
        namespace: Arc<Namespace>,
        ended: impl FnOnce() + Send + 'static,
    ) -> Result<Connection> {
        map_large_allocations();
        let acl = match self.access {
            Access::Owner => SessionACL::Owner,
            Access::Root => SessionACL::RootAndOwner,
            Access::Everyone => SessionACL::All,
        };
        let mut config = Config::default();
        config.acl = acl;
        config.n_threads = Some(self.threads);
        let notifier = Arc::new(OnceLock::new());
        let poller = busy_poll::BusyPoller::new(self.device.try_clone()?);
        let handler = handler::Handler::new(namespace, self.kernel_checks_modes, notifier.clone())
            .filtering_users(self.access == Access::Root);
        let connection = Connection { device: self.device.try_clone()?, open_files: handler.open_files() };
        let requests = requests::Requests::new(handler, poller);
        let session = Session::from_fd(requests, self.device, acl, config)?;
        let _ = notifier.set(session.notifier());
        std::thread::Builder::new().name("session".into()).spawn(move || {
            if let Err(error) = session.run() {
                log::error!("the FUSE session failed: {error}");
            }
            ended();
        })?;
        Ok(connection)
    }
}

impl Connection {
    /// Whether a program has a file open for writing. The kernel reports a close a moment after it.
    pub fn has_writers(&self) -> bool {
        !self.open_files.wait_until_none(RELEASE_TIMEOUT) && self.is_alive()
    }

    /// Whether the kernel still holds the FUSE connection.
    ///
    /// It does after an unmount if the mount was busy and detached, or is bound elsewhere too.
    pub fn is_alive(&self) -> bool {
        let mut device = [PollFd::new(self.device.as_fd(), PollFlags::empty())];
        poll(&mut device, PollTimeout::ZERO).is_ok_and(|failed| failed == 0)
    }
}
