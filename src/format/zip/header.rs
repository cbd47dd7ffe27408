//! The local file header (APPNOTE 4.3.7) and the central directory header (4.3.12).
//!
//! Both hold their fields as stored, so writing one that was read gives the same bytes.

use super::extra::{self, ExtraFields};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::source::Source;

/// The value of a 32-bit field whose real value is in a Zip64 record (4.4.1.4).
pub const IN_ZIP64: u32 = u32::MAX;
/// The version of the specification that brought Zip64, times ten.
pub const ZIP64_VERSION: u16 = 45;

/// The optional signature of a data descriptor (4.3.9).
pub const DESCRIPTOR_SIGNATURE: [u8; 4] = *b"PK\x07\x08";
/// The length of a data descriptor with a signature and sizes of 8 bytes.
pub const MAX_DESCRIPTOR_LEN: u64 = 24;

bitflags::bitflags! {
    /// The general purpose bit flag (4.4.4).
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct GeneralPurposeFlags: u16 {
        const ENCRYPTED = 1;
        /// For Implode a large window, for LZMA an end marker, for Deflate a hint of the level.
        const OPTION_1 = 1 << 1;
        /// For Implode a literal tree.
        const OPTION_2 = 1 << 2;
        /// The CRC and the sizes follow the data.
        const DATA_DESCRIPTOR = 1 << 3;
        const PATCHED = 1 << 5;
        const STRONG_ENCRYPTION = 1 << 6;
        /// The language encoding flag: the name and the comment are UTF-8.
        const UTF8 = 1 << 11;
    }
}

/// The fields that both headers have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CommonFields {
    /// "Version needed to extract" (4.4.3), times ten.
    pub version_needed: u16,
    pub flags: GeneralPurposeFlags,
    /// The compression method (4.4.5).
    pub method: u16,
    /// With `date`, the last modification in MS-DOS form and local time (4.4.6).
    pub time: u16,
    pub date: u16,
    pub crc: u32,
    compressed_size: u32,
    uncompressed_size: u32,
    /// The file name (4.4.17), not decoded.
    pub name: Vec<u8>,
    pub extra: ExtraFields,
}

impl CommonFields {
    /// Reads the fixed fields, and returns them with the lengths of the name and the extra fields.
    fn parse(bytes: &mut Bytes<'_>) -> Result<(Self, u16, u16)> {
        let common = Self {
            version_needed: bytes.u16()?,
            flags: GeneralPurposeFlags::from_bits_retain(bytes.u16()?),
            method: bytes.u16()?,
            time: bytes.u16()?,
            date: bytes.u16()?,
            crc: bytes.u32()?,
            compressed_size: bytes.u32()?,
            uncompressed_size: bytes.u32()?,
            ..Self::default()
        };
        Ok((common, bytes.u16()?, bytes.u16()?))
    }

    /// Appends what [`Self::parse`] reads.
    fn put_fixed(&self, out: &mut Vec<u8>) -> Result<()> {
        out.put_u16(self.version_needed).put_u16(self.flags.bits()).put_u16(self.method);
        out.put_u16(self.time)
            .put_u16(self.date)
            .put_u32(self.crc)
            .put_u32(self.compressed_size)
            .put_u32(self.uncompressed_size);
        out.put_u16(self.length_of(&self.name)?).put_u16(self.length_of(&self.extra.0)?);
        Ok(())
    }

    /// The value for the length field of a name, a comment or the extra fields. Fails if that needs over
    /// 16 bits.
    fn length_of(&self, field: &[u8]) -> Result<u16> {
        let too_long = || Error::unsupported("its name or its header is too long for a zip");
        field.len().try_into().map_err(|_| too_long().about(Escaped(&self.name)))
    }

    /// Sets the Zip64 extra field, or removes it if there are no `values`.
    fn set_zip64(&mut self, values: &[u8]) {
        if values.is_empty() {
            self.extra.remove(extra::ZIP64);
        } else {
            self.extra.set(extra::ZIP64, values);
            self.version_needed = self.version_needed.max(ZIP64_VERSION);
        }
    }
}

/// The value for a 32-bit field: `value` if it fits, or else [`IN_ZIP64`].
pub fn narrowed(value: u64) -> u32 {
    value.try_into().unwrap_or(IN_ZIP64)
}

/// The local file header, which precedes a member's data (4.3.7).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct LocalFileHeader(pub CommonFields);

impl LocalFileHeader {
    pub const SIGNATURE: [u8; 4] = *b"PK\x03\x04";
    /// The length without the name and the extra fields.
    pub const FIXED_LEN: u64 = 30;

    pub fn read(source: &Source, position: u64) -> Result<Self> {
        // Enough for nearly every header, which then takes one read.
        let mut record = source.bytes_up_to(position, 256)?;
        let mut bytes = Bytes(&record);
        if bytes.array()? != Self::SIGNATURE {
            return Err(Error::damaged("a local header is damaged"));
        }
        let (common, name, extra) = CommonFields::parse(&mut bytes)?;
        let len = Self::FIXED_LEN + u64::from(name) + u64::from(extra);
        if len > record.len() as u64 {
            record = source.bytes(position, len)?;
        }
        let mut bytes = Bytes(&record[Self::FIXED_LEN as usize..]);
        Ok(Self(CommonFields {
            name: bytes.take(name)?.into(),
            extra: ExtraFields(bytes.take(extra)?.into()),
            ..common
        }))
    }

    /// Like [`Self::read`], but gives `None` if there is no whole header at `position`.
    pub fn read_if_there(source: &Source, position: u64) -> Result<Option<Self>> {
        match Self::read(source, position) {
            Err(error) if error.is_damage() => Ok(None),
            read => read.map(Some),
        }
    }

    /// The compressed size (4.4.8), which means nothing if a data descriptor follows.
    pub fn compressed_size(&self) -> u64 {
        if self.0.compressed_size == IN_ZIP64
            && let Some(field) = self.0.extra.get(extra::ZIP64)
        {
            // It is the second of two sizes, unless the writer left the first one out.
            return Bytes(field.get(8..16).unwrap_or(field)).u64().unwrap_or(IN_ZIP64.into());
        }
        self.0.compressed_size.into()
    }

    /// The uncompressed size (4.4.9), which means nothing if a data descriptor follows.
    pub fn uncompressed_size(&self) -> u64 {
        if self.0.uncompressed_size == IN_ZIP64
            && let Some(field) = self.0.extra.get(extra::ZIP64)
        {
            return Bytes(field).u64().unwrap_or(IN_ZIP64.into());
        }
        self.0.uncompressed_size.into()
    }

    pub fn len(&self) -> u64 {
        Self::FIXED_LEN + (self.0.name.len() + self.0.extra.0.len()) as u64
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = Self::SIGNATURE.to_vec();
        self.0.put_fixed(&mut out)?;
        out.put(&self.0.name).put(&self.0.extra.0);
        Ok(out)
    }

    /// Stores both sizes. In a local header, a Zip64 field has both or is absent (4.5.3).
    pub fn set_sizes(&mut self, uncompressed_size: u64, compressed_size: u64) {
        let mut zip64 = Vec::new();
        self.0.uncompressed_size = narrowed(uncompressed_size);
        self.0.compressed_size = narrowed(compressed_size);
        if self.0.uncompressed_size == IN_ZIP64 || self.0.compressed_size == IN_ZIP64 {
            self.0.uncompressed_size = IN_ZIP64;
            self.0.compressed_size = IN_ZIP64;
            zip64.put_u64(uncompressed_size).put_u64(compressed_size);
        }
        self.0.set_zip64(&zip64);
    }
}

/// A member's header in the central directory (4.3.12).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CentralDirectoryHeader {
    pub common: CommonFields,
    /// The version of the specification that the writer knew, times ten.
    pub version_made_by: u8,
    /// The system whose attributes the header has (4.4.2).
    pub host: u8,
    disk_number_start: u16,
    /// The lowest bit says that the data is text (4.4.14).
    pub internal_attributes: u16,
    pub external_attributes: u32,
    /// "Relative offset of local header" (4.4.16).
    offset: u32,
    pub comment: Vec<u8>,
}

/// The fields of a central header that Zip64 widens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SizesAndOffset {
    pub uncompressed_size: u64,
    pub compressed_size: u64,
    /// The offset of the local header within its disk, which is a volume of a split archive.
    pub offset: u64,
    pub disk_number_start: u32,
}

impl CentralDirectoryHeader {
    pub const SIGNATURE: [u8; 4] = *b"PK\x01\x02";
    /// The length without the name, the extra fields and the comment.
    pub const FIXED_LEN: u64 = 46;

    /// The length of the header that `record` starts with.
    pub fn len_of(record: &[u8]) -> Result<u64> {
        let mut bytes = Bytes(record);
        if bytes.array()? != Self::SIGNATURE {
            return Err(Error::damaged("the central directory is damaged"));
        }
        bytes.take(24)?;
        Ok(Self::FIXED_LEN + u64::from(bytes.u16()?) + u64::from(bytes.u16()?) + u64::from(bytes.u16()?))
    }

    pub fn parse(record: &[u8]) -> Result<Self> {
        let mut bytes = Bytes(record);
        let [_, _, _, _, version_made_by, host] = bytes.array()?;
        let (common, name, extra) = CommonFields::parse(&mut bytes)?;
        let comment = bytes.u16()?;
        Ok(Self {
            version_made_by,
            host,
            disk_number_start: bytes.u16()?,
            internal_attributes: bytes.u16()?,
            external_attributes: bytes.u32()?,
            offset: bytes.u32()?,
            common: CommonFields {
                name: bytes.take(name)?.into(),
                extra: ExtraFields(bytes.take(extra)?.into()),
                ..common
            },
            comment: bytes.take(comment)?.into(),
        })
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut out = Vec::with_capacity(256);
        out.put(&Self::SIGNATURE).put(&[self.version_made_by, self.host]);
        self.common.put_fixed(&mut out)?;
        out.put_u16(self.common.length_of(&self.comment)?).put_u16(self.disk_number_start);
        out.put_u16(self.internal_attributes).put_u32(self.external_attributes).put_u32(self.offset);
        out.put(&self.common.name).put(&self.common.extra.0).put(&self.comment);
        Ok(out)
    }

    /// The sizes, the offset and the disk at their full width. A Zip64 field has just those values whose
    /// own fields are full, in this order (4.5.3).
    pub fn sizes_and_offset(&self) -> SizesAndOffset {
        let mut zip64 = Bytes(self.common.extra.get(extra::ZIP64).unwrap_or_default());
        // Writers that know no Zip64 mean a full field literally.
        let mut wide = |field: u32| match field {
            IN_ZIP64 => zip64.u64().unwrap_or(field.into()),
            _ => field.into(),
        };
        let (uncompressed_size, compressed_size, offset) =
            (wide(self.common.uncompressed_size), wide(self.common.compressed_size), wide(self.offset));
        let disk_number_start = if self.disk_number_start == u16::MAX {
            zip64.u32().unwrap_or(0)
        } else {
            self.disk_number_start.into()
        };
        SizesAndOffset { uncompressed_size, compressed_size, offset, disk_number_start }
    }

    /// Stores the sizes and an offset on the first disk, with Zip64 only for the values that need it.
    pub fn set_sizes_and_offset(&mut self, uncompressed_size: u64, compressed_size: u64, offset: u64) {
        let mut zip64 = Vec::new();
        let mut store = |value| {
            if narrowed(value) == IN_ZIP64 {
                zip64.put_u64(value);
            }
            narrowed(value)
        };
        self.common.uncompressed_size = store(uncompressed_size);
        self.common.compressed_size = store(compressed_size);
        self.offset = store(offset);
        self.disk_number_start = 0;
        self.common.set_zip64(&zip64);
    }

    /// Changes the offset to one on the first disk, and as little else as it can.
    pub fn move_to(&mut self, offset: u64) {
        let SizesAndOffset { uncompressed_size, compressed_size, disk_number_start, .. } =
            self.sizes_and_offset();
        if disk_number_start != 0 {
            return self.set_sizes_and_offset(uncompressed_size, compressed_size, offset);
        }
        let before = 8 * [self.common.uncompressed_size, self.common.compressed_size]
            .iter()
            .filter(|field| **field == IN_ZIP64)
            .count();
        let wide =
            self.common.extra.get_mut(extra::ZIP64).and_then(|zip64| zip64.get_mut(before..before + 8));
        match (self.offset, wide) {
            (IN_ZIP64, Some(field)) => field.copy_from_slice(&offset.to_le_bytes()),
            _ if narrowed(offset) != IN_ZIP64 => self.offset = narrowed(offset),
            _ => self.set_sizes_and_offset(uncompressed_size, compressed_size, offset),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zip64_holds_just_what_does_not_fit() {
        let mut header = CentralDirectoryHeader::default();
        header.set_sizes_and_offset(5 << 30, 7, 9);
        assert_eq!(header.common.extra.0, b"\x01\0\x08\0\0\0\0\x40\x01\0\0\0");
        for offset in [u32::MAX.into(), 6 << 30, 3] {
            header.move_to(offset);
            let read = CentralDirectoryHeader::parse(&header.to_bytes().unwrap()).unwrap();
            assert_eq!(
                read.sizes_and_offset(),
                SizesAndOffset {
                    uncompressed_size: 5 << 30,
                    compressed_size: 7,
                    offset,
                    disk_number_start: 0
                }
            );
        }
        header.set_sizes_and_offset(1, 2, 3);
        assert_eq!(header.common.extra.0, b"");

        let mut local = LocalFileHeader::default();
        local.set_sizes(5 << 30, 7);
        assert_eq!(
            (local.0.compressed_size, local.0.extra.0.len(), local.0.version_needed),
            (IN_ZIP64, 20, 45)
        );
    }
}
