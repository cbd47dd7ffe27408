//! Converts between a header's file name and a path (APPNOTE 4.4.17, 4.6.9, appendix D).
//!
//! A legacy name, which is one in a code page, is decoded one component at a time, so a directory has the
//! same name in every path below it. Given the code page, a name decodes the same whatever else the
//! archive holds.

use std::borrow::Cow;

use super::attributes;
use super::extra;
use super::header::{CentralDirectoryHeader, CommonFields, GeneralPurposeFlags};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::format::charset::Charset;
use crate::method::Options;

/// The version byte of the Unicode path and Unicode comment fields, which have the same form.
const UNICODE_VERSION: u8 = 1;

/// The text of a Unicode field, if it still goes with the `stored` bytes.
fn unicode<'a>(header: &'a CommonFields, header_id: u16, stored: &[u8]) -> Option<&'a [u8]> {
    let mut field = Bytes(header.extra.get(header_id)?);
    // The CRC exposes a field that a renaming program did not know to update.
    let is_current = field.u8().ok()? == UNICODE_VERSION && field.u32().ok()? == crc32fast::hash(stored);
    (is_current && !field.is_empty()).then_some(field.0)
}

/// Sets a Unicode field to `text`. `stored_crc` is the CRC of the name or comment that it stands for.
fn set_unicode(header: &mut CommonFields, header_id: u16, stored_crc: u32, text: &[u8]) {
    let mut field = vec![UNICODE_VERSION];
    field.put_u32(stored_crc).put(text);
    header.extra.set(header_id, &field);
}

/// The name in UTF-8, where the header says what that is.
fn declared_utf8(header: &CommonFields) -> Option<&[u8]> {
    let from_field = || unicode(header, extra::UNICODE_PATH, &header.name);
    let flagged = header.flags.contains(GeneralPurposeFlags::UTF8).then_some(&header.name[..]);
    flagged.or_else(from_field).filter(|name| str::from_utf8(name).is_ok())
}

/// Whether only a code page can make sense of the name.
pub fn is_legacy(header: &CommonFields) -> bool {
    str::from_utf8(&header.name).is_err() && declared_utf8(header).is_none()
}

/// Whether the name may read differently with another code page, or with none.
pub fn depends_on_charset(header: &CommonFields) -> bool {
    !header.name.is_ascii() && declared_utf8(header).is_none()
}

/// A name as a header holds it.
pub struct StoredName {
    bytes: Vec<u8>,
    /// Whether it takes the UTF-8 flag.
    is_flagged: bool,
    /// The text for a Unicode path field, if it takes one.
    unicode_path: Option<Vec<u8>>,
}

impl StoredName {
    /// Puts the name into `header`, and drops the extra fields that spoke of the old one.
    pub fn apply(&self, header: &mut CommonFields) {
        header.name.clone_from(&self.bytes);
        // The flag also speaks for the comment, so a name that is the same either way leaves it.
        if !self.bytes.is_ascii() {
            header.flags.set(GeneralPurposeFlags::UTF8, self.is_flagged);
        }
        header.extra.remove_all(&extra::NAMES);
        if let Some(path) = &self.unicode_path {
            set_unicode(header, extra::UNICODE_PATH, crc32fast::hash(&self.bytes), path);
        }
    }
}

/// Decodes and encodes names in the archive's code page. With no code page, names that are not flagged
/// are UTF-8 all the same.
pub struct NameCodec(pub Option<Charset>);

impl NameCodec {
    /// The entry's path, decoded and with `/` between components. A directory's may still end with `/`.
    pub fn path(&self, header: &CentralDirectoryHeader) -> Vec<u8> {
        let mut path = self.decoded(&header.common);
        // Only now, since in Shift JIS and GBK the same byte is the second half of some characters.
        if attributes::is_from_dos(header) {
            for byte in &mut path {
                if *byte == b'\\' {
                    *byte = b'/';
                }
            }
        }
        path
    }

    /// The decoded name, with its backslashes as they are.
    pub fn decoded(&self, header: &CommonFields) -> Vec<u8> {
        match declared_utf8(header) {
            Some(name) => name.to_vec(),
            None if header.name.is_ascii() => header.name.clone(),
            None => components(&header.name)
                .map(|component| self.decode(component))
                .collect::<Vec<_>>()
                .join(&b'/'),
        }
    }

    /// Adds a Unicode path field to a name in the code page, so that it reads the same without it.
    pub fn declare(&self, header: &mut CommonFields) {
        let path = self.decoded(header);
        if depends_on_charset(header) && str::from_utf8(&path).is_ok() {
            header.flags.remove(GeneralPurposeFlags::UTF8);
            set_unicode(header, extra::UNICODE_PATH, crc32fast::hash(&header.name), &path);
        }
    }

    /// Keeps the meaning of the comment of a header whose UTF-8 flag has just been set or cleared.
    pub fn convert_comment(&self, header: &mut CentralDirectoryHeader) {
        let CentralDirectoryHeader { common, comment, .. } = header;
        if comment.is_ascii() {
            return;
        }
        if !common.flags.contains(GeneralPurposeFlags::UTF8) {
            return set_unicode(common, extra::UNICODE_COMMENT, crc32fast::hash(comment), comment);
        }
        let text =
            unicode(common, extra::UNICODE_COMMENT, comment).map_or_else(|| self.decode(comment), Cow::from);
        // With nothing else to go by, it is in the code page of the specification.
        *comment =
            if str::from_utf8(&text).is_ok() { text.into_owned() } else { Charset::CP437.decode(comment) };
        common.extra.remove(extra::UNICODE_COMMENT);
    }

    /// Decodes one component from the code page, unless it is more likely UTF-8 already.
    pub fn decode<'a>(&self, component: &'a [u8]) -> Cow<'a, [u8]> {
        match &self.0 {
            Some(charset) if charset.explains(component) => charset.decode(component).into(),
            _ => component.into(),
        }
    }

    /// The bytes that read back as `component` with no flag.
    fn encode(&self, component: &[u8]) -> Option<Vec<u8>> {
        let bytes = match &self.0 {
            Some(charset) => charset.encode(component)?,
            None => str::from_utf8(component).ok()?.into(),
        };
        (self.decode(&bytes) == component).then_some(bytes)
    }

    /// Whether a path component can be stored so that it reads back the same.
    pub fn can_store(&self, name: &[u8], options: &Options) -> bool {
        (!options.local_names && str::from_utf8(name).is_ok()) || self.encode(name).is_some()
    }

    /// Chooses how to store `path`: as flagged UTF-8 or in the code page, as the options ask. Fails with
    /// `EILSEQ` if it is not UTF-8 and would read back as another path.
    pub fn store(&self, path: &[u8], options: &Options) -> Result<StoredName> {
        let unflagged = |bytes, unicode_path| Ok(StoredName { bytes, is_flagged: false, unicode_path });
        let encoded = |encode: &dyn Fn(&[u8]) -> Option<Vec<u8>>| {
            components(path).map(encode).collect::<Option<Vec<_>>>().map(|components| components.join(&b'/'))
        };
        if str::from_utf8(path).is_err() {
            let as_it_is =
                |component: &[u8]| (self.decode(component) == component).then(|| component.to_vec());
            let bytes = encoded(&|component| self.encode(component).or_else(|| as_it_is(component)));
            let refusal = || Error::os(libc::EILSEQ).about(Escaped(path)).advise("rename it");
            return unflagged(bytes.ok_or_else(refusal)?, None);
        }
        match encoded(&|component| self.encode(component)) {
            Some(bytes) if options.local_names => unflagged(bytes, None),
            // The field spares the next reader from guessing the code page.
            Some(bytes) if !options.utf8_names && bytes != path => unflagged(bytes, Some(path.into())),
            _ => Ok(StoredName { bytes: path.into(), is_flagged: true, unicode_path: None }),
        }
    }
}

fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
}
