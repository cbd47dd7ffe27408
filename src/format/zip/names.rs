//! From a header's name to a path, and back (APPNOTE 4.4.17, 4.6.9, appendix D).
//!
//! A legacy name is decoded part by part, so a directory has the same name in every path below it.
//! Given the code page, a name decodes the same whatever else the archive holds.

use std::borrow::Cow;

use super::attributes;
use super::extra;
use super::header::{CentralHeader, Common, Flags};
use crate::base::bytes::{Bytes, Put};
use crate::base::error::{Error, Result};
use crate::base::text::Escaped;
use crate::format::charset::Charset;
use crate::method::Options;

/// Of the fields for a Unicode path and a Unicode comment, which have the same form.
const UNICODE_VERSION: u8 = 1;

/// The text of a Unicode field, if it still goes with the `stored` bytes.
fn unicode<'a>(header: &'a Common, kind: u16, stored: &[u8]) -> Option<&'a [u8]> {
    let mut field = Bytes(header.extra.get(kind)?);
    // The CRC exposes a field that a renaming program did not know to update.
    let is_current = field.u8().ok()? == UNICODE_VERSION && field.u32().ok()? == crc32fast::hash(stored);
    (is_current && !field.is_empty()).then_some(field.0)
}

fn set_unicode(header: &mut Common, kind: u16, stored_crc: u32, text: &[u8]) {
    let mut field = vec![UNICODE_VERSION];
    field.put_u32(stored_crc).put(text);
    header.extra.set(kind, &field);
}

/// The name in UTF-8, where the header says what that is.
fn declared(header: &Common) -> Option<&[u8]> {
    let from_field = || unicode(header, extra::UNICODE_PATH, &header.name);
    let flagged = header.flags.contains(Flags::UTF8).then_some(&header.name[..]);
    flagged.or_else(from_field).filter(|name| str::from_utf8(name).is_ok())
}

/// Whether only a code page can make sense of the name.
pub fn is_legacy(header: &Common) -> bool {
    str::from_utf8(&header.name).is_err() && declared(header).is_none()
}

/// Whether the name may read differently with another code page, or with none.
pub fn depends_on_charset(header: &Common) -> bool {
    !header.name.is_ascii() && declared(header).is_none()
}

/// A name as a header holds it.
pub struct StoredName {
    bytes: Vec<u8>,
    is_flagged: bool,
    unicode_path: Option<Vec<u8>>,
}

impl StoredName {
    pub fn apply(&self, header: &mut Common) {
        header.name.clone_from(&self.bytes);
        // The flag also speaks for the comment, so a name that is the same either way leaves it.
        if !self.bytes.is_ascii() {
            header.flags.set(Flags::UTF8, self.is_flagged);
        }
        header.extra.remove_all(&extra::NAMES);
        if let Some(path) = &self.unicode_path {
            set_unicode(header, extra::UNICODE_PATH, crc32fast::hash(&self.bytes), path);
        }
    }
}

/// With no code page, names that are not flagged are UTF-8 all the same.
pub struct Names(pub Option<Charset>);

impl Names {
    /// A directory's path may still end with `/`.
    pub fn path(&self, header: &CentralHeader) -> Vec<u8> {
        let mut path = self.decoded(&header.common);
        // Only now, since in Shift JIS and GBK the same byte is the second half of some characters.
        if attributes::is_from_dos(header) {
            path.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
        }
        path
    }

    /// The name with its backslashes as they are.
    pub fn decoded(&self, header: &Common) -> Vec<u8> {
        match declared(header) {
            Some(name) => name.to_vec(),
            None if header.name.is_ascii() => header.name.clone(),
            None => parts(&header.name).map(|part| self.decode(part)).collect::<Vec<_>>().join(&b'/'),
        }
    }

    /// Adds a Unicode path field to a name in the code page, so that it reads the same without it.
    pub fn declare(&self, header: &mut Common) {
        let path = self.decoded(header);
        if depends_on_charset(header) && str::from_utf8(&path).is_ok() {
            header.flags.remove(Flags::UTF8);
            set_unicode(header, extra::UNICODE_PATH, crc32fast::hash(&header.name), &path);
        }
    }

    /// Keeps the meaning of the comment of a header whose UTF-8 flag has just been set or cleared.
    pub fn convert_comment(&self, header: &mut CentralHeader) {
        let CentralHeader { common, comment, .. } = header;
        if comment.is_ascii() {
            return;
        }
        if !common.flags.contains(Flags::UTF8) {
            return set_unicode(common, extra::UNICODE_COMMENT, crc32fast::hash(comment), comment);
        }
        let text =
            unicode(common, extra::UNICODE_COMMENT, comment).map_or_else(|| self.decode(comment), Cow::from);
        // With nothing else to go by, it is in the code page of the specification.
        *comment =
            if str::from_utf8(&text).is_ok() { text.into_owned() } else { Charset::CP437.decode(comment) };
        common.extra.remove(extra::UNICODE_COMMENT);
    }

    pub fn decode<'a>(&self, part: &'a [u8]) -> Cow<'a, [u8]> {
        match &self.0 {
            Some(charset) if charset.explains(part) => charset.decode(part).into(),
            _ => part.into(),
        }
    }

    /// The bytes that read back as `part` with no flag.
    fn encode(&self, part: &[u8]) -> Option<Vec<u8>> {
        let bytes = match &self.0 {
            Some(charset) => charset.encode(part)?,
            None => str::from_utf8(part).ok()?.into(),
        };
        (self.decode(&bytes) == part).then_some(bytes)
    }

    pub fn can_store(&self, name: &[u8], options: &Options) -> bool {
        (!options.local_names && str::from_utf8(name).is_ok()) || self.encode(name).is_some()
    }

    pub fn store(&self, path: &[u8], options: &Options) -> Result<StoredName> {
        let unflagged = |bytes, unicode_path| Ok(StoredName { bytes, is_flagged: false, unicode_path });
        let encoded = |encode: &dyn Fn(&[u8]) -> Option<Vec<u8>>| {
            parts(path).map(encode).collect::<Option<Vec<_>>>().map(|parts| parts.join(&b'/'))
        };
        if str::from_utf8(path).is_err() {
            let as_it_is = |part: &[u8]| (self.decode(part) == part).then(|| part.to_vec());
            let bytes = encoded(&|part| self.encode(part).or_else(|| as_it_is(part)));
            let refusal = || Error::os(libc::EILSEQ).about(Escaped(path)).advise("rename it");
            return unflagged(bytes.ok_or_else(refusal)?, None);
        }
        match encoded(&|part| self.encode(part)) {
            Some(bytes) if options.local_names => unflagged(bytes, None),
            // The field spares the next reader from guessing the code page.
            Some(bytes) if !options.utf8_names && bytes != path => unflagged(bytes, Some(path.into())),
            _ => Ok(StoredName { bytes: path.into(), is_flagged: true, unicode_path: None }),
        }
    }
}

fn parts(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
}
