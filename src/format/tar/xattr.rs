//! Extended attributes in pax records, which have two spellings.
//!
//! `SCHILY.xattr.NAME` has the value as it is, and GNU tar escapes `=` and `%` in the name.
//! `LIBARCHIVE.xattr.NAME` has the value in base 64 and the name URL-encoded; see libarchive's tar(5).
//! bsdtar writes both, with the URL-encoded name in each.

use std::collections::{HashMap, HashSet};

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::pax::PaxRecords;
use crate::format::Xattrs;

const SCHILY: &[u8] = b"SCHILY.xattr.";
const LIBARCHIVE: &[u8] = b"LIBARCHIVE.xattr.";

/// Base 64 as libarchive writes it, with no padding.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_encode_padding(false)
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// The attributes in either spelling. Of several records for one name, the last counts.
pub fn read(pax: &PaxRecords) -> Xattrs {
    let (mut xattrs, mut places) = (Xattrs::new(), HashMap::new());
    for ((keyword, value), name) in pax.0.iter().zip(names(pax)) {
        let Some(name) = name else { continue };
        let value = if keyword.starts_with(SCHILY) { Ok(value.clone()) } else { BASE64.decode(value) };
        let Ok(value) = value else { continue };
        let place = *places.entry(name.clone()).or_insert(xattrs.len());
        match xattrs.get_mut(place) {
            Some(earlier) => earlier.1 = value,
            None => xattrs.push((name, value)),
        }
    }
    xattrs
}

/// Makes the records say `xattrs`, and leaves those of unchanged attributes as they are.
///
/// Values are written in GNU tar's spelling, and in libarchive's too if the member uses that.
pub fn write(pax: &mut PaxRecords, xattrs: &Xattrs) {
    let (old, new) = (read(pax), xattrs.iter().collect::<HashSet<_>>());
    let uses_libarchive = pax.0.iter().any(|record| record.0.starts_with(LIBARCHIVE));
    let outdated: HashSet<_> =
        old.iter().filter(|xattr| !new.contains(xattr)).map(|xattr| &xattr.0).collect();
    let mut names = names(pax).into_iter();
    pax.0.retain(|_| !names.next().flatten().is_some_and(|name| outdated.contains(&name)));

    // GNU tar keeps the SELinux label under a keyword of its own.
    if let Some((_, label)) = new.iter().find(|xattr| xattr.0 == b"security.selinux" && !old.contains(xattr))
    {
        if pax.get("RHT.security.selinux").is_some() {
            pax.set("RHT.security.selinux", label.strip_suffix(b"\0").unwrap_or(label));
        }
    } else if outdated.contains(&b"security.selinux".to_vec()) {
        pax.remove("RHT.security.selinux");
    }

    let old: HashSet<_> = old.iter().collect();
    for (name, value) in xattrs.iter().filter(|xattr| !old.contains(xattr)) {
        if uses_libarchive {
            let name = escape(name, |byte| is_reserved(byte) || !byte.is_ascii_graphic());
            pax.0.push(([LIBARCHIVE, &name].concat(), BASE64.encode(value).into()));
        }
        pax.0.push(([SCHILY, &escape(name, is_reserved)].concat(), value.clone()));
    }
}

/// For each record, the name of the attribute that it holds, if it holds one.
fn names(pax: &PaxRecords) -> Vec<Option<Vec<u8>>> {
    let url_encoded: HashSet<_> =
        pax.0.iter().filter_map(|record| record.0.strip_prefix(LIBARCHIVE)).collect();
    let name = |keyword: &[u8]| {
        let name = keyword.strip_prefix(SCHILY).or(keyword.strip_prefix(LIBARCHIVE))?;
        let is_url_encoded = url_encoded.contains(name);
        Some(unescape(name, |byte| is_url_encoded || is_reserved(byte)))
    };
    pax.0.iter().map(|record| name(&record.0)).collect()
}

/// Whether a byte of a name is escaped in both spellings.
fn is_reserved(byte: u8) -> bool {
    matches!(byte, b'%' | b'=')
}

/// Writes each byte for which `is_escaped` holds as `%XX`.
fn escape(name: &[u8], is_escaped: impl Fn(u8) -> bool) -> Vec<u8> {
    let mut escaped = Vec::new();
    for &byte in name {
        if is_escaped(byte) {
            escaped.extend(format!("%{byte:02X}").bytes());
        } else {
            escaped.push(byte);
        }
    }
    escaped
}

/// Undoes [`escape`]. A `%XX` that it would not have written stays as it is.
fn unescape(mut text: &[u8], is_escaped: impl Fn(u8) -> bool) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut name = Vec::new();
    while let [first, rest @ ..] = text {
        let escaped = match text {
            [b'%', high, low, ..] => digit(high).zip(digit(low)).map(|(high, low)| (high << 4 | low) as u8),
            _ => None,
        };
        let (byte, rest) = match escaped {
            Some(byte) if is_escaped(byte) => (byte, &rest[2..]),
            _ => (*first, rest),
        };
        name.push(byte);
        text = rest;
    }
    name
}
