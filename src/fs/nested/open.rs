//! Opens a member as a filesystem of its own. No lock is held while its archive is read.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::{MemberBytes, Nesting};
use crate::base::error::{Error, Result};
use crate::format::volumes::{self, Siblings};
use crate::format::{self, Archive, Omission, OpenOptions};
use crate::fs::{EntryDefaults, Filesystem, Ino, Settings, State};
use crate::journal::{Encryption, InnerArchive, NameMode};
use crate::source::Source;

impl Filesystem {
    /// Opens the archive in `member`, unless it is open. Its other volumes are looked for beside it.
    ///
    /// Of `mount`, the cache and the options for names count.
    pub fn open_inner(&self, member: Ino, mount: &OpenOptions) -> Result<Arc<Self>> {
        if let Some(inner) = self.inner(member) {
            return Ok(inner);
        }
        let bytes = self.member_bytes(member)?;
        let state = self.state.read();
        let path = state.tree.path(member).ok_or_else(|| Error::os(libc::ENOENT))?;
        let siblings = DirectoryMembers { fs: self, directory: state.tree[member].backref.directory };
        drop(state);
        let name = path.rsplit(|byte| *byte == b'/').next().unwrap_or_default();
        let volumes = volumes::find(&siblings, OsStr::from_bytes(name), bytes.source())?;
        let open_options = inner_options(mount, &volumes.file_name);
        let archive = volumes.open_archive(&open_options)?;
        let encryption = Encryption::of(&archive);
        self.attach(member, &bytes, archive, open_options, encryption)
    }

    /// Opens the archive in `member` as it was opened when it got the edits that wait for it.
    pub(in crate::fs) fn reopen_inner(
        &self,
        member: Ino,
        logged: &InnerArchive,
        mount: &OpenOptions,
    ) -> Result<Arc<Self>> {
        let open_options = OpenOptions {
            ignore_zeros: logged.ignore_zeros,
            charset: logged.names.charset().map(String::from),
            is_single_file: logged.names == NameMode::SingleFile,
            has_waiting_edits: true,
            ..inner_options(mount, &logged.file_name)
        };
        let bytes = self.member_bytes(member)?;
        let archive = format::open(bytes.source(), &open_options)?;
        let inner = self.attach(member, &bytes, archive, open_options, logged.encryption)?;
        match inner.read_only_reason() {
            Some(reason) => Err(Error::unsupported(format!("it is read-only, as {reason}"))),
            None => Ok(inner),
        }
    }

    /// The bytes of `file`, which must be a regular file with a name, as they are now.
    fn member_bytes(&self, file: Ino) -> Result<Arc<MemberBytes>> {
        let mut state = self.state.write();
        let node = state.tree.get(file)?;
        let content = match node.content() {
            Some(_) if node.links == 0 => return Err(Error::os(libc::ENOENT)),
            Some(content) if node.file_type() == libc::S_IFREG => content,
            _ => return Err(Error::unsupported("not a regular file")),
        };
        if let Some(bytes) = state.members.bytes(file) {
            return Ok(bytes);
        }
        let bytes = MemberBytes::new(self.journal_bytes.clone());
        bytes.point_to(content.clone(), &state.archive);
        state.members.0.entry(file).or_default().bytes = Arc::downgrade(&bytes);
        Ok(bytes)
    }

    /// Makes the level of `archive`, which was opened from the `bytes` of `member`.
    fn attach(
        &self,
        member: Ino,
        bytes: &Arc<MemberBytes>,
        mut archive: Archive,
        open_options: OpenOptions,
        encryption: Encryption,
    ) -> Result<Arc<Self>> {
        if archive.decoded.has_checksums() {
            archive.omissions.extend(bytes.check_known_damage().err().as_ref().map(Omission::damaged_member));
        } else if !open_options.has_waiting_edits {
            // Nothing else vouches for its listing. A damaged size or link target would pass with no read at all.
            bytes.verify_what_was_read()?;
        }
        let settings = Settings {
            ownership: self.settings.ownership,
            defaults: EntryDefaults::new(&open_options.file_name, self.stat(member)?.modified),
            method: Default::default(),
            disks: self.settings.disks.clone(),
        };
        let nesting = Nesting {
            parent: self.this.clone(),
            member,
            open_options,
            names: NameMode::of(&archive),
            encryption,
            read_only_reason: self.obstacle_to_editing(&archive).map(String::from),
            status: Default::default(),
        };
        let journal = match nesting.read_only_reason {
            None => self.editor.clone().zip(self.journal_bytes.clone()),
            Some(_) => None,
        };
        let inner =
            Self::assemble(State::new(archive, &settings.defaults)?, settings, journal, Some(nesting));

        let mut state = self.state.write();
        if let Some(first) = state.members.inner(member) {
            return Ok(first);
        }
        match state.members.0.get_mut(&member) {
            Some(entry) if entry.bytes.as_ptr() == Arc::as_ptr(bytes) => entry.level = Arc::downgrade(&inner),
            // It was removed or overwritten meanwhile.
            _ => return Err(Error::os(libc::ESTALE)),
        }
        Ok(inner)
    }

    /// Why `inner`, the archive in one of this filesystem's members, cannot be edited.
    fn obstacle_to_editing<'a>(&self, inner: &'a Archive) -> Option<&'a str> {
        let Some(editor) = &self.editor else { return Some("the archive around it is read-only") };
        if inner.reader.is_encrypted() && !editor.lock().journal.is_encrypted() {
            return Some(
                "it is encrypted and the journal is not; unmount, and mount again with its password",
            );
        }
        inner.read_only_reason()
    }
}

/// What an inner archive called `file_name` is opened with. It leaves nothing on disk but in the spill file.
fn inner_options(mount: &OpenOptions, file_name: &[u8]) -> OpenOptions {
    OpenOptions {
        file_name: file_name.into(),
        cache: mount.cache.for_another_archive(),
        progress: Arc::default(),
        indexes: None,
        temporary: None,
        ..mount.clone()
    }
}

/// The files in one directory of a filesystem, among which an archive's volumes are looked for.
struct DirectoryMembers<'a> {
    fs: &'a Filesystem,
    directory: Ino,
}

impl DirectoryMembers<'_> {
    fn regular_file(&self, name: &OsStr) -> Option<Ino> {
        let tree = &self.fs.state.read().tree;
        tree.child(self.directory, name.as_bytes()).filter(|ino| tree[*ino].file_type() == libc::S_IFREG)
    }
}

impl Siblings for DirectoryMembers<'_> {
    fn has(&self, name: &OsStr) -> bool {
        self.regular_file(name).is_some()
    }

    fn open(&self, name: &OsStr) -> Result<Source> {
        let file = self.regular_file(name).ok_or_else(|| Error::os(libc::ENOENT))?;
        Ok(self.fs.member_bytes(file)?.source())
    }

    fn names(&self) -> Vec<OsString> {
        let tree = &self.fs.state.read().tree;
        let dirents = tree[self.directory].directory().into_iter().flat_map(|listing| listing.iter_from(0));
        dirents.map(|dirent| OsStr::from_bytes(&dirent.name).into()).collect()
    }
}
