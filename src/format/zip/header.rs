//! The local file header (APPNOTE 4.3.7) and the central directory header (4.3.12).
//!
//! Both hold their fields as stored, so writing one that was read gives the same bytes.

use super::extra::{self, Extra};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::source::Source;

/// In a 32-bit field: the value is in a Zip64 record.
pub const IN_ZIP64: u32 = u32::MAX;
/// The version of the specification that brought Zip64, times ten.
pub const ZIP64_VERSION: u16 = 45;

/// The data descriptor (4.3.9) may start with this.
pub const DESCRIPTOR_SIGNATURE: [u8; 4] = *b"PK\x07\x08";
/// The length of one with a signature and sizes of 8 bytes.
pub const MAX_DESCRIPTOR: u64 = 24;

bitflags::bitflags! {
    /// The general purpose bit flag (4.4.4).
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u16 {
        const ENCRYPTED = 1;
        /// For Implode a large window, for LZMA an end marker, for Deflate a hint of the level.
        const OPTION_1 = 1 << 1;
        /// For Implode a literal tree.
        const OPTION_2 = 1 << 2;
        const DATA_DESCRIPTOR = 1 << 3;
        const PATCHED = 1 << 5;
        const STRONG_ENCRYPTION = 1 << 6;
        const UTF8 = 1 << 11;
    }
}

/// The fields that both headers have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Common {
    pub version_needed: u16,
    pub flags: Flags,
    pub method: u16,
    pub time: u16,
    pub date: u16,
    pub crc: u32,
    packed: u32,
    size: u32,
    pub name: Vec<u8>,
    pub extra: Extra,
}

impl Common {
    /// Reads the fixed fields, and returns them with the lengths of the name and the extra fields.
    fn parse(bytes: &mut Bytes<'_>) -> Result<(Self, u16, u16)> {
        let common = Self {
            version_needed: bytes.u16()?,
            flags: Flags::from_bits_retain(bytes.u16()?),
            method: bytes.u16()?,
            time: bytes.u16()?,
            date: bytes.u16()?,
            crc: bytes.u32()?,
            packed: bytes.u32()?,
            size: bytes.u32()?,
            ..Self::default()
        };
        Ok((common, bytes.u16()?, bytes.u16()?))
    }

    fn put_fixed(&self, out: &mut Vec<u8>) -> Result<()> {
        out.put_u16(self.version_needed).put_u16(self.flags.bits()).put_u16(self.method);
        out.put_u16(self.time).put_u16(self.date).put_u32(self.crc).put_u32(self.packed).put_u32(self.size);
        out.put_u16(self.length_of(&self.name)?).put_u16(self.length_of(&self.extra.0)?);
        Ok(())
    }

    fn length_of(&self, field: &[u8]) -> Result<u16> {
        let too_long = || Error::unsupported("its name or its header is too long for a zip");
        field.len().try_into().map_err(|_| too_long().about(Escaped(&self.name)))
    }

    fn set_zip64(&mut self, values: &[u8]) {
        if values.is_empty() {
            self.extra.remove(extra::ZIP64);
        } else {
            self.extra.set(extra::ZIP64, values);
            self.version_needed = self.version_needed.max(ZIP64_VERSION);
        }
    }
}

/// The value for a 32-bit field.
pub fn narrowed(value: u64) -> u32 {
    value.try_into().unwrap_or(IN_ZIP64)
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalHeader(pub Common);

impl LocalHeader {
    pub const SIGNATURE: [u8; 4] = *b"PK\x03\x04";
    pub const FIXED: u64 = 30;

    pub fn read(source: &Source, position: u64) -> Result<Self> {
        // Enough for nearly every header, which then takes one read.
        let mut record = source.bytes_up_to(position, 256)?;
        let mut bytes = Bytes(&record);
        if bytes.array()? != Self::SIGNATURE {
            return Err(Error::damaged("a local header is damaged"));
        }
        let (common, name, extra) = Common::parse(&mut bytes)?;
        let len = Self::FIXED + u64::from(name) + u64::from(extra);
        if len > record.len() as u64 {
            record = source.bytes(position, len)?;
        }
        let mut bytes = Bytes(&record[Self::FIXED as usize..]);
        Ok(Self(Common { name: bytes.take(name)?.into(), extra: Extra(bytes.take(extra)?.into()), ..common }))
    }

    /// `None` if there is no whole header at `position`.
    pub fn read_if_there(source: &Source, position: u64) -> Result<Option<Self>> {
        match Self::read(source, position) {
            Err(error) if error.is_damage() => Ok(None),
            read => read.map(Some),
        }
    }

    /// The packed size, which means nothing if a data descriptor follows.
    pub fn packed(&self) -> u64 {
        let wide = self.0.extra.get(extra::ZIP64).filter(|_| self.0.packed == IN_ZIP64);
        // It is the second of two sizes, unless the writer left the first one out.
        let wide = wide.and_then(|field| Bytes(field.get(8..16).unwrap_or(field)).u64().ok());
        wide.unwrap_or(self.0.packed.into())
    }

    /// The decoded size, which means nothing if a data descriptor follows.
    pub fn size(&self) -> u64 {
        let wide = self.0.extra.get(extra::ZIP64).filter(|_| self.0.size == IN_ZIP64);
        wide.and_then(|field| Bytes(field).u64().ok()).unwrap_or(self.0.size.into())
    }

    pub fn len(&self) -> u64 {
        Self::FIXED + (self.0.name.len() + self.0.extra.0.len()) as u64
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = Self::SIGNATURE.to_vec();
        self.0.put_fixed(&mut out)?;
        out.put(&self.0.name).put(&self.0.extra.0);
        Ok(out)
    }

    /// Here a Zip64 field has both sizes or is absent (4.5.3).
    pub fn set_sizes(&mut self, size: u64, packed: u64) {
        let mut zip64 = Vec::new();
        (self.0.size, self.0.packed) = (narrowed(size), narrowed(packed));
        if self.0.size == IN_ZIP64 || self.0.packed == IN_ZIP64 {
            (self.0.size, self.0.packed) = (IN_ZIP64, IN_ZIP64);
            zip64.put_u64(size).put_u64(packed);
        }
        self.0.set_zip64(&zip64);
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CentralHeader {
    pub common: Common,
    /// The version of the specification that the writer knew, times ten.
    pub version_made_by: u8,
    /// The system whose attributes the header has (4.4.2).
    pub host: u8,
    volume: u16,
    /// The lowest bit says that the data is text (4.4.14).
    pub internal_attributes: u16,
    pub external_attributes: u32,
    offset: u32,
    pub comment: Vec<u8>,
}

/// The fields of a central header that Zip64 widens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Placement {
    pub size: u64,
    pub packed: u64,
    /// Of the local header, within its volume.
    pub offset: u64,
    pub volume: u32,
}

impl CentralHeader {
    pub const SIGNATURE: [u8; 4] = *b"PK\x01\x02";
    pub const FIXED: u64 = 46;

    /// The length of the header that `record` starts with.
    pub fn len_of(record: &[u8]) -> Result<u64> {
        let mut bytes = Bytes(record);
        if bytes.array()? != Self::SIGNATURE {
            return Err(Error::damaged("the central directory is damaged"));
        }
        bytes.take(24)?;
        Ok(Self::FIXED + u64::from(bytes.u16()?) + u64::from(bytes.u16()?) + u64::from(bytes.u16()?))
    }

    pub fn parse(record: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(record);
        let [_, _, _, _, version_made_by, host] = bytes.array()?;
        let (common, name, extra) = Common::parse(&mut bytes)?;
        let comment = bytes.u16()?;
        Ok(Self {
            version_made_by,
            host,
            volume: bytes.u16()?,
            internal_attributes: bytes.u16()?,
            external_attributes: bytes.u32()?,
            offset: bytes.u32()?,
            common: Common {
                name: bytes.take(name)?.into(),
                extra: Extra(bytes.take(extra)?.into()),
                ..common
            },
            comment: bytes.take(comment)?.into(),
        })
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = Vec::with_capacity(256);
        out.put(&Self::SIGNATURE).put(&[self.version_made_by, self.host]);
        self.common.put_fixed(&mut out)?;
        out.put_u16(self.common.length_of(&self.comment)?).put_u16(self.volume);
        out.put_u16(self.internal_attributes).put_u32(self.external_attributes).put_u32(self.offset);
        out.put(&self.common.name).put(&self.common.extra.0).put(&self.comment);
        Ok(out)
    }

    /// A Zip64 field has just those values whose own fields are full, in this order (4.5.3).
    pub fn placement(&self) -> Placement {
        let mut zip64 = Bytes(self.common.extra.get(extra::ZIP64).unwrap_or_default());
        // Writers that know no Zip64 mean a full field literally.
        let mut wide = |field: u32| match field {
            IN_ZIP64 => zip64.u64().unwrap_or(field.into()),
            _ => field.into(),
        };
        let (size, packed, offset) = (wide(self.common.size), wide(self.common.packed), wide(self.offset));
        let volume = if self.volume == u16::MAX { zip64.u32().unwrap_or(0) } else { self.volume.into() };
        Placement { size, packed, offset, volume }
    }

    /// Places the member in the first volume, with Zip64 only for the values that need it.
    pub fn place(&mut self, size: u64, packed: u64, offset: u64) {
        let mut zip64 = Vec::new();
        [self.common.size, self.common.packed, self.offset] = [size, packed, offset].map(|value| {
            if narrowed(value) == IN_ZIP64 {
                zip64.put_u64(value);
            }
            narrowed(value)
        });
        self.volume = 0;
        self.common.set_zip64(&zip64);
    }

    /// Changes the offset, and as little else as it can.
    pub fn move_to(&mut self, offset: u64) {
        let Placement { size, packed, .. } = self.placement();
        let before =
            8 * [self.common.size, self.common.packed].iter().filter(|size| **size == IN_ZIP64).count();
        let wide =
            self.common.extra.get_mut(extra::ZIP64).and_then(|zip64| zip64.get_mut(before..before + 8));
        match (self.offset, wide) {
            (IN_ZIP64, Some(field)) => field.copy_from_slice(&offset.to_le_bytes()),
            _ if narrowed(offset) != IN_ZIP64 => self.offset = narrowed(offset),
            _ => self.place(size, packed, offset),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zip64_holds_just_what_does_not_fit() {
        let mut header = CentralHeader::default();
        header.place(5 << 30, 7, 9);
        assert_eq!(header.common.extra.0, b"\x01\0\x08\0\0\0\0\x40\x01\0\0\0");
        for offset in [u32::MAX.into(), 6 << 30, 3] {
            header.move_to(offset);
            let read = CentralHeader::parse(&header.to_bytes().unwrap()).unwrap();
            assert_eq!(read.placement(), Placement { size: 5 << 30, packed: 7, offset, volume: 0 });
        }
        header.place(1, 2, 3);
        assert_eq!(header.common.extra.0, b"");

        let mut local = LocalHeader::default();
        local.set_sizes(5 << 30, 7);
        assert_eq!((local.0.packed, local.0.extra.0.len(), local.0.version_needed), (IN_ZIP64, 20, 45));
    }
}
