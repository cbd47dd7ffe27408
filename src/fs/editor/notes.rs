//! Keeps the journal's notes on the mounted archive up to date: its checksum, and a zip's cipher.
//!
//! The checksum lets a later mount know the archive whatever its time is, and reading the archive for it
//! lets this mount do so too. That is left until the first edit, so a mount that only reads does not pay for it.

use std::sync::{Arc, Weak};

use super::Editor;
use crate::base::error::Result;
use crate::fs::Filesystem;
use crate::journal::ends_vouch_for_middle;
use crate::source::Source;

/// Up to this size the first edit waits for the checksum, so that no crash can come before it.
const MAX_SIZE_AWAITED: u64 = 256 << 20;

impl Filesystem {
    /// Notes the archive that has just been mounted or saved.
    pub fn note_archive(&self) {
        let Ok(mut editor) = self.editor() else { return };
        if editor.journal.settings().encryption.is_on
            && let Some(cipher) = self.archive().reader.zip_ciphers().pop()
        {
            let mut settings = editor.journal.settings().clone();
            settings.encryption.zip_cipher = Some(cipher);
            editor.journal.note_settings(settings);
        }
        if editor.unsaved() > 0 {
            self.note_checksum(&mut editor);
        }
    }

    /// Gives the journal the checksum of the mounted archive, now or from another thread, if it needs one.
    pub(super) fn note_checksum(&self, editor: &mut Editor) {
        let Some(identity) = editor.journal.claim_checksum() else { return };
        let Some(outermost) = editor.levels.first().and_then(Weak::upgrade) else { return };
        let source = outermost.archive().source.clone();
        if source.len() <= MAX_SIZE_AWAITED {
            if let Some(checksum) = checksum_if_needed(&source) {
                editor.journal.note_checksum(&identity, checksum);
            }
            return;
        }
        let outermost = Arc::downgrade(&outermost);
        let compute = move || {
            let Some(checksum) = checksum_if_needed(&source) else { return };
            let Some(outermost) = outermost.upgrade() else { return };
            if let Ok(mut editor) = outermost.editor() {
                editor.journal.note_checksum(&identity, checksum);
            }
        };
        if let Err(error) = std::thread::Builder::new().name("checksum".into()).spawn(compute) {
            log::debug!("journal: the archive gets no checksum: {error}");
        }
    }
}

/// The CRC-64 of `archive`, unless its ends vouch for it. A failure only leaves the journal to go by its time.
fn checksum_if_needed(archive: &Source) -> Option<u64> {
    let compute =
        || -> Result<_> { if ends_vouch_for_middle(archive)? { Ok(None) } else { archive.learn_contents() } };
    let checksum =
        compute().inspect_err(|error| log::debug!("journal: the archive gets no checksum: {error}"));
    checksum.ok()?.inspect(|_| log::debug!("journal: the archive has been read for its checksum"))
}
