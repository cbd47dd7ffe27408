//! Answers the control socket, with a thread for each client.

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use super::protocol::{Channel, Request, Response};
use super::{Daemon, Event, saving};
use crate::base::error::{Cause, Error, Result};
use crate::base::text::shown;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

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

/// Serves one client. One that goes away changes nothing: what it started runs to its end.
fn serve_client(daemon: &Arc<Daemon>, mut channel: Channel) -> Result<()> {
    match channel.receive() {
        Some(Request::Describe) => channel.send(&Response::Description(daemon.describe()))?,
        // Once a mount is gone, the kernel gives its device number to the next.
        Some(Request::Hello { device }) if device == daemon.mount.device && daemon.connection.is_alive() => {
            channel.send(&Response::Welcome)?
        }
        _ => return Ok(()),
    }
    let request = channel.receive();
    let _being_served = daemon.clients.read();
    match request {
        Some(Request::Status) => channel.send(&Response::Status(Box::new(daemon.status()))),
        Some(Request::Save) => {
            let known = daemon.notices.lock().len();
            report(daemon, &channel, known, || daemon.save_or_rescue().and_then(saving::verdict)).map(drop)
        }
        Some(Request::PrepareUnmount { discard: false, end }) => save_and_unmount(daemon, channel, end),
        Some(Request::PrepareUnmount { discard: true, .. }) => discard_and_unmount(daemon, channel),
        _ => Ok(()),
    }
}

/// Saves, lets the client unmount, and saves again or ends the daemon.
///
/// With `end`, copies of the mount in other namespaces do not keep the daemon alive.
fn save_and_unmount(daemon: &Daemon, mut channel: Channel, end: bool) -> Result<()> {
    let _closing = daemon.announce_closing();
    // Edits that went to a conflict copy are safe, so that is reported only after the unmount.
    let is_ready = report(daemon, &channel, 0, || daemon.save_or_rescue()?.leftover.map_or(Ok(()), Err))?;
    if !is_ready || !matches!(channel.receive(), Some(Request::Unmounted)) {
        return Ok(());
    }
    let other_mount = daemon.own_mounts().pop();
    let must_end = end && other_mount.is_none();
    // Ending would lose what such a program has yet to write, and its mapped pages.
    if must_end && daemon.connection.is_alive() && daemon.connection.has_writers() {
        let reason = "unmounted and saved, but a program still has a file of it open for writing";
        let busy = Error::new(Cause::Busy, reason).about(shown(&daemon.archive));
        let save =
            || daemon.save_or_rescue().and(Err(busy.advise("close that, and run packfs -u on the archive")));
        return report(daemon, &channel, 0, save).map(drop);
    }
    if must_end || !daemon.connection.is_alive() {
        daemon.notify(Event::Released);
        return report_exit(daemon, &channel, Ok(()));
    }
    if let Some(mount) =
        other_mount.filter(|mount| mount.id != daemon.mount.id || mount.point != daemon.mount.point)
    {
        let (archive, point) = (shown(&daemon.archive), shown(&mount.point));
        channel.send(&Response::Notice(format!("{archive} is still mounted at {point}")))?;
    }
    report(daemon, &channel, 0, || daemon.save_or_rescue().and_then(saving::verdict)).map(drop)
}

/// Announces a discard, and accepts it for good once the client has unmounted.
fn discard_and_unmount(daemon: &Daemon, mut channel: Channel) -> Result<()> {
    let _closing = daemon.announce_closing();
    let request = daemon.expect_discard();
    channel.send(&Response::Done(Ok(())))?;
    if !matches!(channel.receive(), Some(Request::Unmounted)) {
        return Ok(());
    }
    let discarded = request.accept();
    report_exit(daemon, &channel, discarded)
}

/// Sends how the mount has ended, and has the client wait for the process to exit.
fn report_exit(daemon: &Daemon, channel: &Channel, so_far: Result<()>) -> Result<()> {
    channel.send(&Response::Exiting)?;
    report(daemon, channel, 0, || so_far.and(daemon.result.wait().clone())).map(drop)
}

/// Runs `work`, and sends its progress, the notices after the first `known`, and its result.
///
/// Returns whether it succeeded.
fn report(
    daemon: &Daemon,
    channel: &Channel,
    known: usize,
    work: impl FnOnce() -> Result<()>,
) -> Result<bool> {
    let (working, done) = mpsc::channel::<()>();
    let result = thread::scope(|scope| {
        let _ = thread::Builder::new().spawn_scoped(scope, move || {
            while done.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let _ = daemon.progress.reading().map(|reading| channel.send(&Response::Progress(reading)));
            }
        });
        let result = work();
        drop(working);
        result
    });
    let notices = daemon.notices.lock()[known..].to_vec();
    for notice in notices {
        channel.send(&Response::Notice(notice))?;
    }
    let succeeded = result.is_ok();
    channel.send(&Response::Done(result)).map(|()| succeeded)
}
