//! Writes a changed archive that lies inside another, in its own format and with the method that it has.

use std::sync::Arc;

use super::write::{self, ReadBack, Verified, write_and_verify, write_level};
use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::base::text::Escaped;
use crate::format::{Job, OpenOptions, Step};
use crate::fs::{InnerSnapshot, LevelSnapshot, Repacked};
use crate::method::{Container, Method};

/// Writes inner archives for one save or export.
pub struct Repacker<'a> {
    /// The directory for nameless scratch files.
    pub scratch: &'a Arc<Dir>,
    pub progress: &'a Arc<Progress>,
}

/// How one inner archive is written and read back.
struct InnerSettings {
    method: Method,
    open_options: OpenOptions,
    encrypt: bool,
    is_secret: bool,
}

impl Repacker<'_> {
    /// Writes the new archive of `inner` to the journal, and verifies it.
    pub fn repack(&self, inner: &mut InnerSnapshot) -> Result<Repacked> {
        inner.verify_member()?;
        let repacked = self.repack_readable(inner)?;
        // Bytes that were evicted meanwhile have been decoded again, perhaps from a disk that is going bad.
        inner.check_known_damage()?;
        Ok(repacked)
    }

    /// [`Self::repack`] without the checksum of the whole member, for a level whose items have all been read.
    pub(super) fn repack_readable(&self, inner: &mut InnerSnapshot) -> Result<Repacked> {
        log::info!("repacking {}", Escaped(&inner.level.path()));
        let settings = self.settings(inner)?;
        write_level(&mut inner.level, |level| {
            let (draft, open_options) = (level.new_draft(), &settings.open_options);
            let read_back = ReadBack { open_options, defaults: level.defaults(), decode_copies: false };
            let Verified { archive, view } =
                write_and_verify(&self.job(level, &settings), &draft, || Ok(draft.source()), &read_back)?;
            Ok(Repacked { archive, view, draft })
        })
    }

    /// What [`Self::repack`] would do. Each step's reason names the archive.
    pub fn preview(&self, inner: &InnerSnapshot) -> Result<Vec<Step>> {
        let mut steps = write::preview(&self.job(&inner.level, &self.settings(inner)?))?;
        for step in &mut steps {
            step.reason += &format!(", in {}", Escaped(&inner.level.path()));
        }
        Ok(steps)
    }

    fn settings(&self, inner: &InnerSnapshot) -> Result<InnerSettings> {
        let (archive, (open_options, encryption)) = (&inner.level.archive, inner.settings()?);
        let container = archive.kind.methods().unwrap_or(Container::Tar);
        let mut method = Method::new(&[], container, archive.reader.dominant_method())?;
        if !archive.reader.is_encrypted() {
            method.options.zip_cipher = encryption.zip_cipher;
        }
        Ok(InnerSettings {
            method,
            open_options: OpenOptions { progress: self.progress.clone(), ..open_options },
            encrypt: encryption.is_on,
            is_secret: inner.is_secret(),
        })
    }

    fn job<'a>(&'a self, level: &'a LevelSnapshot, settings: &'a InnerSettings) -> Job<'a> {
        Job {
            old: &level.archive,
            items: level.items(),
            contents: level,
            method: &settings.method,
            recompress: false,
            encrypt: settings.encrypt,
            memory_limit: settings.open_options.cache.decoding().memory_limit,
            directory: self.scratch,
            encrypts_scratch: settings.is_secret,
            progress: self.progress,
            is_export: false,
            repack_as: None,
        }
    }
}
