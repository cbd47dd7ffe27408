//! Finds which of the archives that a log knows is the one on disk.
//!
//! The size and the ends must always be the same. For the middle of a large archive the log has a checksum,
//! unless the ends vouch for it, or the crash came first. Without either, the time has to be the same.

use super::appended::Restored;
use super::identity::ends_vouch_for_middle;
use super::recovery::{LogScan, ReplayStart};
use super::{Identity, unusable};
use crate::base::error::{Error, Result};
use crate::base::text::counted;
use crate::source::Source;

/// The file that is at the journals' path now.
pub struct FoundArchive<'a> {
    pub source: &'a Source,
    /// Gives its identity. It is called only if there is a journal.
    pub identity: &'a dyn Fn() -> Result<Identity>,
    /// Whether a journal is going to be replayed. A mount that only reports it does not read the whole file.
    pub is_writable: bool,
}

/// Where a log's replay begins on the archive that was found.
pub(super) struct Match {
    pub start: ReplayStart,
    /// How closely that archive matches, in words.
    pub precision: &'static str,
    /// The archive to replay on, if the file has been appended to since.
    pub restored: Option<Restored>,
}

impl LogScan {
    /// The latest start whose archive is `found`. The closer kinds of match go first.
    pub(super) fn matching_start(&self, found: &FoundArchive<'_>) -> Result<Option<Match>> {
        let identity = (found.identity)()?;
        let latest =
            |fits: &dyn Fn(&Identity) -> bool| self.starts.iter().rfind(|start| fits(&start.base.identity));
        let by_time = latest(&|old| *old == identity).or(latest(&|old| old.is_same_file_as(&identity)));
        if let Some(start) = by_time {
            let is_same = self.has_middle(start, found.source, found)? != Some(false);
            let precision =
                if start.base.identity == identity { "exactly" } else { "but for a rounded time" };
            return Ok(is_same.then(|| Match { start: start.clone(), precision, restored: None }));
        }
        for start in self.starts.iter().rev() {
            let old = &start.base.identity;
            if old.resembles(&identity) {
                let has_middle = self.has_middle(start, found.source, found)?;
                if has_middle.map_or_else(|| ends_vouch_for_middle(found.source), Ok)? {
                    return Ok(Some(Match {
                        start: start.clone(),
                        precision: "but for its time",
                        restored: None,
                    }));
                }
            } else if found.source.only_file().is_some()
                && let Some(restored) = Restored::find(found.source, old)?
                // The edits go to a conflict copy, so a middle that cannot be checked harms no archive.
                && self.has_middle(start, &restored.source, found)? != Some(false)
            {
                let precision = "but for what was appended";
                return Ok(Some(Match { start: start.clone(), precision, restored: Some(restored) }));
            }
        }
        Ok(None)
    }

    /// Whether `source` has the checksum of the archive of `start`. `None` if the log has none for that.
    fn has_middle(
        &self,
        start: &ReplayStart,
        source: &Source,
        found: &FoundArchive<'_>,
    ) -> Result<Option<bool>> {
        let Some(checksum) = self.checksum_of(&start.base.identity) else { return Ok(None) };
        Ok(Some(!found.is_writable || source.crc64()? == checksum))
    }

    /// The error for a log that does not fit the archive, with the ways to get its edits back.
    pub(super) fn mismatch(&self, identity: &Identity) -> Error {
        let edits = counted(self.max_edits(), "edit");
        let old = &self.starts[0].base.identity;
        let advice = match old.modified {
            Some(time) if old.resembles(identity) && self.checksum_of(old).is_none() => format!(
                "if only its time has changed, restore it with touch -d @{}.{:09}",
                time.seconds(),
                time.nanos()
            ),
            _ => "put that version back to get them".into(),
        };
        unusable(format!(
            "it does not match the archive, which has changed since its {edits}; {advice}, copy the edited files out with packfs --rescue ARCHIVE, or drop them with packfs -u --discard ARCHIVE"
        ))
    }
}
