//! A header's extra fields (APPNOTE 4.5), edited in place so that the unknown ones stay as they are.

use std::ops::Range;

use crate::base::bytes::{Bytes, Put};

/// Zeros with which zipalign pads a header read as fields of this kind.
pub const PADDING: u16 = 0x0000;
pub const ZIP64: u16 = 0x0001;
pub const NTFS: u16 = 0x000a;
pub const PKWARE_UNIX: u16 = 0x000d;
/// "UT".
pub const EXTENDED_TIMESTAMP: u16 = 0x5455;
/// "UX": times, and in a local header 16-bit owners.
pub const INFO_ZIP_UNIX_1: u16 = 0x5855;
/// "up".
pub const UNICODE_PATH: u16 = 0x7075;
/// "Ux": 16-bit owners, in a local header only.
pub const INFO_ZIP_UNIX_2: u16 = 0x7855;
/// "ux": owners of any width.
pub const INFO_ZIP_UNIX_3: u16 = 0x7875;
pub const WINZIP_AES: u16 = 0x9901;
/// "uc".
pub const UNICODE_COMMENT: u16 = 0x6375;
/// "nu": a mode, owners and a link's target, behind their CRC.
pub const ASI_UNIX: u16 = 0x756e;
/// "xl": libarchive's copy of the attributes in a local header, for readers of a pipe.
pub const LOCAL_ATTRIBUTES: u16 = 0x6c78;

pub const ANDROID_ALIGNMENT: u16 = 0xd935;
pub const STREAM_ALIGNMENT: u16 = 0xa11e;
pub const PYTORCH_PADDING: u16 = 0x4246;
pub const USDZ_PADDING: u16 = 0x1986;
/// The fields that put the data at a round offset.
pub const ALIGNMENTS: [u16; 5] =
    [ANDROID_ALIGNMENT, STREAM_ALIGNMENT, PYTORCH_PADDING, USDZ_PADDING, PADDING];

/// What vouches for a member's data: PKWARE's authenticity check and signature, and FWKCS's MD5.
pub const DATA_DIGESTS: [u16; 3] = [0x0007, 0x0015, 0x4b46];
/// The certificate for the signature of the central directory (4.5.11).
pub const DIRECTORY_CERTIFICATE: u16 = 0x0016;
/// What repeats the name or says how it is encoded: Info-ZIP's, ZipIt's, Xceed's and ALZip's.
pub const NAMES: [u16; 4] = [UNICODE_PATH, 0x2605, 0x554e, 0xe57a];

/// A field's kind and length.
const HEAD: usize = 4;

/// Fields, and perhaps bytes behind them that form none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extra(pub Vec<u8>);

impl Extra {
    /// Each field's kind, and where its data is.
    fn fields(&self) -> impl Iterator<Item = (u16, Range<usize>)> {
        let mut rest = Bytes(&self.0);
        std::iter::from_fn(move || {
            let (kind, len) = (rest.u16().ok()?, rest.u16().ok()?);
            let start = self.0.len() - rest.len();
            Some((kind, start..start + rest.take(len).ok()?.len()))
        })
    }

    fn find(&self, kind: u16) -> Option<Range<usize>> {
        self.fields().find(|field| field.0 == kind).map(|field| field.1)
    }

    fn end_of_fields(&self) -> usize {
        self.fields().last().map_or(0, |field| field.1.end)
    }

    pub fn get(&self, kind: u16) -> Option<&[u8]> {
        self.find(kind).map(|data| &self.0[data])
    }

    pub fn get_mut(&mut self, kind: u16) -> Option<&mut [u8]> {
        self.find(kind).map(|data| &mut self.0[data])
    }

    /// Replaces the field where it stands, or adds it behind the others.
    pub fn set(&mut self, kind: u16, data: &[u8]) {
        let end = self.end_of_fields();
        let place = self.find(kind).map_or(end..end, |old| old.start - HEAD..old.end);
        let mut field = Vec::new();
        // Data too long for this makes the header too long, which writing it refuses.
        field.put_u16(kind).put_u16(data.len() as u16).put(data);
        self.0.splice(place, field);
    }

    pub fn remove(&mut self, kind: u16) {
        self.retain(|other| other != kind);
    }

    pub fn remove_all(&mut self, kinds: &[u16]) {
        self.retain(|kind| !kinds.contains(&kind));
    }

    fn retain(&mut self, keep: impl Fn(u16) -> bool) {
        let mut kept = Vec::new();
        for (_, data) in self.fields().filter(|field| keep(field.0)) {
            kept.put(&self.0[data.start - HEAD..data.end]);
        }
        kept.put(&self.0[self.end_of_fields()..]);
        self.0 = kept;
    }

    /// Drops every field that the data can be read without.
    pub fn keep_only_coding(&mut self) {
        self.retain(|kind| kind == ZIP64 || kind == WINZIP_AES);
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
