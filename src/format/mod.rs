//! Archive formats: from bytes to entries and blocks, and back.
//!
//! Opening reads headers and indexes only, where the format has them. Writing is two steps: a
//! [`Plan`] decides what to copy, splice or encode, and then writes to an [`Output`].

pub mod charset;
mod entry;
mod identify;
mod job;
mod naming;
mod output;
mod read_only;
mod scratch;
mod sevenz;
mod stream;
mod tar;
pub mod volumes;
pub mod zip;

use std::path::PathBuf;
use std::sync::Arc;

pub use entry::{Data, Entry, EntryId, Kind, Metadata, Span, Xattrs};
pub use identify::open;
pub use job::{Action, Changes, Contents, Item, Job, Piece, Plan, Step};
pub use naming::split_suffix;
pub use output::{Output, Segment};
pub use scratch::Scratch;
pub use stream::index;

use crate::base::disk::Dir;
use crate::base::error::Result;
use crate::base::progress::Progress;
use crate::base::source::Source;
use crate::cache::{Cache, Decoded};
use crate::method::{Container, Precedent};

/// An open archive.
pub struct Archive {
    pub format: Arc<dyn Format>,
    pub decoded: Decoded,
    pub source: Source,
}

/// What opening an archive needs besides its bytes.
#[derive(Clone)]
pub struct Opening {
    /// The archive's file name, from which nameless entries get theirs.
    pub file_name: Vec<u8>,
    /// The archive's absolute path, by which an index knows whether its archive is gone.
    pub path: PathBuf,
    /// Read on behind a tar's end marker, for tars that were joined with `cat`.
    pub ignore_zeros: bool,
    /// The code page of legacy names. `None` has it detected.
    pub charset: Option<String>,
    /// Show a compressed stream as one file, even if that is a tar.
    pub is_single_file: bool,
    /// `format=` or a waiting journal says that a compressed stream holds a tar, which settles what zeros are.
    pub expects_tar: bool,
    /// It also holds the password and the memory limit.
    pub cache: Cache,
    pub progress: Arc<Progress>,
    /// Where the results of scanning compressed streams are kept for the next mount.
    pub indexes: Option<Arc<Dir>>,
    /// Set when a save reads back what it wrote, which has to be read as the same kind of archive.
    pub known_type: Option<Type>,
}

/// A kind of archive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub container: Container,
    /// Whether the container holds a tar.
    pub tar: bool,
}

impl Type {
    /// Whether the archive is one compressed file, and can hold nothing else.
    pub fn is_single_file(self) -> bool {
        !self.tar && !matches!(self.container, Container::SevenZ | Container::Zip)
    }
}

/// What one format knows of one archive. `read_only.rs` has to forward every method.
pub trait Format: Send + Sync {
    fn archive_type(&self) -> Type;

    /// Goes through the entries in their stored order, the same way each time.
    ///
    /// It runs at mount and at each save. Holding entries only in passing keeps memory low.
    fn entries(&self, visit: &mut dyn FnMut(Entry) -> Result<()>) -> Result<()>;

    /// The kind of block that new data should follow.
    fn prevalent(&self) -> Option<Precedent>;

    /// Whether anything in the archive is encrypted, so that what is added will be.
    fn is_encrypted(&self) -> bool {
        false
    }

    /// The code page in use for legacy names, if there are any. Opening with it gives the same names.
    fn charset(&self) -> Option<String> {
        None
    }

    /// Why the archive can be read but not saved, such as being cut short.
    fn read_only_reason(&self) -> Option<String> {
        None
    }

    /// The offset from which a program that appends in place (`tar -r`, `zip -g`) overwrites the file.
    fn append_offset(&self) -> Option<u64> {
        None
    }

    /// Whether a file with this name, one part of a path, reads back under it once saved.
    fn can_store_name(&self, name: &[u8], options: &crate::method::Options) -> bool;

    /// Decides how to write `job`. It decodes little or nothing, since `--status` calls it too.
    fn plan<'a>(&'a self, job: &'a Job<'a>) -> Result<Box<dyn Plan + 'a>>;
}

/// The bytes of an archive that holds nothing, or one empty file.
pub fn empty(kind: Type) -> Result<Vec<u8>> {
    match kind.container {
        Container::SevenZ => Ok(sevenz::empty()),
        Container::Zip => Ok(zip::empty()),
        _ => stream::empty(kind),
    }
}
