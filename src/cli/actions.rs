//! `-u`, `--save` and `--rescue`.

use std::path::Path;
use std::time::Instant;

use super::password;
use super::progress::{self, Bar};
use crate::base::error::{About, Cause, Error, Result};
use crate::base::progress::ProgressReport;
use crate::base::text::{counted, shown};
use crate::codec::cipher::Keyring;
use crate::daemon::{self, Client, Description, Instance, MountEntry, Patience, Sizes};
use crate::fuse::Unmount;

/// The packfs mount at `point`, or an error that says what to name instead.
pub fn mount_at(point: &Path) -> Result<MountEntry> {
    daemon::check_reachable(point)?;
    daemon::mount_at(point).ok_or_else(|| {
        let absolute = std::path::absolute(point).unwrap_or_default();
        let mut detached = daemon::detached_daemons().into_iter().flatten();
        let advice = match detached.find(|client| client.daemon.point == absolute) {
            Some(client) => {
                format!("its last mount is detached; name {} instead", shown(&client.daemon.archive))
            }
            None => "packfs --status lists the mounts".into(),
        };
        Error::usage("not a packfs mount point").about(shown(point)).advise(advice)
    })
}

/// The mounts and detached daemons that `target`, a mount point or an archive, stands for. The writable one
/// comes first.
pub fn find(target: &Path, patience: Patience) -> Result<Vec<Instance>> {
    daemon::check_reachable(target)?;
    if let Some(mount) = daemon::mount_at(target) {
        return Ok(vec![Instance::Mounted(mount)]);
    }
    let mut instances = daemon::instances_of(target, patience).about(shown(target))?;
    if instances.is_empty() {
        daemon::check_released(target).about(shown(target))?;
    }
    instances.sort_by_key(Instance::is_read_only);
    Ok(instances)
}

/// Fails if a directory of journals lies in a mount that does not answer.
pub fn check_state_reachable(state: Option<&Path>) -> Result<()> {
    daemon::state_directories(state).iter().try_for_each(|directory| daemon::check_reachable(directory))
}

/// The first result of [`find`], or an error if there is none.
fn find_one(target: &Path) -> Result<Instance> {
    match find(target, Patience::Unlimited)?.into_iter().next() {
        Some(instance) => Ok(instance),
        None if target.is_file() => Err(Error::usage("it is not mounted").about(shown(target))),
        None => mount_at(target).map(Instance::Mounted),
    }
}

/// Carries out `packfs -u` on a mount point or an archive.
pub fn unmount(target: &Path, discard: bool, state: Option<&Path>) -> Result<()> {
    daemon::check_reachable(target)?;
    if discard && daemon::mount_at(target).is_none() && !target.is_dir() {
        return discard_archive(target, state);
    }
    match find_one(target)? {
        Instance::Mounted(mount) => {
            unmount_at(&mount, discard, state, Unmount::IfUnused, Patience::Unlimited)
        }
        Instance::Detached(client) => end_detached(*client, false),
    }
}

/// Saves or discards, and unmounts. A mount whose daemon has died is only taken away.
pub fn unmount_at(
    mount: &MountEntry,
    discard: bool,
    state: Option<&Path>,
    how: Unmount,
    patience: Patience,
) -> Result<()> {
    mount.check_uppermost()?;
    let unmounted = Client::connect(mount, patience).and_then(|client| {
        let unmount =
            |client| show_save(client, |client, show| client.unmount(Some(mount), discard, how, show));
        client.map(unmount).transpose()
    });
    match unmounted {
        Ok(Some(())) => Ok(()),
        Ok(None) => clear_dead(mount, discard, state, how),
        Err(error) if daemon::is_unanswered(&error) => {
            // `umount -l` and `-f` have their own way with a mount that does not answer.
            if patience == Patience::Brief || daemon::has_socket(mount) {
                return Err(error);
            }
            // No command will ever reach it. Should a daemon live in another network namespace, it saves.
            daemon::clear(mount, how)?;
            Err(error.advise("unmounted; any edits are saved if it goes on, or wait in the journal"))
        }
        Err(_) if has_died(mount) => clear_dead(mount, discard, state, how),
        Err(error) => Err(error),
    }
}

/// Whether `mount` is still there, with no daemon any more.
fn has_died(mount: &MountEntry) -> bool {
    mount.current().is_some_and(|mount| matches!(Client::connect(&mount, Patience::Brief), Ok(None)))
}

/// Takes away a mount whose daemon has died. Fails if edits may be left in its journal.
fn clear_dead(mount: &MountEntry, discard: bool, state: Option<&Path>, how: Unmount) -> Result<()> {
    daemon::clear(mount, how)?;
    if discard && !mount.read_only && mount.archive.is_absolute() {
        check_discardable(&mount.archive, state).about("unmounted, but not discarded")?;
    }
    match (mount.read_only, discard) {
        (true, _) => Ok(()),
        (false, true)
            if mount.archive.is_absolute() && daemon::discard_journals(&mount.archive, state)?.is_some() =>
        {
            Ok(())
        }
        // It was mounted with `fsname=` or another state directory, so success cannot be claimed.
        (false, true) => {
            let error = Error::new(
                Cause::Unsaved,
                "unmounted, but its daemon has died and its journal was not found",
            );
            Err(error
                .about(shown(&mount.point))
                .advise("give the archive to -u --discard, with state= if the mount had it"))
        }
        (false, false) => Err(daemon::dead(&Description::of(mount)).about("unmounted, but not saved")),
    }
}

/// Fails if dropping the journals of `archive` would wait for a daemon that does not answer.
fn check_discardable(archive: &Path, state: Option<&Path>) -> Result<()> {
    daemon::check_reachable(archive)?;
    check_state_reachable(state)?;
    daemon::check_released(archive).about(shown(archive))
}

/// Has a daemon that lives on after its unmount save or discard its edits, and exit.
fn end_detached(client: Client, discard: bool) -> Result<()> {
    if client.daemon.is_mounted {
        let (archive, point) = (shown(&client.daemon.archive), shown(&client.daemon.point));
        let reason =
            format!("{archive}: it is mounted at {point} in another mount namespace; run this there");
        return Err(Error::new(Cause::Busy, reason));
    }
    if !discard && let Some(inner) = daemon::mounted_inside(&client) {
        let reason = format!("{} is mounted from it; unmount that first", shown(&inner));
        return Err(Error::new(Cause::Busy, reason).about(shown(&client.daemon.archive)));
    }
    show_save(client, |client, show| client.unmount(None, discard, Unmount::IfUnused, show))
}

/// Runs an action that may save, with a progress bar, and with a last line if it has written the archive.
fn show_save(
    client: Client,
    action: impl FnOnce(Client, &mut dyn FnMut(ProgressReport)) -> Result<Option<Sizes>>,
) -> Result<()> {
    let (archive, start, mut bar) = (client.daemon.archive.clone(), Instant::now(), Bar::default());
    let sizes = action(client, &mut |reading| bar.show(reading))?;
    drop(bar);
    if let Some(sizes) = sizes {
        progress::summarize(shown(&archive), sizes, start);
    }
    Ok(())
}

/// Drops the edits of an archive that is not mounted: those of a detached daemon, and its journals.
fn discard_archive(archive: &Path, state: Option<&Path>) -> Result<()> {
    let mut has_ended_one = false;
    for instance in
        find(archive, Patience::Unlimited)?.into_iter().filter(|instance| !instance.is_read_only())
    {
        match instance {
            Instance::Mounted(mount) if has_died(&mount) => {}
            Instance::Mounted(_) => return Err(daemon::still_mounted().about(shown(archive))),
            Instance::Detached(client) => {
                end_detached(*client, true)?;
                has_ended_one = true;
            }
        }
    }
    check_discardable(archive, state)?;
    match daemon::discard_journals(archive, state)?.unwrap_or(0) {
        0 if has_ended_one => {}
        0 if !archive.exists() => {
            return Err(Error::usage("no such mount point, archive or journal").about(shown(archive)));
        }
        0 => log::warn!("{}: it has no journal", shown(archive)),
        count => log::info!("{}: dropped {}", shown(archive), counted(count as u64, "journal")),
    }
    Ok(())
}

/// Connects to the daemon of a mount point or an archive. Returns its mount too, unless it is detached.
pub fn connect(target: &Path) -> Result<(Client, Option<MountEntry>)> {
    Ok(match find_one(target)? {
        Instance::Mounted(mount) => {
            let client = Client::connect(&mount, Patience::Unlimited)?;
            (client.ok_or_else(|| daemon::dead(&Description::of(&mount)))?, Some(mount))
        }
        Instance::Detached(client) => (*client, None),
    })
}

/// Carries out `packfs --save` on a mount point or an archive.
pub fn save(target: &Path) -> Result<()> {
    let (client, mount) = connect(target)?;
    show_save(client, |client, show| client.save(mount.as_ref(), show))
}

/// Carries out `packfs --rescue`, and returns a line to print for each journal.
pub fn rescue(
    archive: &Path,
    directory: Option<&Path>,
    state: Option<&Path>,
    password: password::PasswordSource,
) -> Result<String> {
    let path = archive.to_owned();
    let keys = Keyring::new(move |is_new| password.ask(&path, is_new));
    let outcomes = daemon::rescue_journals(archive, directory, state, &keys)
        .map_err(|error| password::add_hint(error, &keys))?;
    Ok(outcomes.iter().map(|line| format!("{}: {line}\n", shown(archive))).collect())
}
