//! A header's extra fields (APPNOTE 4.5), edited in place so that the unknown ones stay as they are.

use std::ops::Range;

use crate::base::bytes::{Bytes, Put};

/// The header ID that zipalign's padding of zeros reads as.
pub const PADDING: u16 = 0x0000;
/// Zip64 extended information (4.5.3).
pub const ZIP64: u16 = 0x0001;
/// Three times with a precision of 100 ns (4.5.5).
pub const NTFS: u16 = 0x000a;
/// Two times, 16-bit owners and a link's target (4.5.7).
pub const PKWARE_UNIX: u16 = 0x000d;
/// "UT": up to three times, in Unix seconds.
pub const EXTENDED_TIMESTAMP: u16 = 0x5455;
/// "UX": times, and in a local header 16-bit owners.
pub const INFO_ZIP_UNIX_1: u16 = 0x5855;
/// "up": the file name in UTF-8 (4.6.9).
pub const UNICODE_PATH: u16 = 0x7075;
/// "Ux": 16-bit owners, in a local header only.
pub const INFO_ZIP_UNIX_2: u16 = 0x7855;
/// "ux": owners of any width.
pub const INFO_ZIP_UNIX_3: u16 = 0x7875;
/// The AES version, the key strength and the real compression method.
pub const WINZIP_AES: u16 = 0x9901;
/// "uc": the file comment in UTF-8 (4.6.8).
pub const UNICODE_COMMENT: u16 = 0x6375;
/// "nu": a mode, owners and a link's target, behind their CRC.
pub const ASI_UNIX: u16 = 0x756e;
/// "xl": libarchive's copy of the attributes in a local header, for readers of a pipe.
pub const LOCAL_ATTRIBUTES: u16 = 0x6c78;
/// Padding that a member can grow into (4.6.10).
pub const GROWTH_HINT: u16 = 0xa220;

pub const ANDROID_ALIGNMENT: u16 = 0xd935;
pub const STREAM_ALIGNMENT: u16 = 0xa11e;
pub const PYTORCH_PADDING: u16 = 0x4246;
pub const USDZ_PADDING: u16 = 0x1986;
/// The fields that put the data at a round offset.
pub const ALIGNMENTS: [u16; 5] =
    [ANDROID_ALIGNMENT, STREAM_ALIGNMENT, PYTORCH_PADDING, USDZ_PADDING, PADDING];

/// The fields that vouch for a member's data: PKWARE's authenticity check and signature, and FWKCS's MD5.
pub const DATA_DIGESTS: [u16; 3] = [0x0007, 0x0015, 0x4b46];
/// The certificate for the signature of the central directory (4.5.11).
pub const CENTRAL_DIRECTORY_CERTIFICATE: u16 = 0x0016;
/// The fields that repeat the name or say how it is encoded: Info-ZIP's, ZipIt's, Xceed's and ALZip's.
pub const NAMES: [u16; 4] = [UNICODE_PATH, 0x2605, 0x554e, 0xe57a];

/// The length of a field's header ID and data size (4.5.1).
const FIELD_HEADER_LEN: usize = 4;

/// A header's extra fields as they are stored, with any bytes behind them that form no field.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ExtraFields(pub Vec<u8>);

impl ExtraFields {
    /// Yields each field's header ID, and where its data is.
    fn fields(&self) -> impl Iterator<Item = (u16, Range<usize>)> {
        let mut rest = Bytes(&self.0);
        std::iter::from_fn(move || {
            let (header_id, len) = (rest.u16().ok()?, rest.u16().ok()?);
            let start = self.0.len() - rest.len();
            Some((header_id, start..start + rest.take(len).ok()?.len()))
        })
    }

    fn find(&self, header_id: u16) -> Option<Range<usize>> {
        self.fields().find(|field| field.0 == header_id).map(|field| field.1)
    }

    fn end_of_fields(&self) -> usize {
        self.fields().last().map_or(0, |field| field.1.end)
    }

    /// The data of the first field with this header ID.
    pub fn get(&self, header_id: u16) -> Option<&[u8]> {
        self.find(header_id).map(|data| &self.0[data])
    }

    pub fn get_mut(&mut self, header_id: u16) -> Option<&mut [u8]> {
        self.find(header_id).map(|data| &mut self.0[data])
    }

    /// Replaces the field where it stands, or adds it behind the others.
    pub fn set(&mut self, header_id: u16, data: &[u8]) {
        let end = self.end_of_fields();
        let place = self.find(header_id).map_or(end..end, |old| old.start - FIELD_HEADER_LEN..old.end);
        let mut field = Vec::new();
        // Data too long for this makes the header too long, which writing it refuses.
        field.put_u16(header_id).put_u16(data.len() as u16).put(data);
        self.0.splice(place, field);
    }

    pub fn remove(&mut self, header_id: u16) {
        self.retain(|other| other != header_id);
    }

    pub fn remove_all(&mut self, header_ids: &[u16]) {
        self.retain(|header_id| !header_ids.contains(&header_id));
    }

    fn retain(&mut self, keep: impl Fn(u16) -> bool) {
        let mut kept = Vec::new();
        for (_, data) in self.fields().filter(|field| keep(field.0)) {
            kept.put(&self.0[data.start - FIELD_HEADER_LEN..data.end]);
        }
        kept.put(&self.0[self.end_of_fields()..]);
        self.0 = kept;
    }

    /// Drops every field that the data can be read without.
    pub fn keep_only_coding(&mut self) {
        self.retain(|header_id| header_id == ZIP64 || header_id == WINZIP_AES);
    }

    /// Whether anything in it only serves to put the data at a round offset.
    pub fn has_alignment(&self) -> bool {
        let mut bare = self.clone();
        bare.remove_alignment();
        bare != *self
    }

    /// Drops what only served to put the data at a round offset.
    pub fn remove_alignment(&mut self) {
        self.remove_all(&ALIGNMENTS);
        let end = self.end_of_fields();
        if self.0[end..].iter().all(|byte| *byte == 0) {
            self.0.truncate(end);
        }
    }
}
