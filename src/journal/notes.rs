//! What a log holds besides edits: how they are to be saved, and a checksum of the archive that they are for.
//!
//! A note is written only if it has something to tell, so that other logs keep an earlier version. Every new
//! log starts with the notes, and a later one of a kind takes the place of the earlier.

use super::edit::Field;
use super::frame::{Frame, Header, NOTES_VERSION};
use super::{Encryption, Identity, Journal};
use crate::base::bytes::Bytes;
use crate::base::error::{Error, Result};

/// The options of a mount that decide what its save writes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SaveSettings {
    /// The `m...` options, as typed.
    pub method: Vec<String>,
    /// Whether the next save encodes every block anew.
    pub recompress: bool,
    /// Whether saves encrypt, and the strongest cipher that a zip had when it last had any.
    pub encryption: Encryption,
}

impl Field for SaveSettings {
    fn encode(&self, out: &mut Vec<u8>) {
        self.recompress.encode(out);
        self.encryption.encode(out);
        for option in &self.method {
            option.as_bytes().to_vec().encode(out);
        }
    }

    /// Takes all that is left of `bytes`.
    fn decode(bytes: &mut Bytes<'_>) -> Result<Self> {
        let recompress = Field::decode(bytes)?;
        let encryption = Field::decode(bytes)?;
        let mut method = Vec::new();
        while !bytes.is_empty() {
            let option = String::from_utf8(Field::decode(bytes)?).ok();
            let option = option.filter(|option| crate::method::is_method_option(option));
            method.push(option.ok_or_else(|| Error::damaged("it has a method option that is none"))?);
        }
        Ok(Self { method, recompress, encryption })
    }
}

/// The notes of an open journal.
#[derive(Default)]
pub(super) struct Notes {
    pub settings: SaveSettings,
    /// The CRC-64 of the whole base, once that is known.
    pub checksum: Option<u64>,
    /// Whether somebody has set out to compute it.
    pub is_checksum_claimed: bool,
    /// Whether the log lacks some of this.
    pub are_unwritten: bool,
}

impl Journal {
    pub fn settings(&self) -> &SaveSettings {
        &self.notes.settings
    }

    /// Has the log say that its edits are to be saved with `settings`.
    pub fn note_settings(&mut self, settings: SaveSettings) {
        // Unless its header says otherwise, an encrypted log implies an encrypted archive.
        self.is_archive_plain = self.is_encrypted() && !settings.encryption.is_on;
        if settings != self.notes.settings {
            self.notes.settings = settings;
            self.write_notes_soon();
        }
    }

    /// The identity of the base, if that is too large to be hashed whole and nobody has asked before.
    ///
    /// The caller is to compute its checksum for [`Self::note_checksum`].
    pub fn claim_checksum(&mut self) -> Option<Identity> {
        let is_claimed = std::mem::replace(&mut self.notes.is_checksum_claimed, true);
        (!is_claimed && self.base.identity.has_middle()).then(|| self.base.identity.clone())
    }

    /// Has the log say that the archive with `identity` has this CRC-64, unless a save has replaced that.
    pub fn note_checksum(&mut self, identity: &Identity, checksum: u64) {
        if *identity == self.base.identity && self.notes.checksum != Some(checksum) {
            self.notes.checksum = Some(checksum);
            self.write_notes_soon();
        }
    }

    /// Writes the notes now if that can be done, and otherwise before the next edit.
    fn write_notes_soon(&mut self) {
        self.notes.are_unwritten = true;
        if let Err(error) = self.write_notes() {
            log::debug!("journal: its notes wait for the next edit: {error}");
        }
    }

    /// Appends the notes to the log, if there is one and it lacks any.
    pub(super) fn write_notes(&mut self) -> Result<()> {
        if self.log.is_some() && self.notes.are_unwritten {
            for frame in self.note_frames() {
                self.upgrade(NOTES_VERSION)?;
                self.append_frame(&frame)?;
            }
        }
        // A log that is yet to be made starts with them.
        self.notes.are_unwritten = false;
        Ok(())
    }

    fn note_frames(&self) -> Vec<Frame> {
        let mut frames = Vec::new();
        if self.notes.settings != SaveSettings::default() {
            frames.push(Frame::Settings(self.notes.settings.clone()));
        }
        if let Some(checksum) = self.notes.checksum {
            frames.push(Frame::Checksum(self.base.identity.clone(), checksum));
        }
        frames
    }

    /// The bytes that a new log starts with: the header, in at least `version`, and the notes.
    pub(super) fn log_start(&self, version: u32) -> Result<Vec<u8>> {
        let frames = self.note_frames();
        let mut bytes = self.header().encode();
        let needed = if frames.is_empty() { Header::version(&bytes) } else { NOTES_VERSION };
        Header::set_version(&mut bytes, version.max(needed));
        for frame in frames {
            bytes.extend(frame.encode(bytes.len() as u64)?);
        }
        Ok(bytes)
    }
}
