//! `--status`, as text and as JSON.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::base::error::{Error, Result};
use crate::base::text::{Escaped, counted, rounded_size, shown};
use crate::daemon::{self, ChangeKind, ChangedPath, Client, Description, Instance, Patience, Status};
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
    /// How it differs from its archive. `None` if that was not asked, or cannot be told.
    changes: Option<Vec<Change>>,
    /// Why it cannot be told.
    changes_problem: Option<String>,
}

/// A changed path in the report.
#[derive(Serialize)]
struct Change {
    kind: &'static str,
    path: String,
    /// Its path in the archive, if it is renamed.
    #[serde(skip_serializing_if = "Option::is_none")]
    from: Option<String>,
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
///
/// The changed paths are listed with `json` or `verbose`.
pub fn report(target: Option<&Path>, json: bool, verbose: bool, state: Option<&Path>) -> Result<String> {
    // JSON has escapes of its own.
    let name = |path: &Path| if json { path.to_string_lossy().into() } else { shown(path).to_string() };
    let ask = |instance| ask(instance, json || verbose);
    let replies = match target {
        Some(target) => daemon::side_by_side(super::actions::find(target, Patience::Brief)?, ask),
        None => ask_all(ask),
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
    let inner_name = |path: &[u8]| name(OsStr::from_bytes(path).as_ref());
    let change = |change: &ChangedPath| Change {
        kind: match change.kind {
            ChangeKind::Added => "added",
            ChangeKind::Changed => "changed",
            ChangeKind::Removed => "removed",
            ChangeKind::Renamed => "renamed",
        },
        path: inner_name(&change.path),
        from: change.from.as_deref().map(inner_name),
    };
    let mount = |reply: DaemonReply| Mount {
        archive: name(&reply.archive),
        mountpoint: name(&reply.point),
        detached: reply.is_detached,
        problem: reply.status.as_ref().err().map(Error::to_string),
        status: reply.status.ok(),
        changes_problem: reply.changes.as_ref().and_then(|list| list.as_ref().err()).map(Error::to_string),
        changes: reply.changes.and_then(Result::ok).map(|list| list.iter().map(change).collect()),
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
    /// `None` unless they were asked for and there is a status.
    changes: Option<Result<Vec<ChangedPath>>>,
}

/// Asks one daemon for its status, and with `with_changes` for the changed paths.
fn ask(instance: Instance, with_changes: bool) -> DaemonReply {
    let is_detached = matches!(instance, Instance::Detached(_));
    let (archive, point, client) = match instance {
        Instance::Mounted(mount) => {
            let client = Client::connect(&mount, Patience::Brief)
                .and_then(|client| client.ok_or_else(|| daemon::dead(&Description::of(&mount))));
            let archive = client.as_ref().map_or(mount.archive, |client| client.daemon.archive.clone());
            (archive, mount.point, client)
        }
        Instance::Detached(client) => {
            (client.daemon.archive.clone(), client.daemon.point.clone(), Ok(*client))
        }
    };
    let mut changes = None;
    let status = client.and_then(|client| {
        if !with_changes {
            return client.status();
        }
        let (status, list) = client.status_and_changes()?;
        changes = Some(list);
        Ok(status)
    });
    DaemonReply { archive, point, is_detached, status, changes }
}

/// Asks all daemons at once, so that the timeouts of stuck ones do not add up.
fn ask_all(ask: impl Fn(Instance) -> DaemonReply + Sync) -> Vec<DaemonReply> {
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
    let Mount { archive, mountpoint, detached, problem, status, changes, changes_problem } = mount;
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
    for archive in &status.archives {
        add("archive", Escaped(archive.as_bytes()).to_string());
    }
    if !status.read_only {
        add("unsaved", counted(status.unsaved_changes, "change"));
        for inner in &status.changed_archives {
            add(
                "inside",
                format!("{}: {}", Escaped(inner.path.as_bytes()), counted(inner.unsaved_changes, "change")),
            );
        }
        for Change { kind, path, from } in changes.iter().flatten() {
            add(kind, from.as_ref().map_or_else(|| path.clone(), |from| format!("{from} -> {path}")));
        }
        if let Some(problem) = changes_problem {
            add("changes", format!("not listed: {problem}"));
        }
        add("method", status.method.clone());
        for step in &status.plan {
            add("would", describe(step));
        }
        let last_save = status.last_save.as_ref().map(|last| format!("{}: {}", last.time, last.message));
        add("last save", last_save.unwrap_or_else(|| "none".into()));
    }
    for (label, problems, more) in [
        ("damaged", &status.damage, status.more_damage),
        ("not shown", &status.not_shown, status.more_not_shown),
    ] {
        for problem in problems {
            add(
                label,
                format!("{}: {}", Escaped(problem.path.as_bytes()), Escaped(problem.reason.as_bytes())),
            );
        }
        if more > 0 {
            add(label, format!("and {more} more"));
        }
    }
    if let Some(file) = &status.saving_as {
        add("save as", shown(file.as_ref()).to_string());
    }
    if let Some(now) = &status.saving {
        add(&now.step, format!("{} of {}", rounded_size(now.done), rounded_size(now.total)));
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
