//! What a header says, in terms that both generations of RAR share.

use std::ops::Range;

use crate::base::error::Error;
use crate::codec::cipher::rar::Rar5Kdf;
use crate::codec::rar::{Member, Method};
use crate::format::Entry;
use crate::format::dos::NameForm;

/// One header, and the length of the data behind it.
pub struct Header {
    pub kind: HeaderKind,
    pub data_size: u64,
}

/// The types of header that matter for reading.
pub enum HeaderKind {
    /// RAR 5's first header if all that follow are encrypted.
    Encryption(Rar5Kdf),
    Main(MainHeader),
    File(Box<FileHeader>),
    End {
        has_next_volume: bool,
    },
    /// A comment, a recovery record, a copy of the headers for quick opening, an ACL and the like.
    Other,
}

/// The header that starts a volume.
#[derive(Clone, Copy, Default)]
pub struct MainHeader {
    /// Whether it is one of a set. `None` if only the password would tell.
    pub is_volume: Option<bool>,
    /// Its place in the set, from 0. Only RAR 5 tells.
    pub volume_number: Option<u64>,
    /// Whether the volumes are named `a.rar`, `a.r00` and so on.
    pub has_old_names: bool,
    pub is_solid: bool,
    /// Whether the headers behind it are encrypted.
    pub hides_names: bool,
}

/// The header of a member, or of the part that a member has in one volume.
pub struct FileHeader {
    /// Its path is still the stored name, and its data is empty unless the header holds it.
    pub entry: Entry,
    pub name_form: NameForm,
    /// Whether the entry, which is a hard link, stands for a file of its own with the same bytes.
    pub is_copy: bool,
    /// In any part but the last, the checksum is of the packed bytes and the size may be wrong.
    pub member: Member,
    /// Unset if the writer read from a pipe, and could not go back.
    pub has_size: bool,
    /// Whether it goes on with the decoder of the compressed member before it.
    pub is_solid: bool,
    pub is_split_before: bool,
    pub is_split_after: bool,
    /// Where its packed bytes are. They add up to the member's packed size.
    pub parts: Vec<Range<u64>>,
    /// Whether none of its packed bytes are lost.
    pub is_whole: bool,
}

impl FileHeader {
    /// Whether it has bytes for a compressor, which a solid member behind it depends on.
    pub fn is_compressed(&self) -> bool {
        self.member.method != Method::Store && (self.member.size > 0 || self.member.packed_size > 0)
    }
}

/// The error for a header whose CRC is wrong.
pub fn bad_checksum() -> Error {
    Error::damaged("a header fails its checksum")
}
