//! An open archive: what its format has found, and the two traits through which it is read and written.

use std::path::PathBuf;
use std::sync::Arc;

use super::stream::Stream;
use super::{ArchiveType, Carried, Entry, Job, Omission, Plan};
use crate::base::disk::Dir;
use crate::base::error::{Error, Result};
use crate::base::progress::Progress;
use crate::cache::{Cache, Decoded};
use crate::method::{InheritedMethod, Options, ZipCipher};
use crate::source::Source;

/// Why a sound archive has no writer.
pub(super) const NOT_WRITTEN: &str = "packfs does not write its format";

/// An open archive.
pub struct Archive {
    pub kind: ArchiveType,
    /// Its packed bytes.
    pub source: Source,
    /// The bytes that its entries' data points into.
    pub decoded: Decoded,
    pub reader: Arc<dyn Reader>,
    /// What it may hold that `reader` does not list.
    pub omissions: Vec<Omission>,
    /// Its writer, or why its format cannot write it.
    writer: Result<Arc<dyn Writer>, String>,
    /// Why its file must not be replaced, even if there is a writer.
    obstacle: Option<String>,
}

/// What a format makes of a file.
pub struct Opened {
    pub decoded: Decoded,
    pub reader: Arc<dyn Reader>,
    /// The writer, or why the archive is read-only, as words that follow "mounting read-only, as".
    pub writer: Result<Arc<dyn Writer>, String>,
    /// What the file may hold that `reader` does not list.
    pub omissions: Vec<Omission>,
}

/// What opening an archive needs besides its bytes.
#[derive(Clone)]
pub struct OpenOptions {
    /// The archive's file name, from which nameless entries get theirs.
    pub file_name: Vec<u8>,
    /// The archive's absolute path, by which an index knows whether its archive is gone.
    pub path: PathBuf,
    /// Read on behind a tar's end marker, for tars that were joined with `cat`.
    pub ignore_zeros: bool,
    /// The code page of legacy names. `None` has it detected.
    pub charset: Option<String>,
    /// Show a compressed stream as one file, even if that is an archive.
    pub is_single_file: bool,
    /// Whether the user says that the file is a tar, which settles what zeros are.
    pub expects_tar: bool,
    /// Whether a journal holds edits of this very file. Only a writable mount can reach them, so a
    /// mere doubt does not make it read-only.
    pub has_waiting_edits: bool,
    /// The chunk cache that the archive reads through. It also carries the keys and the decoders' memory limit.
    pub cache: Cache,
    pub progress: Arc<Progress>,
    /// Where the results of scanning compressed streams are kept for the next mount.
    pub indexes: Option<Arc<Dir>>,
    /// The directory for nameless files that hold the archive's data in the clear, if there may be any.
    pub temporary: Option<Arc<Dir>>,
    /// Set when a save reads back what it wrote, which has to be read as the same kind of archive.
    pub known_type: Option<ArchiveType>,
    /// What that save knows of it already.
    pub carried: Option<Arc<Carried>>,
}

/// What a [`Reader`] has decoded to list its entries, if anything. It is freed when the last hold is dropped.
pub type ListingHold = Option<Arc<dyn Send + Sync>>;

/// Lists one archive. The data is read through [`Archive::decoded`].
pub trait Reader: Send + Sync {
    /// Goes through the entries in their stored order, the same way each time.
    ///
    /// It runs at mount and at each save. Holding entries only in passing keeps memory low.
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()>;

    /// Keeps what [`Self::entries`] would decode anew each time, for as long as the result is kept.
    fn hold_listing(&self) -> Result<ListingHold> {
        Ok(None)
    }

    /// The method that most of the data is packed with, which new data follows.
    fn dominant_method(&self) -> Option<InheritedMethod> {
        None
    }

    /// Whether anything in the archive is encrypted, so that what is added will be.
    fn is_encrypted(&self) -> bool {
        false
    }

    /// Whether even the names are encrypted.
    fn hides_names(&self) -> bool {
        false
    }

    /// The ciphers that a zip's members have, each once.
    fn zip_ciphers(&self) -> Vec<ZipCipher> {
        Vec::new()
    }

    /// The code page in use for legacy names, if there are any. Opening with it gives the same names.
    fn charset(&self) -> Option<String> {
        None
    }

    /// Where the archive ends in its file, for a format whose files may go on with other data.
    fn end(&self) -> Option<u64> {
        None
    }

    /// The offset from which a program that appends in place (`tar -r`, `zip -g`) overwrites the file.
    fn append_offset(&self) -> Option<u64> {
        None
    }

    /// Whether opening it has met damage, so that it lists only what could be salvaged.
    fn is_damaged(&self) -> bool {
        false
    }

    /// Whether more archives follow this one's end marker, which [`OpenOptions::ignore_zeros`] would show.
    fn hides_joined_archives(&self) -> bool {
        false
    }
}

/// Writes new archives in the dialect of an existing one, and reuses its packed bytes where it can.
pub trait Writer: Send + Sync {
    /// Whether a file with this name, one part of a path, reads back under it once saved.
    fn can_store_name(&self, name: &[u8], options: &Options) -> bool;

    /// Decides how to write `job`. It decodes little or nothing, since `--status` calls it too.
    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>>;

    /// The stream that a sequential archive lies in, for [`Job::repack_as`].
    fn stream(&self) -> Option<&Stream> {
        None
    }
}

impl Opened {
    /// For a format that reads and writes through one value. With a `defect`, it is read-only for that reason.
    pub fn writable(
        archive: impl Reader + Writer + 'static,
        decoded: Decoded,
        defect: Option<String>,
    ) -> Self {
        let archive = Arc::new(archive);
        Self::new(archive.clone(), decoded, defect.map_or(Ok(archive), Err))
    }

    /// For a format that is only read. `defect` is what the user should know of this very archive.
    pub fn read_only(reader: impl Reader + 'static, decoded: Decoded, defect: Option<String>) -> Self {
        let reason = defect.unwrap_or_else(|| NOT_WRITTEN.into());
        Self::new(Arc::new(reader), decoded, Err(reason))
    }

    /// If `reader` is damaged, the reason for having no `writer` tells how, and is the first omission.
    pub(super) fn new(
        reader: Arc<dyn Reader>,
        decoded: Decoded,
        writer: Result<Arc<dyn Writer>, String>,
    ) -> Self {
        let damage = writer.as_ref().err().filter(|_| reader.is_damaged());
        let omissions = damage.map(Omission::damage).into_iter().collect();
        Self { decoded, reader, writer, omissions }
    }

    /// Adds the `omissions` that it does not have yet.
    pub fn omitting(mut self, omissions: impl IntoIterator<Item = Omission>) -> Self {
        for omission in omissions {
            if !self.omissions.iter().any(|known| known.text() == omission.text()) {
                self.omissions.push(omission);
            }
        }
        self
    }
}

impl Archive {
    pub(super) fn new(kind: ArchiveType, source: Source, opened: Opened) -> Self {
        Self {
            kind,
            source,
            decoded: opened.decoded,
            reader: opened.reader,
            omissions: opened.omissions,
            writer: opened.writer,
            obstacle: None,
        }
    }

    /// Fails if the archive is read-only.
    pub fn writer(&self) -> Result<&dyn Writer> {
        match &self.obstacle {
            Some(reason) => Err(Error::unsupported(reason)),
            None => self.export_writer(),
        }
    }

    /// The writer for another file than its own, which a split archive has too. Fails if this one is flawed.
    pub fn export_writer(&self) -> Result<&dyn Writer> {
        self.writer.as_deref().map_err(Error::unsupported)
    }

    /// Why the archive can be read but not saved, such as being cut short.
    pub fn read_only_reason(&self) -> Option<&str> {
        self.obstacle.as_ref().or(self.writer.as_ref().err()).map(String::as_str)
    }

    /// The same archive, read-only for a reason that lies outside it and that its format cannot know.
    pub(super) fn read_only(self, reason: String) -> Self {
        Self { obstacle: Some(reason), ..self }
    }
}

#[cfg(test)]
impl OpenOptions {
    /// No password, no index, and a small cache.
    pub fn for_test(file_name: &str) -> Self {
        Self {
            file_name: file_name.into(),
            path: file_name.into(),
            ignore_zeros: false,
            charset: None,
            is_single_file: false,
            expects_tar: false,
            has_waiting_edits: false,
            cache: Cache::new(1 << 20, None, Default::default()),
            progress: Arc::default(),
            indexes: None,
            temporary: None,
            known_type: None,
            carried: None,
        }
    }
}
