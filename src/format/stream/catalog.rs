//! The interface between a stream and the sequential format that it holds.
//!
//! Such a format has no central list of its entries, so one pass over the stream makes one: a *catalog*. A
//! format that is only read needs no catalog of its own; see [`super::EntryLister`].
//!
//! The first mount calls [`Lister::scan`], [`Catalog::keep_sound`], perhaps [`Catalog::encode`] for the
//! index, and [`Catalog::open`]. A mount from an index calls only [`Lister::parse`] and [`Catalog::open`].

use super::{Scanner, Stream};
use crate::base::error::{Error, Result};
use crate::format::{OpenOptions, Opened};

/// Makes the catalogs of one format.
pub trait Lister: Sync {
    /// Lists the entries up to the archive's end, or up to damage, which is returned with them.
    fn scan(&self, scanner: &mut Scanner<'_>) -> Result<(Box<dyn Catalog>, Option<Error>)>;

    /// Reads what [`Catalog::encode`] wrote. The bytes come from an index, so they cannot be trusted.
    fn parse(&self, encoded: Vec<u8>) -> Result<Box<dyn Catalog>>;

    /// Whether a compressed stream that starts with `head` is in this format though its probe fails.
    fn claims(&self, _head: &[u8], _open_options: &OpenOptions) -> bool {
        false
    }
}

/// The entries that a scan has found. It must not depend on the mount's options, as an index keeps it.
pub trait Catalog {
    /// Drops the entries that a damaged or short stream does not have whole, and notes a cut as its defect.
    fn keep_sound(&mut self, stream: &mut Stream) -> Result<()>;

    /// Appends its bytes for the index.
    fn encode(&self, out: &mut Vec<u8>);

    /// Makes the archive's reader and writer.
    fn open(self: Box<Self>, stream: Stream, open_options: &OpenOptions) -> Result<Opened>;
}
