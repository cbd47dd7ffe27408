//! Makes the headers of a changed or new member. `docs/tar.md` has a table of what becomes of each field.
//!
//! It starts from the old headers and sets only what differs, so all else keeps its bytes. A value
//! that its field cannot hold goes into a pax record if the member or its archive has those, and
//! otherwise into GNU's extensions, which dpkg reads as well.

use std::mem::discriminant;
use std::ops::Range;

use super::dialect::{Dialect, Features};
use super::header::{self, Header, Magic, padded};
use super::member::{MemberHeaders, TarMember};
use super::sparse::SparseMap;
use super::typeflag::{
    AREGTYPE, BLKTYPE, CHRTYPE, CONTTYPE, DIRTYPE, FIFOTYPE, GNUTYPE_DUMPDIR, GNUTYPE_LONGLINK,
    GNUTYPE_LONGNAME, LNKTYPE, REGTYPE, SOLARIS_ACLTYPE, SYMTYPE,
};
use super::{acl, xattr};
use crate::base::time::Timestamp;
use crate::format::{Changes, Item, Kind, Metadata};

/// Parts of the keywords under which programs store a digest of the data, such as `APK-TOOLS.checksum.SHA1`.
const DIGEST_WORDS: [&str; 10] =
    ["checksum", "cksum", "digest", "hash", "signature", "crc", "md5", "sha1", "sha2", "sha5"];

/// Edits a member's headers on their way from the old archive to the new.
///
/// The order of calls is [`Self::new`], [`Self::set_data`] unless the old sparse map stays,
/// [`Self::set_names`] and [`Self::finish`].
pub struct HeaderRewriter<'a> {
    headers: MemberHeaders,
    item: &'a Item,
    /// The old member that the item comes from, unless it is new.
    origin: Option<&'a TarMember>,
    dialect: Dialect,
    /// The item's changes, or all if it is another kind of member than its origin.
    changes: Changes,
    /// Whether a value that does not fit goes into a pax record.
    uses_pax: bool,
    /// Whether the names have to be stored again even if they are the same.
    has_lost_names: bool,
}

impl<'a> HeaderRewriter<'a> {
    /// Starts from the `old` member's headers, or from blank ones. It sets the type, the mode and the
    /// extended attributes, which decide whether the member has a pax header.
    pub fn new(item: &'a Item, old: Option<(&'a TarMember, MemberHeaders)>, dialect: Dialect) -> Self {
        let (origin, headers) = old.unzip();
        let headers = headers.unwrap_or_else(|| MemberHeaders::new(Header::new(AREGTYPE, dialect.magic())));
        let is_same_kind =
            origin.is_some_and(|origin| discriminant(&origin.entry.kind) == discriminant(&item.kind));
        let changes = if is_same_kind { item.changes } else { Changes::all() };
        let mut rewriter =
            Self { headers, item, origin, dialect, changes, uses_pax: false, has_lost_names: false };
        rewriter.drop_stale_records();
        rewriter.set_type(is_same_kind);
        rewriter.set_mode(is_same_kind);
        rewriter.set_xattrs();
        rewriter.uses_pax = !rewriter.headers.pax.0.is_empty()
            || dialect.has(Features::DEFAULTS)
            || (dialect.has(Features::PAX) && rewriter.headers.header.magic() == Magic::Ustar);
        rewriter
    }

    fn old_metadata(&self) -> Option<&'a Metadata> {
        self.origin.map(|origin| &origin.entry.metadata)
    }

    /// Drops the pax records that the rewrite, or a change of the data, makes untrue.
    fn drop_stale_records(&mut self) {
        let pax = &mut self.headers.pax;
        // tarlz's CRC of the records themselves, and the listings by which an incremental restore deletes.
        for keyword in ["GNU.crc32", "GNU.dumpdir", "SCHILY.dir"] {
            pax.remove(keyword);
        }
        if self.changes.contains(Changes::DATA) {
            pax.remove("LIBARCHIVE.symlinktype");
            pax.remove_if(is_digest);
            self.drop_inode_records();
        }
    }

    /// Drops the records by which star recognises the hard links to one file.
    pub fn drop_inode_records(&mut self) {
        for keyword in ["SCHILY.dev", "SCHILY.ino", "SCHILY.nlink"] {
            self.headers.pax.remove(keyword);
        }
    }

    /// Sets the typeflag and the device numbers, unless the old ones still hold.
    fn set_type(&mut self, is_same_kind: bool) {
        let MemberHeaders { header, pax, .. } = &mut self.headers;
        // With a NUL typeflag, Python tells a directory by a final slash in the name field, even where
        // that is cut short.
        let may_be_cut =
            self.changes.contains(Changes::NAME) && self.item.path.len() + ".//".len() > header::NAME.len();
        let (typeflag, device) = match self.item.kind {
            Kind::File | Kind::Socket => {
                (if header.magic() == Magic::V7 && !may_be_cut { AREGTYPE } else { REGTYPE }, None)
            }
            Kind::HardLink(_) => (LNKTYPE, None),
            Kind::Symlink => (SYMTYPE, None),
            Kind::CharDevice { major, minor } => (CHRTYPE, Some([major, minor])),
            Kind::BlockDevice { major, minor } => (BLKTYPE, Some([major, minor])),
            Kind::Directory => (DIRTYPE, None),
            Kind::Fifo => (FIFOTYPE, None),
        };
        let is_still_true = match header.typeflag() {
            AREGTYPE => !may_be_cut,
            REGTYPE | CONTTYPE => true,
            // Its data is a listing, as in `GNU.dumpdir`.
            GNUTYPE_DUMPDIR => false,
            _ => !self.changes.contains(Changes::DATA),
        };
        if !(is_same_kind && is_still_true) {
            header.set_typeflag(typeflag);
            pax.remove("SCHILY.filetype");
        }
        if let Some([major, minor]) = device
            && self.origin.is_none_or(|origin| origin.entry.kind != self.item.kind)
        {
            if header.magic() == Magic::V7 {
                header.set_magic(Magic::Ustar);
            }
            header.set_wide_number(header::DEVMAJOR, major.into());
            header.set_wide_number(header::DEVMINOR, minor.into());
            pax.remove_if(|keyword| matches!(keyword, b"SCHILY.devmajor" | b"SCHILY.devminor"));
        }
    }

    fn set_mode(&mut self, is_same_kind: bool) {
        let Some(mode) = self.item.metadata.mode else { return };
        if !self.changes.contains(Changes::MODE) {
            return;
        }
        let header = &mut self.headers.header;
        // Some programs store the file's type here as well.
        let type_bits = if is_same_kind { header.number(header::MODE).unwrap_or(0) & 0o170_000 } else { 0 };
        header.set_number(header::MODE, type_bits | i64::from(mode));
        if self.item.changes.contains(Changes::MODE) {
            acl::chmod_headers(&mut self.headers, mode);
        }
    }

    /// Stores the item's extended attributes, but no signature that the changes have broken.
    fn set_xattrs(&mut self) {
        let old = self.old_metadata().map_or(&[][..], |old| &old.xattrs);
        let mut xattrs = old.to_vec();
        if self.changes.contains(Changes::XATTRS) {
            // ACLs cannot be set through the mount, so they stay with the entry like their text form.
            let is_acl = |xattr: &(Vec<u8>, Vec<u8>)| xattr.0.starts_with(b"system.");
            xattrs.retain(is_acl);
            let new =
                self.item.metadata.xattrs.iter().filter(|xattr| self.origin.is_none() || !is_acl(xattr));
            xattrs.extend(new.cloned());
        }
        if let Some(mode) = self.item.metadata.mode
            && self.item.changes.contains(Changes::MODE)
        {
            acl::chmod_xattrs(&mut xattrs, mode);
        }
        // The kernel removes `security.capability` itself, but leaves these two signatures.
        xattrs.retain(|xattr| {
            let signed = match &xattr.0[..] {
                b"security.ima" => Changes::DATA,
                b"security.evm" => Changes::DATA | Changes::MODE | Changes::OWNER,
                _ => return true,
            };
            !(self.item.changes.intersects(signed) && old.contains(xattr))
        });
        xattr::write(&mut self.headers.pax, &xattrs);
    }

    /// Sets the size of the data that follows, in place of the old size and sparse map.
    ///
    /// With a `map`, returns the blocks that go between the header and the data.
    pub fn set_data(&mut self, size: u64, map: Option<&SparseMap>) -> Vec<u8> {
        let MemberHeaders { header, pax, .. } = &mut self.headers;
        self.has_lost_names = pax.get("GNU.sparse.name").is_some();
        pax.remove_if(|keyword| {
            keyword.starts_with(b"GNU.sparse.")
                || matches!(keyword, b"SUN.holesdata" | b"SCHILY.realsize" | b"SCHILY.offset")
        });
        if header.magic() == Magic::Gnu {
            header.set_text(header::SPARSE_MAP.start..header::REAL_SIZE.end, b"");
        }
        let (mut blocks, mut stored) = (Vec::new(), size);
        match map {
            None => {}
            Some(map) if header.magic() == Magic::Gnu => blocks = map.to_gnu(header),
            Some(map) => {
                header.set_magic(Magic::Ustar);
                pax.set("GNU.sparse.major", "1");
                pax.set("GNU.sparse.minor", "0");
                pax.set("GNU.sparse.name", self.item.path.clone());
                pax.set("GNU.sparse.realsize", map.size.to_string());
                self.uses_pax = true;
                self.has_lost_names = true;
                blocks = map.to_pax();
                stored += blocks.len() as u64;
            }
        }
        self.set_number(header::SIZE, "size", stored as i64);
        blocks
    }

    /// Sets the names as they are to be stored. `link` is empty for a member that is no link.
    pub fn set_names(&mut self, name: Vec<u8>, link: Vec<u8>, is_binary: bool) {
        let MemberHeaders { header, pax, long_name, long_link, .. } = &mut self.headers;
        if self.has_lost_names || self.origin.is_none_or(|origin| origin.entry.path != name) {
            pax.remove("path");
            *long_name = None;
            if pax.get("GNU.sparse.name").is_some() {
                header.set_path(&placeholder_name("GNUSparseFile.0", &self.item.path));
                pax.set("GNU.sparse.name", name);
            } else if !header.set_path(&name) {
                if self.uses_pax { pax.set("path", name) } else { *long_name = Some(name) }
            }
        }
        if pax.get("linkpath").or(long_link.as_deref()).unwrap_or(header.text(header::LINKNAME)) != link {
            pax.remove("linkpath");
            *long_link = None;
            if !header.set_text(header::LINKNAME, &link) {
                if self.uses_pax { pax.set("linkpath", link) } else { *long_link = Some(link) }
            }
        }
        if is_binary != self.origin.is_some_and(|origin| origin.is_binary) {
            pax.remove("hdrcharset");
            header.set_binary(is_binary && !self.uses_pax);
            if is_binary && self.uses_pax {
                pax.set("hdrcharset", "BINARY");
            }
        }
    }

    /// Sets the owners and times, and gives the bytes of all the headers.
    pub fn finish(mut self) -> Vec<u8> {
        self.set_owners();
        self.set_times();
        let MemberHeaders { header, pax, pax_typeflag, long_name, long_link, solaris_acl } = self.headers;
        let mut bytes = Vec::new();
        if let Some(body) = solaris_acl {
            bytes.extend(extension(SOLARIS_ACLTYPE, header.magic(), header.text(header::NAME), body));
        }
        if !pax.0.is_empty() {
            let name = placeholder_name("PaxHeaders", &self.item.path);
            bytes.extend(extension(pax_typeflag, Magic::Ustar, &name, pax.to_bytes()));
        }
        for (typeflag, text) in [(GNUTYPE_LONGLINK, long_link), (GNUTYPE_LONGNAME, long_name)] {
            if let Some(mut text) = text {
                text.push(0);
                bytes.extend(extension(typeflag, header.magic(), b"././@LongLink", text));
            }
        }
        bytes.extend(header.into_bytes());
        bytes
    }

    fn set_owners(&mut self) {
        let (new, old) = (&self.item.metadata, self.old_metadata());
        for (id, old_id, (field, keyword), (name_field, name_keyword)) in [
            (new.uid, old.and_then(|old| old.uid), (header::UID, "uid"), (header::UNAME, "uname")),
            (new.gid, old.and_then(|old| old.gid), (header::GID, "gid"), (header::GNAME, "gname")),
        ] {
            let Some(id) = id else { continue };
            let is_changed = self.changes.contains(Changes::OWNER) && old_id != Some(id);
            if is_changed {
                self.set_number(field, keyword, id.into());
                // Names outrank numbers when tar extracts, so that of the old owner must go.
                self.headers.header.set_text(name_field, b"");
                self.headers.pax.remove(name_keyword);
            }
            // A global header outranks the fields, and the member may now lie behind another one.
            if self.dialect.has(Features::DEFAULTS) {
                self.headers.pax.set(keyword, id.to_string());
                if is_changed {
                    self.headers.pax.set(name_keyword, "");
                }
            }
        }
    }

    fn set_times(&mut self) {
        let (new, old_modified) = (&self.item.metadata, self.old_metadata().and_then(|old| old.modified));
        if let Some(time) = new.modified {
            if self.changes.contains(Changes::MODIFIED) && old_modified != Some(time) {
                self.set_number(header::MTIME, "mtime", time.seconds());
                if self.uses_pax && time.nanos() != 0 {
                    self.headers.pax.set_time("mtime", time);
                }
            }
            if self.dialect.has(Features::DEFAULTS) && self.headers.pax.get("mtime").is_none() {
                self.headers.pax.set_time("mtime", time);
            }
        }
        let [atime, ctime] =
            self.headers.header.extra_times().map_or([None, None], |fields| fields.map(Some));
        if self.item.changes.contains(Changes::ACCESSED) {
            self.update_time(atime, "atime", new.accessed);
        }
        // Until a file is touched, the mount shows its modification time as its change time.
        if !(self.item.changes - Changes::NAME).is_empty() && new.created != old_modified {
            self.update_time(ctime, "ctime", new.created);
        }
    }

    /// Sets a time in the places where the member has it already.
    fn update_time(&mut self, field: Option<Range<usize>>, keyword: &str, time: Option<Timestamp>) {
        let Some(time) = time else { return };
        if let Some(field) = field {
            self.headers.header.set_number(field, time.seconds());
        }
        if self.headers.pax.get(keyword).is_some() {
            self.headers.pax.set_time(keyword, time);
        }
    }

    /// Stores a number in its field. One that octal cannot hold goes into the pax record `keyword`, or
    /// without pax into base 256.
    fn set_number(&mut self, field: Range<usize>, keyword: &str, value: i64) {
        self.headers.pax.remove(keyword);
        if !self.uses_pax {
            self.headers.header.set_wide_number(field, value);
        } else if !self.headers.header.set_number(field, value) {
            self.headers.pax.set(keyword, value.to_string());
        }
    }
}

/// Whether a keyword looks like that of a digest. Extended attributes are the user's own, and never do.
fn is_digest(keyword: &[u8]) -> bool {
    let keyword = String::from_utf8_lossy(keyword).to_ascii_lowercase();
    !keyword.contains(".xattr.") && DIGEST_WORDS.iter().any(|word| keyword.contains(word))
}

/// The name under which a program that knows no pax would extract a header or a sparse file.
fn placeholder_name(directory: &str, path: &[u8]) -> Vec<u8> {
    let name = header::last_component(path);
    [directory.as_bytes(), &name[..name.len().min(80)]].join(&b'/')
}

/// Encodes an extension header, which describes the next header, with its padded body.
fn extension(typeflag: u8, magic: Magic, name: &[u8], body: Vec<u8>) -> Vec<u8> {
    let mut header = Header::new(typeflag, magic);
    header.set_text(header::NAME, name);
    header.set_number(header::MODE, 0o644);
    header.set_number(header::SIZE, body.len() as i64);
    [header.into_bytes(), padded(body)].concat()
}
