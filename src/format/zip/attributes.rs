//! An entry's kind and mode, from its external attributes (APPNOTE 4.4.15), and its owners.

use super::extra::{self, ExtraFields};
use super::header::CentralDirectoryHeader;
use crate::base::bytes::{Bytes, Put};
use crate::format::Kind;

/// The host number of Unix in "version made by" (4.4.2.2).
pub const UNIX: u8 = 3;
/// The hosts that keep a mode in the upper half of the attributes: Unix, BeOS, macOS and AtheOS.
const UNIX_HOSTS: [u8; 4] = [UNIX, 16, 19, 30];
/// The hosts with DOS names: FAT, HPFS, NTFS as PKWARE and as Info-ZIP number it, and VFAT.
const DOS_HOSTS: [u8; 5] = [0, 6, 10, 11, 14];

const DOS_READ_ONLY: u32 = 0x01;
const DOS_DIRECTORY: u32 = 0x10;
/// 7-Zip's mark for a Unix mode in the attributes of any host.
const HAS_UNIX_MODE: u32 = 0x8000;

/// The version byte that starts Info-ZIP's "ux" field.
const OWNERS_VERSION: u8 = 1;
/// The length of the two times that come before the owners in the older Unix fields.
const UNIX_TIMES_LEN: usize = 8;

/// Where the ASi field has its mode and its owners, behind the CRC of all that follows.
const ASI_MODE: usize = 4;
const ASI_OWNERS: usize = 10;

/// Whether the entry was made on DOS or Windows, where a backslash separates directories.
pub fn is_from_dos(header: &CentralDirectoryHeader) -> bool {
    DOS_HOSTS.contains(&header.host)
}

/// The `st_mode` in the external attributes, if they hold one.
fn unix_mode(header: &CentralDirectoryHeader) -> Option<u32> {
    let has_mode = UNIX_HOSTS.contains(&header.host) || header.external_attributes & HAS_UNIX_MODE != 0;
    let mode = header.external_attributes >> 16;
    (has_mode && mode != 0).then_some(mode)
}

/// Tells whether the entry at `path` is a directory, a symbolic link or a file. Any other type counts as
/// a file, since `zip` gives what it read from a pipe the type of the pipe.
pub fn kind(header: &CentralDirectoryHeader, path: &[u8]) -> Kind {
    let sizes = header.sizes_and_offset();
    let file_type = unix_mode(header).map_or(0, |mode| mode & libc::S_IFMT);
    let by_name = path.ends_with(b"/");
    let by_attributes = match file_type {
        0 => header.external_attributes & DOS_DIRECTORY != 0,
        _ => file_type == libc::S_IFDIR,
    };
    // A directory would hide data, so for an entry with data one sign of being a directory is too few.
    let is_empty = sizes.uncompressed_size == 0 || sizes.compressed_size == 0;
    if (by_name && by_attributes) || (is_empty && (by_name || by_attributes)) {
        Kind::Directory
    } else if file_type == libc::S_IFLNK {
        Kind::Symlink
    } else {
        Kind::File
    }
}

/// The permission bits, from the Unix mode or else from the DOS read-only attribute.
pub fn mode(header: &CentralDirectoryHeader, kind: &Kind) -> Option<u32> {
    // On a directory, Windows uses the attribute to mark a customised view.
    let is_read_only = header.external_attributes & DOS_READ_ONLY != 0 && *kind == Kind::File;
    unix_mode(header).map(|mode| mode & 0o7777).or(is_read_only.then_some(0o444))
}

/// Stores `kind` and `mode` in the external attributes, which makes Unix the entry's host. DOS attributes
/// that a mode says nothing of are kept.
pub fn set_mode(header: &mut CentralDirectoryHeader, kind: &Kind, mode: Option<u32>) {
    let (file_type, directory, usual) = match kind {
        Kind::Directory => (libc::S_IFDIR, DOS_DIRECTORY, 0o755),
        Kind::Symlink => (libc::S_IFLNK, 0, 0o777),
        _ => (libc::S_IFREG, 0, 0o644),
    };
    let mode = mode.unwrap_or(usual);
    let mut dos = header.external_attributes & 0xffff & !DOS_DIRECTORY;
    // On a directory the attribute is no permission.
    if *kind != Kind::Directory {
        dos = dos & !DOS_READ_ONLY | if mode & 0o200 == 0 { DOS_READ_ONLY } else { 0 };
    }
    header.external_attributes = (file_type | mode) << 16 | dos | directory;
    if !UNIX_HOSTS.contains(&header.host) {
        header.host = UNIX;
    }
}

/// Makes an entry a directory with no mode.
pub fn mark_as_directory(header: &mut CentralDirectoryHeader) {
    header.external_attributes |= DOS_DIRECTORY;
}

/// Brings the ASi field's copy of the mode up to date.
pub fn update_mode(extra: &mut ExtraFields, external_attributes: u32) {
    update_asi(extra, ASI_MODE, &external_attributes.to_le_bytes()[2..]);
}

/// Overwrites the ASi field from offset `at`, if the field is there, and renews its CRC.
fn update_asi(extra: &mut ExtraFields, at: usize, bytes: &[u8]) {
    if let Some(field) = extra.get_mut(extra::ASI_UNIX)
        && let Some(place) = field.get_mut(at..at + bytes.len())
    {
        place.copy_from_slice(bytes);
        let (crc, rest) = field.split_at_mut(4);
        crc.copy_from_slice(&crc32fast::hash(rest).to_le_bytes());
    }
}

/// Drops the copies of a link's target, and keeps the owners that go with them.
pub fn remove_link_target(extra: &mut ExtraFields) {
    if let Some(fixed) =
        extra.get(extra::PKWARE_UNIX).and_then(|field| field.get(..UNIX_TIMES_LEN + 4)).map(<[u8]>::to_vec)
    {
        extra.set(extra::PKWARE_UNIX, &fixed);
    }
    if extra.get(extra::ASI_UNIX).is_some_and(|field| field.len() > ASI_OWNERS + 4) {
        let before = owners(extra);
        extra.remove(extra::ASI_UNIX);
        if let Some((uid, gid)) = before
            && owners(extra).is_none()
        {
            set_owners(extra, uid, gid);
        }
    }
}

/// The places in an "xl" field of the version and host, and of the internal and external attributes.
///
/// A bitmap says which of them are there. Its bytes have the top bit set, except for the last.
fn xl_field_values(field: &mut [u8]) -> [Option<&mut [u8]>; 3] {
    let present = field.first().copied().unwrap_or(0);
    let bitmap_len = field.iter().take_while(|byte| **byte & 0x80 != 0).count() + 1;
    let mut rest = field.get_mut(bitmap_len..).unwrap_or_default();
    [(1, 2), (2, 2), (4, 4)]
        .map(|(bit, len)| if present & bit == 0 { None } else { rest.split_off_mut(..len) })
}

/// Takes the host and the attributes from the header's own "xl" field.
pub fn read_xl_field(header: &mut CentralDirectoryHeader) {
    let field = header.common.extra.get_mut(extra::LOCAL_ATTRIBUTES).unwrap_or_default();
    if let [Some([_, host]), _, Some([a, b, c, d])] = xl_field_values(field) {
        header.host = *host;
        header.external_attributes = u32::from_le_bytes([*a, *b, *c, *d]);
    }
}

/// Adds an "xl" field with all three values, for [`update_xl_field`] to fill in.
pub fn add_xl_field(extra: &mut ExtraFields) {
    extra.set(extra::LOCAL_ATTRIBUTES, &[0b111, 0, 0, 0, 0, 0, 0, 0, 0]);
}

/// Makes an "xl" field say what `central` does.
pub fn update_xl_field(extra: &mut ExtraFields, central: &CentralDirectoryHeader) {
    let values: [&[u8]; 3] = [
        &[central.version_made_by, central.host],
        &central.internal_attributes.to_le_bytes(),
        &central.external_attributes.to_le_bytes(),
    ];
    let places = xl_field_values(extra.get_mut(extra::LOCAL_ATTRIBUTES).unwrap_or_default());
    for (place, value) in places.into_iter().zip(values) {
        if let Some(place) = place {
            place.copy_from_slice(value);
        }
    }
}

/// The user and group ids, from the most capable extra field that has them.
pub fn owners(extra: &ExtraFields) -> Option<(u32, u32)> {
    let of_any_width = || {
        let mut field = Bytes(extra.get(extra::INFO_ZIP_UNIX_3)?.strip_prefix(&[OWNERS_VERSION])?);
        let mut id = || {
            let width = field.u8().ok()?;
            let mut bytes = field.take(width).ok()?.iter().rev();
            bytes.try_fold(0u32, |id, byte| Some(id.checked_mul(256)? | u32::from(*byte)))
        };
        Some((id()?, id()?))
    };
    let narrow = |header_id: u16, skipped: usize| {
        let mut field = Bytes(extra.get(header_id)?.get(skipped..)?);
        Some((field.u16().ok()?.into(), field.u16().ok()?.into()))
    };
    of_any_width()
        .or_else(|| narrow(extra::INFO_ZIP_UNIX_2, 0))
        .or_else(|| narrow(extra::INFO_ZIP_UNIX_1, UNIX_TIMES_LEN))
        .or_else(|| narrow(extra::PKWARE_UNIX, UNIX_TIMES_LEN))
        .or_else(|| narrow(extra::ASI_UNIX, ASI_OWNERS))
}

/// Stores the ids in a "ux" field, and brings the older fields that are there into line.
pub fn set_owners(extra: &mut ExtraFields, uid: u32, gid: u32) {
    let mut field = vec![OWNERS_VERSION];
    field.put_u8(4).put_u32(uid).put_u8(4).put_u32(gid);
    extra.set(extra::INFO_ZIP_UNIX_3, &field);
    extra.remove(extra::INFO_ZIP_UNIX_2);
    // An id too wide for the older fields becomes that of "nobody" there.
    let narrow = [uid, gid].map(|id| u16::try_from(id).unwrap_or(65534).to_le_bytes());
    update_asi(extra, ASI_OWNERS, narrow.as_flattened());
    for header_id in [extra::INFO_ZIP_UNIX_1, extra::PKWARE_UNIX] {
        if let Some(ids) =
            extra.get_mut(header_id).and_then(|field| field.get_mut(UNIX_TIMES_LEN..UNIX_TIMES_LEN + 4))
        {
            ids.copy_from_slice(narrow.as_flattened());
        }
    }
}
