//! What `-u`, `--save` and `--status` do: the other end of the control socket.
//!
//! A daemon may be stopped, frozen, stuck on a disk, or dead with its socket still open. So no answer is
//! waited for blindly; see [`Patience`].

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use super::destination::Destination;
use super::mounts::{self, MountEntry};
use super::probe::{Reaction, probe};
use super::process::Process;
use super::protocol::{self, ChangedPath, Channel, Description, ExportRequest, Request, Response};
use super::protocol::{Received, Sizes, Socket};
use super::status::Status;
use super::unresponsive;
use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::ProgressReport;
use crate::base::secret::Password;
use crate::base::text::shown;
use crate::fuse::Unmount;

/// How long a daemon has for a greeting, which needs no lock and no disk.
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a request may go without progress before the client gives up, or checks on the daemon.
const STALL_TIMEOUT: Duration = Duration::from_secs(4);
/// How much longer than either a daemon gets if it is waiting for a processor, or using one.
const BUSY_GRACE: Duration = Duration::from_secs(20);
/// How often a waiting client looks whether the daemon has been stopped or has died.
const POLL_INTERVAL: Duration = Duration::from_millis(500);
const EXIT_TIMEOUT: Duration = Duration::from_secs(30);

/// How long a client waits for a request that makes no progress. It never waits for a daemon that is
/// stopped or dead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// A few seconds: for greetings, `--status`, `umount -l` and `umount -f`.
    Brief,
    /// For as long as the daemon answers greetings. A sync to a slow disk shows no progress for minutes.
    Unlimited,
}

/// A connection to one daemon, good for one action.
pub struct Client {
    pub daemon: Description,
    socket: Socket,
    channel: Channel,
    process: Process,
    patience: Patience,
    /// When the daemon's latest message came.
    last_heard: Instant,
    /// The earliest time for the next [`Self::check_on_daemon`].
    next_check: Instant,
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
                Err(error) => unanswered = Some((socket.is_for(&mount.archive), error)),
            }
        }
        // Root may not look into another user's mount, so there it cannot tell.
        let can_probe = user.as_raw() == mount.owner;
        let problem = match unanswered {
            // A silent daemon of another archive may be that of an earlier mount.
            Some((false, _)) if can_probe && probe(&mount.point)? == Reaction::Fails => return Ok(None),
            Some((_, error)) => error,
            None if !can_probe => return Ok(None),
            None => match probe(&mount.point)? {
                Reaction::Fails => return Ok(None),
                Reaction::Hangs if unresponsive::has_dead_daemon(mount) => return Ok(None),
                Reaction::Hangs => no_answer("does not answer"),
                Reaction::Answers => return Err(out_of_reach(mount)),
            },
        };
        Err(problem.about(shown(&mount.point)))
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
        let mut client = Self {
            daemon,
            socket: socket.clone(),
            channel,
            process,
            patience: Patience::Brief,
            last_heard: Instant::now(),
            next_check: Instant::now(),
            notices: Vec::new(),
            sizes: None,
        };
        if client.channel.send(&request).is_err() {
            return Ok(None);
        }
        match client.receive(Instant::now() + GREETING_TIMEOUT)? {
            Some(Response::Welcome) => {}
            Some(Response::Description(daemon)) => client.daemon = daemon,
            _ => return Ok(None),
        }
        Ok(Some(client.with_patience(patience)))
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
            Some(mount) if is_unanswered(&error) => error.about(shown(&mount.point)),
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
                    // A save that is stuck goes on reporting the same progress.
                    self.check_deadline(deadline)?;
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

    /// The next response, or `None` if the daemon has gone. See [`Self::check_deadline`] for `deadline`.
    fn receive(&mut self, deadline: Instant) -> Result<Option<Response>> {
        loop {
            // What a daemon has said before it died still counts, so this is found out first.
            let was_dead = self.process.is_dead();
            match self.channel.receive_within(Some(POLL_INTERVAL)) {
                Received::Message(response) => {
                    self.last_heard = Instant::now();
                    return Ok(Some(response));
                }
                Received::End => return Ok(None),
                Received::Nothing if was_dead => return Ok(None),
                Received::Nothing if self.process.is_stopped() => {
                    return Err(no_answer(&format!(
                        "({}) is stopped; resume it with kill -CONT",
                        self.process
                    )));
                }
                Received::Nothing => self.check_deadline(deadline)?,
            }
        }
    }

    /// Fails if `deadline` has passed, and the daemon is not worth waiting for any longer.
    fn check_deadline(&mut self, deadline: Instant) -> Result<()> {
        let now = Instant::now();
        if now < deadline {
            return Ok(());
        }
        if self.patience == Patience::Brief {
            let is_busy = now < deadline + BUSY_GRACE && self.process.is_runnable();
            // A daemon that has only just gone to sleep may have answered first.
            if !is_busy && !self.channel.has_input(Duration::ZERO) {
                return Err(no_answer(&format!("({}) does not answer", self.process)));
            }
        } else if now >= self.next_check {
            self.check_on_daemon()?;
            self.next_check = Instant::now() + STALL_TIMEOUT;
        }
        Ok(())
    }

    /// Fails if a silent daemon answers no greeting either, or if its archive lies in a packfs mount that does not answer.
    fn check_on_daemon(&self) -> Result<()> {
        let mounts = mounts::packfs_mounts();
        let at = |device: &str| mounts.iter().rfind(|mount| mount.device == device);
        if self.last_heard.elapsed() >= POLL_INTERVAL {
            Self::greet(&self.socket, at(&self.daemon.device), Patience::Brief)?;
        }
        let Some(outer) = at(&mounts::device_name(self.daemon.directory.0)) else { return Ok(()) };
        unresponsive::check_answers(outer).about("its daemon waits for the mount that holds its archive")
    }

    /// Waits for the daemon's process to exit, as only then is it sure to hold no file on the archive's disk.
    fn wait_for_exit(&mut self) {
        let timeout = if self.patience == Patience::Brief { STALL_TIMEOUT } else { EXIT_TIMEOUT };
        if self.process.wait(timeout).is_none() {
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

/// The error for a mount that is served, but by no daemon whose socket can be seen.
fn out_of_reach(mount: &MountEntry) -> Error {
    let problem = Error::os(libc::ECONNREFUSED).about(format_args!("the daemon of {}", shown(&mount.point)));
    problem.advise("run this in its network namespace, or use fusermount3 -u")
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
