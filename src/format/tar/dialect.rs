//! Which formats and extensions an archive uses. Its readers evidently know those, so a save may write
//! them.

use super::header::Magic;
use super::member::MemberHeaders;
use super::pax::PaxRecords;
use super::typeflag::{GNUTYPE_MULTIVOL, GNUTYPE_VOLHDR, XGLTYPE};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;

/// The formats, in the order that breaks ties: of equally common ones, the last is taken. So an empty
/// archive is ustar.
const MAGICS: [Magic; 3] = [Magic::V7, Magic::Gnu, Magic::Ustar];

bitflags::bitflags! {
    /// The extensions that occur anywhere in an archive.
    #[derive(Clone, Copy, Default)]
    pub struct Features: u8 {
        /// A pax header, global or not.
        const PAX = 1;
        /// A `g` header that gives later members their owner or time.
        const DEFAULTS = 1 << 1;
        /// A sparse member, in any form.
        const SPARSE = 1 << 2;
        /// A `SCHILY.nlink` record.
        const LINK_COUNTS = 1 << 3;
        /// The rest of a file from an earlier volume: GNU's type `M`, or a `GNU.volume.filename` record.
        const CONTINUED = 1 << 4;
    }
}

/// Whether these records announce the rest of a file. `GNU.volume.label` does not: any tar may have one.
pub fn is_continued(pax: &PaxRecords) -> bool {
    ["GNU.volume.filename", "GNU.volume.offset", "GNU.volume.size"].iter().any(|key| pax.get(key).is_some())
}

/// The forms that an archive's headers take.
#[derive(Clone, Copy, Default)]
pub struct Dialect {
    /// How many headers have each magic, by its discriminant.
    counts: [u64; MAGICS.len()],
    pub features: Features,
}

impl Dialect {
    /// Counts one member's format, and notes the extensions in its headers.
    pub fn observe(&mut self, headers: &MemberHeaders) {
        // GNU tar writes a label with no magic, whatever the format.
        if headers.header.typeflag() != GNUTYPE_VOLHDR {
            self.counts[headers.header.magic() as usize] += 1;
        }
        if !headers.pax.0.is_empty() || headers.header.typeflag() == XGLTYPE {
            self.features |= Features::PAX;
        }
        if headers.header.typeflag() == GNUTYPE_MULTIVOL || is_continued(&headers.pax) {
            self.features |= Features::CONTINUED;
        }
        if headers.pax.get("SCHILY.nlink").is_some() {
            self.features |= Features::LINK_COUNTS;
        }
    }

    pub fn has(self, features: Features) -> bool {
        self.features.contains(features)
    }

    /// The magic for new members: the commonest.
    pub fn magic(self) -> Magic {
        MAGICS.into_iter().max_by_key(|magic| self.counts[*magic as usize]).unwrap_or(Magic::Ustar)
    }

    /// Appends the dialect in the form that an index stores.
    pub fn encode(self, out: &mut Vec<u8>) {
        for count in self.counts {
            out.put_varint(count);
        }
        out.put_u8(self.features.bits());
    }

    pub fn parse(bytes: &mut Bytes<'_>) -> Result<Self> {
        let counts = [bytes.varint()?, bytes.varint()?, bytes.varint()?];
        Ok(Self { counts, features: Features::from_bits_truncate(bytes.u8()?) })
    }
}
