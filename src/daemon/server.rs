//! Answers the control socket, with a thread for each client.

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::exporting::ExportJob;
use super::protocol::{Channel, ExportRequest, Request, Response, Sizes};
use super::saving::ArchiveVersion;
use super::{Daemon, Event, saving};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::shown;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// A client whose action may save.
struct Peer {
    channel: Channel,
    /// The archive as it was before the action, if the client wants to hear of its sizes.
    first_version: Option<ArchiveVersion>,
}

/// Starts the thread that accepts clients.
pub fn serve(daemon: &Arc<Daemon>, listener: UnixListener) -> Result<()> {
    let daemon = daemon.clone();
    thread::Builder::new().name("control".into()).spawn(move || {
        for stream in listener.incoming() {
            let Ok(channel) = stream.map(Channel::new) else {
                // Most likely out of descriptors, which only time can mend.
                thread::sleep(PROGRESS_INTERVAL);
                continue;
            };
            if channel.is_trusted_by(nix::unistd::geteuid().as_raw()) {
                let daemon = daemon.clone();
                let _ = thread::Builder::new()
                    .name("client".into())
                    .spawn(move || serve_client(&daemon, channel));
            }
        }
    })?;
    Ok(())
}

/// Serves one client. If it goes away, what it started runs to its end, except for an export.
fn serve_client(daemon: &Arc<Daemon>, mut channel: Channel) -> Result<()> {
    match channel.receive() {
        Some(Request::Describe) => channel.send(&Response::Description(daemon.describe()))?,
        // Once a mount is gone, the kernel gives its device number to the next.
        Some(Request::Hello { device }) if device == daemon.mount.device && daemon.connection.is_alive() => {
            channel.send(&Response::Welcome)?
        }
        _ => return Ok(()),
    }
    let (mut request, mut first_version) = (channel.receive(), None);
    if matches!(request, Some(Request::WantSizes)) {
        first_version = daemon.archive_version();
        request = channel.receive();
    }
    let _being_served = daemon.clients.read();
    match request {
        Some(Request::Status) => channel.send(&Response::Status(Box::new(daemon.status()))),
        Some(Request::StatusAndChanges) => {
            channel.send(&Response::Status(Box::new(daemon.status())))?;
            daemon.send_changes(&channel)
        }
        Some(Request::Export(request)) => export(daemon, &channel, request),
        Some(Request::Save) => {
            let peer = Peer { channel, first_version };
            let known = daemon.notices.lock().len();
            report(daemon, &peer, known, || daemon.save_or_rescue().and_then(saving::verdict)).map(drop)
        }
        Some(Request::PrepareUnmount { discard: false, end }) => {
            save_and_unmount(daemon, Peer { channel, first_version }, end)
        }
        Some(Request::PrepareUnmount { discard: true, .. }) => {
            discard_and_unmount(daemon, Peer { channel, first_version: None })
        }
        _ => Ok(()),
    }
}

/// Saves, lets the client unmount, and saves again or ends the daemon.
///
/// With `end`, copies of the mount in other namespaces do not keep the daemon alive.
fn save_and_unmount(daemon: &Daemon, mut peer: Peer, end: bool) -> Result<()> {
    let _closing = daemon.announce_closing();
    // Edits that went to a conflict copy are safe, so that is reported only after the unmount.
    let is_ready = report(daemon, &peer, 0, || daemon.save_or_rescue()?.leftover.map_or(Ok(()), Err))?;
    if !is_ready || !matches!(peer.channel.receive(), Some(Request::Unmounted)) {
        return Ok(());
    }
    let other_mount = daemon.own_mounts().pop();
    let must_end = end && other_mount.is_none();
    // Ending would lose what such a program has yet to write, and its mapped pages.
    if must_end && daemon.connection.is_alive() && daemon.connection.has_writers() {
        let reason = "unmounted and saved, but a program still has a file of it open for writing";
        let busy = Error::new(Cause::Busy, reason).about(shown(&daemon.contents.source));
        let save =
            || daemon.save_or_rescue().and(Err(busy.advise("close that, and run packfs -u on the archive")));
        return report(daemon, &peer, 0, save).map(drop);
    }
    if must_end || !daemon.connection.is_alive() {
        daemon.notify(Event::Released);
        return report_exit(daemon, &peer, Ok(()));
    }
    if let Some(mount) =
        other_mount.filter(|mount| mount.id != daemon.mount.id || mount.point != daemon.mount.point)
    {
        let (archive, point) = (shown(&daemon.contents.source), shown(&mount.point));
        peer.channel.send(&Response::Notice(format!("{archive} is still mounted at {point}")))?;
    }
    report(daemon, &peer, 0, || daemon.save_or_rescue().and_then(saving::verdict)).map(drop)
}

/// Announces a discard, and accepts it for good once the client has unmounted.
fn discard_and_unmount(daemon: &Daemon, mut peer: Peer) -> Result<()> {
    // The export may be about to hold the only copy of the edits.
    if let Some(file) = daemon.exports.current_file() {
        let busy = Error::new(Cause::Busy, format!("it is being saved as {}", shown(&file)));
        let busy = busy.about(shown(&daemon.contents.source)).advise("wait for that, or interrupt it");
        return peer.channel.send(&Response::Done(Err(busy)));
    }
    let _closing = daemon.announce_closing();
    let request = daemon.expect_discard();
    peer.channel.send(&Response::Done(Ok(())))?;
    if !matches!(peer.channel.receive(), Some(Request::Unmounted)) {
        return Ok(());
    }
    let discarded = request.accept();
    report_exit(daemon, &peer, discarded)
}

/// Writes a new archive into the client's draft. It is cancelled if the client goes away.
fn export(daemon: &Daemon, channel: &Channel, request: ExportRequest) -> Result<()> {
    channel.send(&Response::Done(Ok(())))?;
    let descriptors = channel.receive_descriptors();
    let (job, path) = (ExportJob::new(&request), request.path.clone());
    let watch = || {
        // The client has nothing more to say, so any input is the end of the connection.
        if channel.has_input(Duration::ZERO) {
            job.cancel("it was interrupted");
        }
    };
    match with_progress(daemon, channel, watch, || daemon.export(request, descriptors?, &job)) {
        Ok((sizes, notices)) => {
            let name = shown(path.file_name().unwrap_or_default().as_ref());
            for notice in notices {
                channel.send(&Response::Notice(format!("{name}: {notice}")))?;
            }
            channel.send(&Response::Sizes(sizes))?;
            channel.send(&Response::Done(Ok(())))
        }
        Err(error) => channel.send(&Response::Done(Err(error))),
    }
}

/// Sends how the mount has ended, and has the client wait for the process to exit.
fn report_exit(daemon: &Daemon, peer: &Peer, so_far: Result<()>) -> Result<()> {
    peer.channel.send(&Response::Exiting)?;
    report(daemon, peer, 0, || so_far.and(daemon.result.wait().clone())).map(drop)
}

/// Runs `work`, and sends its progress, the notices after the first `known`, and its result.
///
/// Returns whether it succeeded.
fn report(daemon: &Daemon, peer: &Peer, known: usize, work: impl FnOnce() -> Result<()>) -> Result<bool> {
    let channel = &peer.channel;
    let result = with_progress(daemon, channel, || {}, work);
    let notices = daemon.notices.lock()[known..].to_vec();
    for notice in notices {
        channel.send(&Response::Notice(notice))?;
    }
    if let Some(old) = peer.first_version
        && let Some(new) = daemon.archive_version()
        && new.saves != old.saves
    {
        channel.send(&Response::Sizes(Sizes { before: old.size, after: new.size }))?;
    }
    let succeeded = result.is_ok();
    channel.send(&Response::Done(result)).map(|()| succeeded)
}

/// Runs `work`, while another thread sends the daemon's progress and calls `on_tick`.
fn with_progress<T>(
    daemon: &Daemon,
    channel: &Channel,
    on_tick: impl Fn() + Send,
    work: impl FnOnce() -> T,
) -> T {
    let (working, done) = mpsc::channel::<()>();
    thread::scope(|scope| {
        let _ = thread::Builder::new().spawn_scoped(scope, move || {
            while done.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                on_tick();
                let _ = daemon.saving().map(|reading| channel.send(&Response::Progress(reading)));
            }
        });
        let result = work();
        drop(working);
        result
    })
}
