//! Archive formats: from bytes to entries and blocks, and back.
//!
//! [`open`] tells what a file is and finds its row in the [`table`] of formats. The result is an
//! [`Archive`] with a [`Reader`] and, unless it is read-only, a [`Writer`]. Opening reads headers
//! and indexes only, where the format has them. Writing is two steps: a [`Plan`] decides what to
//! copy, splice or encode, and then writes to an [`Output`].
//!
//! A compressor (xz, gzip, lz4 and so on) is no format, but a wrapper around one: [`stream`] decodes
//! and encodes them, and [`compressed`] finds out what they hold.

mod ar;
mod archive;
mod cab;
pub mod charset;
mod compressed;
mod cpio;
mod descriptor;
mod dos;
mod entry;
mod identify;
mod image;
mod iso;
mod job;
mod loose;
mod naming;
mod omission;
mod order;
mod output;
mod padding;
mod planner;
#[cfg(feature = "rar")]
mod rar;
mod rpm;
mod scratch;
mod sevenz;
mod signature;
mod single_file;
mod squashfs;
mod stream;
mod table;
mod tar;
mod udf;
pub mod volumes;
pub mod zip;

use archive::Opened;
pub use archive::{Archive, ListingHold, OpenOptions, Reader, Writer};
pub use descriptor::Fidelity;
pub use entry::{Data, Entry, EntryId, Kind, Metadata, Span, Xattrs};
pub use identify::{leading_zeros, open};
pub use job::{Action, Carried, Changes, Contents, Item, Job, Piece, Plan, Step};
pub use loose::LooseFiles;
pub use naming::{ArchiveType, split_suffix};
pub use omission::Omission;
pub use output::{Output, Segment, Sink};
pub use scratch::Scratch;
pub use stream::index;
pub use tar::LeadingZeros;
