//! What the header of an RPM package adds to the cpio that is its payload.

use sha2::digest::DynDigest;

use super::Header;
use crate::base::error::Result;
use crate::base::text::hex;

/// The files that a package's header lists.
pub trait FileTable {
    /// The fields and the path of the file with this index, which is all that a stripped header holds.
    fn stripped(&mut self, index: u64) -> Result<(Header, Vec<u8>)>;

    /// What the data of the file at `path` has to hash to, if it is to be checked.
    fn digest(&self, path: &[u8]) -> Option<Digest>;
}

/// A hash under way, and the result that it should have.
pub struct Digest {
    pub hasher: Box<dyn DynDigest>,
    /// In lower-case hexadecimal.
    pub expected: Vec<u8>,
}

impl Digest {
    pub(super) fn matches(self) -> bool {
        hex(&self.hasher.finalize()).as_bytes() == self.expected
    }
}
