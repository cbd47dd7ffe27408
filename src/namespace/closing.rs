//! Closes the archives that nobody is using, so that descriptors and memory stay bounded.
//!
//! An archive is closed when it has been idle for a while, or sooner if too many are open or they have too
//! many nodes. The longer it took to open, the longer it stays. It is never closed while a call is using
//! it, a file or an archive in it is open, or once it has been edited.
//!
//! The kernel goes on holding its nodes. That is safe, as the same bytes give the same inode numbers, and
//! the submount keeps the lookup counts meanwhile. An archive with recovered edits is kept by the
//! filesystem around it, so opening that again gives the very same one.

use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use super::Namespace;
use super::findings::RememberedDamage;
use super::submount::{OpenTree, Submount};

/// The most archives that stay open while they could be closed.
const MAX_OPEN: usize = 64;
/// Past this many nodes in them, an archive stays only for [`MIN_COST_FACTOR`] times what it took to open.
const MAX_NODES: usize = 100_000;
/// It keeps a program that goes back and forth between large archives from spending its time on opens.
const MIN_COST_FACTOR: u32 = 4;
/// An archive is closed when it has been idle for this long, and [`COST_FACTOR`] times what it took to open.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
const COST_FACTOR: u32 = 100;
/// How often idle archives are looked for, while any is open.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The open submounts that have not been edited.
#[derive(Default)]
pub(super) struct OpenArchives {
    /// Each with the number of its nodes.
    all: Vec<(Arc<Submount>, usize)>,
    has_timer: bool,
}

impl OpenArchives {
    pub fn remove(&mut self, submount: &Submount) {
        self.all.retain(|(other, _)| other.id != submount.id);
    }

    /// Closes the submount that is most overdue, if any is due, and returns it with its tree.
    fn close_one(&mut self) -> Option<(Arc<Submount>, OpenTree)> {
        let now = Instant::now();
        let are_too_many = self.all.len() > MAX_OPEN;
        let are_too_large = self.all.iter().map(|(_, nodes)| nodes).sum::<usize>() > MAX_NODES;
        // Once an archive has been idle for this long, opening it again costs a small share of the time.
        let paid_off_if_due = |submount: &Submount| {
            let state = submount.state.lock();
            let open = state.open.as_ref().filter(|open| open.is_unused())?;
            let paid_off = open.last_used + open.cost * MIN_COST_FACTOR;
            let is_idle = open.last_used + IDLE_TIMEOUT + open.cost * COST_FACTOR <= now;
            (is_idle || are_too_many || (are_too_large && paid_off <= now)).then_some(paid_off)
        };
        let due = self.all.iter().enumerate().filter_map(|(at, (one, _))| Some((paid_off_if_due(one)?, at)));
        let (_, at) = due.min()?;
        let closed = self.all[at].0.close()?;
        Some((self.all.swap_remove(at).0, closed))
    }
}

impl OpenTree {
    fn is_unused(&self) -> bool {
        self.open_files == 0 && Arc::strong_count(&self.tree) == 1
    }
}

impl Submount {
    /// Takes its tree away, unless that is in use, and keeps the lookup counts and the damage that it has met.
    fn close(&self) -> Option<OpenTree> {
        let mut state = self.state.lock();
        let open = state.open.take_if(|open| open.is_unused())?;
        if let Some(fs) = open.tree.filesystem() {
            state.lookups = fs.take_lookups();
        }
        state.damage = Arc::new(RememberedDamage::of(&*open.tree));
        Some(open)
    }
}

impl Namespace {
    /// Notes a submount that has been opened and has this many nodes, and closes others to make room.
    pub(super) fn note_opened(&self, submount: &Arc<Submount>, nodes: usize) {
        let mut open = self.open_archives.lock();
        if !submount.state.lock().is_edited {
            open.all.push((submount.clone(), nodes));
        }
        if !open.has_timer {
            let this = self.this.clone();
            open.has_timer =
                thread::Builder::new().name("close".into()).spawn(move || run_timer(&this)).is_ok();
        }
        drop(open);
        self.close_due();
    }

    /// Keeps an open submount, and those around it, open for good. Its caller must be using its tree.
    ///
    /// After an edit, and a save, their bytes would give other inode numbers.
    pub(super) fn keep_open(&self, submount: &Submount) {
        for submount in submount.ancestors() {
            if std::mem::replace(&mut submount.state.lock().is_edited, true) {
                break;
            }
            self.open_archives.lock().remove(submount);
        }
    }

    fn close_due(&self) {
        loop {
            // The tree is dropped with the list unlocked, and may leave the archive around it unused.
            let Some((submount, _tree)) = self.open_archives.lock().close_one() else { return };
            log::info!("{}: closed", submount.path());
        }
    }
}

/// Closes idle archives until none is open.
fn run_timer(namespace: &Weak<Namespace>) {
    loop {
        thread::sleep(CHECK_INTERVAL);
        let Some(namespace) = namespace.upgrade() else { return };
        namespace.close_due();
        let mut open = namespace.open_archives.lock();
        if open.all.is_empty() {
            open.has_timer = false;
            return;
        }
    }
}
