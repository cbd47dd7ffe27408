//! Hard links. cpio marks them only by equal `c_dev` and `c_ino`, and in newc the data comes with the last.
//!
//! A [`Kind::HardLink`] names an earlier entry, so links that lack their data wait for it here.

use std::collections::HashMap;

use super::header::{Dialect, Header};
use crate::base::error::Result;
use crate::base::limits::{self, MAX_LISTING_SIZE};
use crate::base::memory::check_available;
use crate::format::stream::EntryList;
use crate::format::{Data, Entry, Kind};

/// More than the tables take for one link, besides its path and target.
const LINK_BYTES: u64 = 1024;
/// How much the tables may grow between two checks of the free memory.
const MEMORY_CHECK_INTERVAL: u64 = 4 << 20;

/// What the links to one file have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Identity {
    dev: (u32, u32),
    ino: u64,
    mode: u32,
    /// The CRC-32 of the data, if each link has it. Those dialects cut `c_ino` to 16 or 18 bits, so
    /// that different files can share one.
    crc: Option<u32>,
}

/// The links to one file so far.
#[derive(Default)]
struct File {
    count: u32,
    holder: Option<Holder>,
    /// The links that have come before the data, with their numbers.
    waiting: Vec<(u64, Entry)>,
}

/// The entry that has a file's data.
struct Holder {
    number: u64,
    path: Vec<u8>,
    mtime: u64,
    filesize: u64,
}

/// The files of one archive that may have more links to come.
#[derive(Default)]
pub struct Links {
    files: HashMap<Identity, File>,
    /// The identity of the last file that came with its data, by that of its links that have none.
    last_with_data: HashMap<Identity, Identity>,
    /// The number of the last entry with each link's path. An appended entry hides an earlier one.
    latest: HashMap<Vec<u8>, u64>,
    /// The number of entries so far.
    count: u64,
    /// The bytes of the links' paths and targets.
    name_bytes: u64,
    /// About how much the tables have grown since the last check of the free memory.
    unchecked_bytes: u64,
}

impl Identity {
    fn of(header: &Header, crc: Option<u32>) -> Self {
        Self { dev: header.dev, ino: header.ino, mode: header.mode, crc }
    }
}

impl Links {
    /// Whether the entry with this header is one of several names of a file.
    pub fn is_link(header: &Header) -> bool {
        header.nlink > 1 && header.kind() != Kind::Directory
    }

    /// Lists `entry`, now or once its data has come. `crc` is that of a link's own copy of the data.
    pub fn add(
        &mut self,
        header: &Header,
        crc: Option<u32>,
        entry: Entry,
        list: &mut EntryList,
    ) -> Result<()> {
        self.count += 1;
        let number = self.count;
        if !Self::is_link(header) {
            if let Some(latest) = self.latest.get_mut(&entry.path) {
                *latest = number;
            }
            return list.push(&entry);
        }
        self.charge(&entry)?;
        let earlier = self.holder_without_copy(header, crc);
        let identity = earlier.unwrap_or(Identity::of(header, crc));
        let mut file = self.files.remove(&identity).unwrap_or_default();
        let lacks_data = header.filesize == 0
            && (earlier.is_some() || !header.dialect.repeats_data())
            && matches!(entry.kind, Kind::File | Kind::Symlink);
        let is_same = |holder: &Holder| {
            self.is_visible(&holder.path, holder.number)
                && holder.mtime == header.mtime
                && (lacks_data || (holder.filesize == header.filesize && holder.path != entry.path))
        };
        if file.holder.as_ref().is_some_and(|holder| !is_same(holder)) {
            file = File::default();
        }
        if file.holder.as_ref().is_none_or(|holder| holder.path != entry.path) {
            file.count += 1;
            self.latest.insert(entry.path.clone(), number);
            match &file.holder {
                Some(holder) => list.push(&link_to(&holder.path, entry))?,
                None if lacks_data && file.count < header.nlink => file.waiting.push((number, entry)),
                None => {
                    self.release(&entry, std::mem::take(&mut file.waiting), list)?;
                    let (mtime, filesize) = (header.mtime, header.filesize);
                    file.holder = Some(Holder { number, path: entry.path, mtime, filesize });
                }
            }
        }
        if file.count < header.nlink {
            self.files.insert(identity, file);
        }
        Ok(())
    }

    /// The file that this header links to without repeating its data, as afio writes odc.
    fn holder_without_copy(&mut self, header: &Header, crc: Option<u32>) -> Option<Identity> {
        if !header.dialect.repeats_data() || matches!(header.dialect, Dialect::Binary(_)) {
            return None;
        }
        let bare = Identity::of(header, None);
        if header.filesize > 0 {
            self.last_with_data.insert(bare, Identity::of(header, crc));
            return None;
        }
        let identity = *self.last_with_data.get(&bare)?;
        let holder = self.files.get(&identity)?.holder.as_ref()?;
        (holder.mtime == header.mtime && self.is_visible(&holder.path, holder.number)).then_some(identity)
    }

    /// Lists the links that still wait at the trailer. They are empty files with more links elsewhere.
    pub fn finish(mut self, list: &mut EntryList) -> Result<()> {
        let mut files: Vec<_> = self.files.drain().map(|(_, file)| file.waiting).collect();
        files.sort_by_key(|waiting| waiting.first().map(|(number, _)| *number));
        for mut waiting in files {
            waiting.retain(|(number, entry)| self.is_visible(&entry.path, *number));
            if let Some((_, holder)) = waiting.pop() {
                self.release(&holder, waiting, list)?;
            }
        }
        Ok(())
    }

    /// Lists `holder`, and then the links that have waited for it.
    fn release(&self, holder: &Entry, waiting: Vec<(u64, Entry)>, list: &mut EntryList) -> Result<()> {
        list.push(holder)?;
        let mut visible = waiting.into_iter().filter(|(number, entry)| self.is_visible(&entry.path, *number));
        visible.try_for_each(|(_, entry)| list.push(&link_to(&holder.path, entry)))
    }

    fn is_visible(&self, path: &[u8], number: u64) -> bool {
        self.latest.get(path) == Some(&number)
    }

    /// Counts what is kept of `entry`, and makes sure now and then that there is memory to go on.
    fn charge(&mut self, entry: &Entry) -> Result<()> {
        let target = if let Data::Inline(target) = &entry.data { target.len() } else { 0 };
        let bytes = (entry.path.len() + target) as u64;
        self.name_bytes += bytes;
        limits::check_size("the list of the archive's hard links", self.name_bytes, MAX_LISTING_SIZE as u64)?;
        self.unchecked_bytes += LINK_BYTES + 2 * bytes;
        if self.unchecked_bytes < MEMORY_CHECK_INTERVAL {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        limits::check_entries(self.count)?;
        // A table that doubles needs its new size beside the old.
        let others = self.latest.len() + self.last_with_data.len();
        let growth = 2 * (self.files.len() * size_of::<(Identity, File)>() + others * 64) as u64;
        check_available("the archive's hard links", 2 * MEMORY_CHECK_INTERVAL + growth)
    }
}

fn link_to(target: &[u8], entry: Entry) -> Entry {
    Entry { kind: Kind::HardLink(target.into()), data: Data::EMPTY, ..entry }
}
