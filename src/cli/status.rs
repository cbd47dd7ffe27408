//! `--status`, as text and as JSON.

use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::base::error::{Error, Result};
use crate::base::text::{counted, rounded_size, shown};
use crate::daemon::{self, Client, Instance, MountEntry, Patience, Status};
use crate::journal::{Leftover, leftovers};
use crate::open;
use crate::save::describe;

/// All that `--status` shows. The field names here and below are the keys of `--json`.
#[derive(Serialize)]
struct Report {
    mounts: Vec<Mount>,
    journals: Vec<Journal>,
}

/// A mount or a detached daemon in the report.
#[derive(Serialize)]
struct Mount {
    archive: String,
    mountpoint: String,
    /// Whether it shows nowhere in this mount namespace. `mountpoint` is then where it was mounted.
    detached: bool,
    /// Why the daemon could not be asked for the rest.
    problem: Option<String>,
    #[serde(flatten)]
    status: Option<Status>,
}

/// A leftover journal in the report: its archive and edits, or why it cannot be read.
#[derive(Serialize)]
struct Journal {
    journal: String,
    archive: Option<String>,
    unsaved_changes: Option<u64>,
    problem: Option<String>,
}

/// The text that `--status` prints. With a `target`, a mount point or an archive, it is about that alone.
pub fn report(target: Option<&Path>, json: bool, state: Option<&Path>) -> Result<String> {
    // JSON has escapes of its own.
    let name = |path: &Path| if json { path.to_string_lossy().into() } else { shown(path).to_string() };
    let replies = match target {
        Some(target) => daemon::side_by_side(super::actions::find(target, Patience::Brief)?, ask),
        None => ask_all(),
    };
    // Resolving the path of a mount point might wait for its daemon.
    let archive = match target {
        Some(target) if replies.is_empty() => open::resolve_loosely(target).ok(),
        _ => None,
    };
    let mut journals: Vec<Leftover> =
        daemon::state_directories(state).iter().flat_map(|directory| leftovers(directory)).collect();
    journals.retain(|journal| match &journal.contents {
        Ok((path, edits)) => {
            let is_asked_for =
                archive.as_ref() == Some(path) || replies.iter().any(|reply| reply.archive == *path);
            *edits > 0 && (target.is_none() || is_asked_for)
        }
        Err(_) => target.is_none(),
    });
    if let Some(target) = target
        && replies.is_empty()
        && journals.is_empty()
        && !target.is_file()
    {
        // This fails with advice on what to name instead.
        super::actions::mount_at(target)?;
    }
    let mount = |reply: DaemonReply| Mount {
        archive: name(&reply.archive),
        mountpoint: name(&reply.point),
        detached: reply.is_detached,
        problem: reply.status.as_ref().err().map(Error::to_string),
        status: reply.status.ok(),
    };
    let journal = |Leftover { log, contents }: &Leftover| Journal {
        journal: name(log),
        archive: contents.as_ref().ok().map(|(archive, _)| name(archive)),
        unsaved_changes: contents.as_ref().ok().map(|(_, edits)| *edits),
        problem: contents.as_ref().err().map(Error::to_string),
    };
    let report = Report {
        mounts: replies.into_iter().map(mount).collect(),
        journals: journals.iter().map(journal).collect(),
    };
    if json {
        return serde_json::to_string_pretty(&report)
            .map(|text| text + "\n")
            .map_err(|error| Error::usage(error.to_string()));
    }
    let lines: Vec<String> =
        report.mounts.iter().flat_map(mount_lines).chain(report.journals.iter().map(journal_line)).collect();
    Ok(if lines.is_empty() { "No mounts and no leftover journals.".into() } else { lines.join("\n") } + "\n")
}

/// What one daemon has said, or why it has not.
struct DaemonReply {
    archive: PathBuf,
    point: PathBuf,
    is_detached: bool,
    status: Result<Status>,
}

fn ask_mounted(mount: &MountEntry) -> DaemonReply {
    let client = Client::connect(mount, Patience::Brief)
        .and_then(|client| client.ok_or_else(|| daemon::dead(&mount.archive, &mount.point)));
    let archive = client.as_ref().map_or(&mount.archive, |client| &client.daemon.archive).clone();
    DaemonReply {
        archive,
        point: mount.point.clone(),
        is_detached: false,
        status: client.and_then(Client::status),
    }
}

fn ask_detached(client: Client) -> DaemonReply {
    let (archive, point) = (client.daemon.archive.clone(), client.daemon.point.clone());
    DaemonReply { archive, point, is_detached: true, status: client.status() }
}

/// Asks one daemon for its status.
fn ask(instance: Instance) -> DaemonReply {
    match instance {
        Instance::Mounted(mount) => ask_mounted(&mount),
        Instance::Detached(client) => ask_detached(*client),
    }
}

/// Asks all daemons at once, so that the timeouts of stuck ones do not add up.
fn ask_all() -> Vec<DaemonReply> {
    let mut instances: Vec<_> = daemon::packfs_mounts().into_iter().map(Instance::Mounted).collect();
    for client in daemon::detached_daemons() {
        match client {
            Ok(client) => instances.push(Instance::Detached(Box::new(client))),
            Err(error) => log::warn!("a detached mount: {error}"),
        }
    }
    let mut replies = daemon::side_by_side(instances, ask);
    // A detached daemon that has exited since its greeting is no news.
    replies
        .retain(|reply| !reply.is_detached || reply.status.as_ref().err().is_none_or(daemon::is_unanswered));
    replies
}

/// A mount's lines in the text report.
fn mount_lines(mount: &Mount) -> Vec<String> {
    let Mount { archive, mountpoint, detached, problem, status } = mount;
    let mountpoint = if *detached { format!("{mountpoint}, detached") } else { mountpoint.clone() };
    let Some(status) = status else {
        return vec![
            format!("{archive} on {mountpoint}"),
            format!("  {}", problem.as_deref().unwrap_or_default()),
        ];
    };
    let mode = if status.read_only { "read-only" } else { "writable" };
    let mut lines =
        vec![format!("{archive} on {mountpoint} ({}, {mode}, pid {})", status.format, status.pid)];
    let mut add = |label: &str, text: String| lines.push(format!("  {label:<10} {text}"));
    if !status.read_only {
        add("unsaved", counted(status.unsaved_changes, "change"));
        add("method", status.method.clone());
        for step in &status.plan {
            add("would", describe(step));
        }
        if let Some(now) = &status.saving {
            add(&now.step, format!("{} of {}", rounded_size(now.done), rounded_size(now.total)));
        }
        let last_save = status.last_save.as_ref().map(|last| format!("{}: {}", last.time, last.message));
        add("last save", last_save.unwrap_or_else(|| "none".into()));
    }
    let cache = &status.cache;
    let [used, limit, spilled, decoded] =
        [cache.used, cache.limit, cache.spilled, cache.decoded_bytes].map(rounded_size);
    add(
        "cache",
        format!(
            "{used} of {limit}, {spilled} spilled, {decoded} decoded, {} hits, {} misses",
            cache.hits, cache.misses
        ),
    );
    lines
}

/// A leftover journal's line in the text report.
fn journal_line(journal: &Journal) -> String {
    match (&journal.archive, &journal.problem) {
        (Some(archive), _) => {
            format!(
                "{archive}: {} waiting in the journal {}",
                counted(journal.unsaved_changes.unwrap_or(0), "unsaved change"),
                journal.journal
            )
        }
        (None, problem) => format!(
            "the journal {} cannot be used: {}",
            journal.journal,
            problem.as_deref().unwrap_or_default()
        ),
    }
}
