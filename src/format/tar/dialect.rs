//! What an archive's headers show its readers to know, and so what a save may write.

use super::header::Magic;
use super::member::Headers;
use super::pax::Pax;
use crate::base::bytes::{Bytes, Put};
use crate::base::error::Result;

/// Of equally common magics, the last is taken. So an empty archive is ustar.
const MAGICS: [Magic; 3] = [Magic::V7, Magic::Gnu, Magic::Ustar];

bitflags::bitflags! {
    /// What occurs anywhere in an archive.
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
pub fn is_continued(pax: &Pax) -> bool {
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
    pub fn observe(&mut self, headers: &Headers) {
        // GNU tar writes a label with no magic, whatever the format.
        if headers.header.typeflag() != b'V' {
            self.counts[headers.header.magic() as usize] += 1;
        }
        if !headers.pax.0.is_empty() || headers.header.typeflag() == b'g' {
            self.features |= Features::PAX;
        }
        if headers.header.typeflag() == b'M' || is_continued(&headers.pax) {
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
