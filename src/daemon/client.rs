//! What `-u`, `--save` and `--status` do: the other end of the control socket.
//!
//! A daemon may be stopped, or stuck on a disk, so no answer is waited for blindly; see [`Patience`].

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::destination::Destination;
use super::mounts::{self, MountEntry};
use super::process::Process;
use super::protocol::{self, ChangedPath, Channel, Description, ExportRequest, Request, Response};
use super::protocol::{Sizes, Socket};
use super::status::Status;
use crate::base::error::{Cause, Error, Result};
use crate::base::progress::ProgressReport;
use crate::base::secret::Password;
use crate::base::text::shown;
use crate::fuse::Unmount;

/// How long a daemon has for a greeting, which needs no lock and no disk.
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
/// How long an impatient client lets a request go without progress.
const STALL_TIMEOUT: Duration = Duration::from_secs(4);
/// How often a waiting client looks whether the daemon has been stopped.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const EXIT_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a client waits for a daemon that says nothing. It never waits for a stopped one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// A few seconds: for `--status`, `umount -l` and `umount -f`.
    Brief,
    Unlimited,
}

/// A connection to one daemon, good for one action.
pub struct Client {
    pub daemon: Description,
    channel: Channel,
    process: Process,
    patience: Patience,
    /// What the daemon has had to say so far, so that nothing is said twice.
    notices: Vec<String>,
    /// What the action has written so far.
    sizes: Option<Sizes>,
}

impl Client {
    /// Connects to the daemon of `mount`. `None` if that is dead.
    pub fn connect(mount: &MountEntry, patience: Patience) -> Result<Option<Self>> {
        let user = nix::unistd::geteuid();
        if !user.is_root() && user.as_raw() != mount.owner {
            return Err(Error::os(libc::EPERM)
                .about(shown(&mount.point))
                .advise("it is another user's mount"));
        }
        // Once a mount is gone, the kernel gives its device number to the next, so several may claim it.
        let mut unanswered = None;
        for socket in protocol::sockets().iter().filter(|socket| socket.may_serve(mount)) {
            match Self::greet(socket, Some(mount), patience) {
                Ok(Some(client)) if client.daemon.is_connected => return Ok(Some(client)),
                Ok(_) => {}
                Err(error) => unanswered = Some(error.about(shown(&mount.point))),
            }
        }
        if let Some(error) = unanswered {
            return Err(error);
        }
        // Root may not look into another user's mount, so there it cannot tell.
        match if user.as_raw() == mount.owner { is_served(&mount.point) } else { Some(false) } {
            Some(false) => Ok(None),
            Some(true) => {
                let problem = Error::os(libc::ECONNREFUSED)
                    .about(format_args!("the daemon of {}", shown(&mount.point)));
                Err(problem.advise("run this in its network namespace, or use fusermount3 -u"))
            }
            None => Err(no_answer("does not answer").about(shown(&mount.point))),
        }
    }

    /// Connects to a daemon that runs as the owner of `mount` (without one, as the caller) or as root.
    pub(super) fn greet(
        socket: &Socket,
        mount: Option<&MountEntry>,
        patience: Patience,
    ) -> Result<Option<Self>> {
        let owner = mount.map_or(nix::unistd::geteuid().as_raw(), |mount| mount.owner);
        let Some(channel) = socket.connect().filter(|channel| channel.is_trusted_by(owner)) else {
            return Ok(None);
        };
        // The first release knows only `Hello`, and its daemons may outlive an upgrade.
        let (request, daemon) = match (&socket.device, mount) {
            (Some(_), _) => (Request::Describe, Description::default()),
            (None, Some(mount)) => (Request::Hello { device: mount.device.clone() }, Description::of(mount)),
            (None, None) => return Ok(None),
        };
        let process = Process::new(channel.peer_pid());
        let mut client = Self { daemon, channel, process, patience, notices: Vec::new(), sizes: None };
        if client.channel.send(&request).is_err() {
            return Ok(None);
        }
        match client.receive(Instant::now() + GREETING_TIMEOUT)? {
            Some(Response::Welcome) => {}
            Some(Response::Description(daemon)) => client.daemon = daemon,
            _ => return Ok(None),
        }
        Ok(Some(client))
    }

    pub(super) fn with_patience(self, patience: Patience) -> Self {
        Self { patience, ..self }
    }

    pub fn status(mut self) -> Result<Status> {
        self.ask_status(&Request::Status)
    }

    /// The status, with the changed paths or the reason why they cannot be listed.
    pub fn status_and_changes(mut self) -> Result<(Status, Result<Vec<ChangedPath>>)> {
        if self.daemon.revision == 0 {
            return Ok((self.status()?, Err(too_old())));
        }
        Ok((self.ask_status(&Request::StatusAndChanges)?, self.receive_changes()))
    }

    fn receive_changes(&mut self) -> Result<Vec<ChangedPath>> {
        let mut changes = Vec::new();
        loop {
            match self.receive(Instant::now() + STALL_TIMEOUT)? {
                Some(Response::Changes(batch)) => changes.extend(batch),
                Some(Response::Done(result)) => return result.map(|()| changes),
                _ => return Err(self.died()),
            }
        }
    }

    fn ask_status(&mut self, request: &Request) -> Result<Status> {
        self.channel.send(request)?;
        match self.receive(Instant::now() + STALL_TIMEOUT)? {
            Some(Response::Status(status)) => Ok(*status),
            _ => Err(self.died()),
        }
    }

    /// Saves. `mount` is where the daemon's files show, if they do here.
    ///
    /// Returns the archive's sizes, if it has been written and the daemon tells them.
    pub fn save(
        mut self,
        mount: Option<&MountEntry>,
        show: &mut dyn FnMut(ProgressReport),
    ) -> Result<Option<Sizes>> {
        flush_mapped_pages(mount);
        self.ask_for_sizes()?;
        self.request(&Request::Save, show)?;
        Ok(self.sizes)
    }

    /// Fails if the daemon is of a release that has no `--to`.
    pub fn check_can_export(&self) -> Result<()> {
        if self.daemon.revision == 0 { Err(too_old().about(shown(&self.daemon.point))) } else { Ok(()) }
    }

    /// Has the daemon write and verify the draft of `destination`. `password` is the new one, if `request`
    /// announces one.
    pub fn export(
        mut self,
        mount: Option<&MountEntry>,
        mut request: ExportRequest,
        destination: &Destination,
        password: Option<Password>,
        show: &mut dyn FnMut(ProgressReport),
    ) -> Result<Sizes> {
        flush_mapped_pages(mount);
        request.path = std::path::absolute(destination.path())?;
        request.draft_name = destination.draft_name().map(|name| name.to_string_lossy().into());
        let mut pipe = None;
        if let Some(password) = password {
            // The smallest pipe has room for the longest password.
            let (reader, mut writer) = std::io::pipe()?;
            writer.write_all(password.bytes())?;
            pipe = Some(reader);
        }
        let mut descriptors = vec![destination.draft().as_fd(), destination.dir().as_fd()];
        descriptors.extend(pipe.as_ref().map(AsFd::as_fd));
        self.request(&Request::Export(request), show)?;
        self.channel.send_descriptors(&descriptors).map_err(|_| self.died())?;
        self.follow(show)?;
        self.sizes.ok_or_else(|| self.died())
    }

    fn ask_for_sizes(&self) -> Result<()> {
        if self.daemon.revision == 0 {
            return Ok(());
        }
        self.channel.send(&Request::WantSizes).map_err(|_| self.died())
    }

    /// Saves or discards, unmounts `mount` if there is one, and waits until the daemon has exited.
    ///
    /// The daemon lives on if the unmount is lazy and the files are in use, or if they show elsewhere too.
    /// The result is that of [`Self::save`].
    pub fn unmount(
        mut self,
        mount: Option<&MountEntry>,
        discard: bool,
        how: Unmount,
        show: &mut dyn FnMut(ProgressReport),
    ) -> Result<Option<Sizes>> {
        if !discard {
            self.ask_for_sizes()?;
        }
        let prepared = self.request(&Request::PrepareUnmount { discard, end: how != Unmount::Detach }, show);
        prepared.map_err(|error| match mount {
            Some(_) if is_unanswered(&error) => error,
            Some(mount) => {
                error.advise(format_args!("{} stays mounted with every edit", shown(&mount.point)))
            }
            None => error.advise("its daemon stays, with every edit"),
        })?;
        if let Some(mount) = mount {
            mounts::unmount(mount, how)?;
        }
        self.request(&Request::Unmounted, show)?;
        Ok(self.sizes)
    }

    /// Sends a request, and shows its progress until it is done.
    fn request(&mut self, request: &Request, show: &mut dyn FnMut(ProgressReport)) -> Result<()> {
        self.channel.send(request).map_err(|_| self.died())?;
        self.follow(show)
    }

    /// Shows the progress of what the daemon has been asked for, until it is done.
    fn follow(&mut self, show: &mut dyn FnMut(ProgressReport)) -> Result<()> {
        let (mut deadline, mut reached, mut is_exiting) = (Instant::now() + STALL_TIMEOUT, None, false);
        loop {
            match self.receive(deadline)? {
                Some(Response::Progress(reading)) => {
                    if reached.replace(reading.done) != Some(reading.done) {
                        deadline = Instant::now() + STALL_TIMEOUT;
                    }
                    show(reading);
                }
                Some(Response::Notice(notice)) if self.notices.contains(&notice) => {}
                Some(Response::Notice(notice)) => {
                    log::warn!("{notice}");
                    self.notices.push(notice);
                }
                Some(Response::Sizes(sizes)) => self.sizes = Some(sizes),
                Some(Response::Exiting) => is_exiting = true,
                Some(Response::Done(result)) => {
                    if is_exiting {
                        self.wait_for_exit();
                    }
                    return result;
                }
                _ => return Err(self.died()),
            }
        }
    }

    /// The next response, or `None` if the daemon has gone. Only an impatient client keeps to `deadline`.
    fn receive(&mut self, deadline: Instant) -> Result<Option<Response>> {
        loop {
            if self.patience == Patience::Brief && Instant::now() >= deadline {
                return Err(no_answer(&format!("({}) does not answer", self.process)));
            }
            if self.channel.has_input(POLL_INTERVAL) {
                return Ok(self.channel.receive());
            }
            if self.process.is_stopped() {
                return Err(no_answer(&format!("({}) is stopped; resume it with kill -CONT", self.process)));
            }
        }
    }

    /// Waits for the daemon's process to exit, as only then is it sure to hold no file on the archive's disk.
    fn wait_for_exit(&mut self) {
        let timeout = if self.patience == Patience::Brief { STALL_TIMEOUT } else { EXIT_TIMEOUT };
        if !self.process.wait(timeout) {
            // From another PID namespace there is only its socket, which closes just before its other files do.
            self.channel.has_input(timeout);
            std::thread::sleep(POLL_INTERVAL / 5);
        }
    }

    fn died(&self) -> Error {
        dead(&self.daemon)
    }
}

/// Has the kernel hand the daemon what programs have written through `mmap`.
fn flush_mapped_pages(mount: Option<&MountEntry>) {
    if let Some(mount) = mount {
        let _ = File::open(&mount.point).map(nix::unistd::syncfs);
    }
}

/// The error for a request that the daemon does not know.
fn too_old() -> Error {
    Error::usage("an older packfs serves this mount").advise("unmount it, and mount it again")
}

/// Whether a daemon answers the requests of the mount at `point`. `None` if it takes too long to tell.
fn is_served(point: &Path) -> Option<bool> {
    let (point, (sender, answer)) = (point.to_owned(), mpsc::channel());
    std::thread::Builder::new()
        .spawn(move || sender.send(nix::sys::statvfs::statvfs(&point).is_ok()))
        .ok()?;
    answer.recv_timeout(2 * POLL_INTERVAL).ok()
}

fn no_answer(what: &str) -> Error {
    Error::new(Cause::Os(libc::ETIMEDOUT), format!("its daemon {what}"))
}

/// Whether `error` says that a daemon is stopped or stuck.
pub fn is_unanswered(error: &Error) -> bool {
    error.cause == Cause::Os(libc::ETIMEDOUT)
}

/// The error for a mount whose daemon is gone.
pub fn dead(daemon: &Description) -> Error {
    let advice = if daemon.read_only {
        "unmount it, and mount it again".into()
    } else {
        format!("mount {} again to get any unsaved edits from its journal", shown(&daemon.archive))
    };
    Error::new(Cause::Unsaved, "its daemon has died").about(shown(&daemon.point)).advise(advice)
}
