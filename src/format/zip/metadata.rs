//! Puts an item's name and metadata into its two headers, and touches nothing that has not changed.

use super::header::{CentralDirectoryHeader, GeneralPurposeFlags, LocalFileHeader};
use super::{Zip, attributes, extra, names, times};
use crate::base::error::Result;
use crate::format::{Changes, Item, Kind};
use crate::method::Options;

/// The two headers of one member, which are edited together.
pub struct HeaderPair {
    pub central: CentralDirectoryHeader,
    pub local: LocalFileHeader,
}

impl HeaderPair {
    /// Blank headers, for a new member.
    pub fn new() -> Self {
        let mut central = CentralDirectoryHeader::default();
        central.version_made_by = 63;
        Self { central, local: LocalFileHeader::default() }
    }

    /// Stores whatever has changed of `item`'s name and metadata. `is_encoded` says that the data is
    /// written anew. The sizes must be set already, since they have a say in an entry's kind.
    pub fn apply_item(&mut self, zip: &Zip, item: &Item, options: &Options, is_encoded: bool) -> Result<()> {
        self.set_name_and_mode(zip, item, options)?;
        self.set_times(zip, item, options, is_encoded);
        if item.changes.contains(Changes::OWNER) {
            self.set_owners(item);
        }
        if item.changes.contains(Changes::DATA) {
            self.central.internal_attributes = 0;
            for fields in [&mut self.central.common.extra, &mut self.local.0.extra] {
                fields.remove_all(&extra::DATA_DIGESTS);
                attributes::remove_link_target(fields);
            }
        }
        if item.changes.intersects(Changes::MODE | Changes::NAME | Changes::DATA) {
            attributes::update_xl_field(&mut self.local.0.extra, &self.central);
            self.central.common.extra.remove(extra::LOCAL_ATTRIBUTES);
        }
        Ok(())
    }

    /// Stores the changed times, and a creation time if the options ask for one.
    fn set_times(&mut self, zip: &Zip, item: &Item, options: &Options, is_encoded: bool) {
        let metadata = &item.metadata;
        let modified = if item.changes.contains(Changes::MODIFIED) { metadata.modified } else { None };
        let accessed = if item.changes.contains(Changes::ACCESSED) { metadata.accessed } else { None };
        // Info-ZIP has these two in the local header only, where the mount does not look.
        let [_, old_accessed, old_created] = times::read(&self.local.0, &zip.zone);
        for header in [&mut self.central.common, &mut self.local.0] {
            if let Some(modified) = modified {
                times::set_modified(header, modified, &zip.zone);
            }
            times::update(&mut header.extra, modified, accessed);
        }
        if options.creation_times == Some(true) && (is_encoded || modified.is_some()) {
            let accessed = accessed.or(old_accessed).or(metadata.accessed);
            let created = old_created.or(metadata.created).or(metadata.modified);
            times::complete_ntfs(&mut self.central.common.extra, [metadata.modified, accessed, created]);
        }
    }

    fn set_owners(&mut self, item: &Item) {
        let (uid, gid) = (item.metadata.uid, item.metadata.gid);
        if uid.or(gid).is_none() {
            return;
        }
        // The field has both or neither. The missing one is the local header's, or what the mount showed.
        let (old_uid, old_gid) = attributes::owners(&self.local.0.extra).unzip();
        let uid = uid.or(old_uid).unwrap_or_else(|| nix::unistd::getuid().as_raw());
        let gid = gid.or(old_gid).unwrap_or_else(|| nix::unistd::getgid().as_raw());
        attributes::set_owners(&mut self.central.common.extra, uid, gid);
        attributes::set_owners(&mut self.local.0.extra, uid, gid);
    }

    /// Stores a changed name, kind or mode. They go together because a mode makes Unix the entry's host,
    /// and the host decides how the name is read.
    pub fn set_name_and_mode(&mut self, zip: &Zip, item: &Item, options: &Options) -> Result<()> {
        let central = &mut self.central;
        let old_path = zip.names.path(central);
        let changes_kind = attributes::kind(central, &old_path) != item.kind;
        let is_renamed = item.changes.contains(Changes::NAME) || changes_kind;
        // In a name from DOS a backslash separates directories, and UnZip garbles UTF-8 despite the flag.
        let is_plain = item.path.is_ascii() && !item.path.contains(&b'\\');
        let was_from_dos = attributes::is_from_dos(central);
        let needs_unix = is_renamed && !is_plain && was_from_dos;
        if item.kind == Kind::Directory && item.metadata.mode.is_none() && !needs_unix {
            attributes::mark_as_directory(central);
        } else if item.changes.contains(Changes::MODE) || changes_kind || needs_unix {
            attributes::set_mode(central, &item.kind, item.metadata.mode);
            attributes::update_mode(&mut central.common.extra, central.external_attributes);
            attributes::update_mode(&mut self.local.0.extra, central.external_attributes);
        }
        let path = match item.kind {
            Kind::Directory if is_renamed && item.path.is_empty() => b"./".to_vec(),
            Kind::Directory if is_renamed => [&item.path[..], b"/"].concat(),
            _ if is_renamed => item.path.clone(),
            // The entry is no longer one from DOS, so its backslashes have to become slashes.
            _ if zip.names.path(central) != old_path => old_path,
            // And other programs no longer take its name to be in a DOS code page.
            _ if was_from_dos && !attributes::is_from_dos(central) && names::is_legacy(&central.common) => {
                old_path
            }
            _ => return Ok(()),
        };
        let name = zip.names.store(&path, options)?;
        let was_flagged = central.common.flags.contains(GeneralPurposeFlags::UTF8);
        name.apply(&mut central.common);
        name.apply(&mut self.local.0);
        if central.common.flags.contains(GeneralPurposeFlags::UTF8) != was_flagged {
            zip.names.convert_comment(central);
        }
        Ok(())
    }
}
