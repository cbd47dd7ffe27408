//! Calling saves off from another thread, when the edits are discarded.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::disk::Dir;
use crate::base::error::{Cause, Error, Result};

/// Decides the race between a save and a discard: either the rename happens first, or never. Cheap to clone.
#[derive(Clone)]
pub struct Canceller {
    dir: Arc<Dir>,
    draft_name: String,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    is_cancelled: bool,
    saves: u64,
}

impl Canceller {
    pub(super) fn new(dir: Arc<Dir>, draft_name: String) -> Self {
        Self { dir, draft_name, state: Arc::default() }
    }

    /// How many saves have put a new archive in place.
    pub fn saves(&self) -> u64 {
        self.state.lock().saves
    }

    /// Fails the save that is under way and all later ones, and removes its draft. Returns [`Self::saves`].
    pub fn cancel(&self) -> u64 {
        let mut state = self.state.lock();
        state.is_cancelled = true;
        let _ = self.dir.remove(&self.draft_name);
        state.saves
    }

    /// Runs one step of a save unless saves are cancelled, which they cannot become meanwhile.
    pub(super) fn unless_cancelled<T>(&self, step: impl FnOnce(&mut u64) -> Result<T>) -> Result<T> {
        let mut state = self.state.lock();
        if state.is_cancelled {
            return Err(Error::new(Cause::Unsaved, "its edits have been discarded"));
        }
        step(&mut state.saves)
    }
}
