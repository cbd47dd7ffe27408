//! A disk that remembers every step, and can show what a power cut after any of them leaves.
//!
//! It assumes no more than `docs/durability.md` does: what is not synced may be lost, torn or
//! kept, each piece on its own, and a rename happens whole or not at all.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use fastrand::Rng;

use crate::base::disk::Step;

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
    Punch(usize, usize),
}

#[derive(Clone)]
enum Event {
    Change(u64, Change),
    Sync(u64),
    /// Takes one name away and gives one to an inode.
    EntryDefaults(PathBuf, Option<OsString>, Option<(OsString, u64)>),
    SyncDir(PathBuf),
}

#[derive(Default)]
pub struct Disk {
    events: Vec<Event>,
    /// Open, so that no inode number is used twice.
    files: Vec<File>,
}

fn inode(file: &File) -> u64 {
    file.metadata().unwrap().ino()
}

impl Disk {
    pub fn len(&self) -> usize {
        self.events.len()
    }

    /// Takes in a file that is safely there already.
    pub fn adopt(&mut self, path: &std::path::Path) {
        let (dir, name, file) =
            (path.parent().unwrap(), path.file_name().unwrap(), File::open(path).unwrap());
        self.record(&Step::Create { dir, name, file: &file });
        self.record(&Step::Write { file: &file, offset: 0, data: &std::fs::read(path).unwrap() });
        self.events.extend([Event::Sync(inode(&file)), Event::SyncDir(dir.into())]);
    }

    pub fn record(&mut self, step: &Step<'_>) {
        self.events.push(match *step {
            Step::Create { dir, name, file } => {
                self.files.push(file.try_clone().unwrap());
                Event::EntryDefaults(dir.into(), None, Some((name.into(), inode(file))))
            }
            Step::Rename { dir, from, to } => Event::EntryDefaults(
                dir.into(),
                Some(from.into()),
                Some((to.into(), dir.join(from).metadata().unwrap().ino())),
            ),
            Step::Remove { dir, name } => Event::EntryDefaults(dir.into(), Some(name.into()), None),
            Step::SyncDir { dir } => Event::SyncDir(dir.into()),
            Step::Write { file, offset, data } => {
                Event::Change(inode(file), Change::Write(offset as usize, data.into()))
            }
            Step::Resize { file, len } => Event::Change(inode(file), Change::Resize(len as usize)),
            Step::Punch { file, offset, len } => {
                Event::Change(inode(file), Change::Punch(offset as usize, len as usize))
            }
            Step::Sync { file } => Event::Sync(inode(file)),
        });
    }

    /// The files after a cut at `step`. Of the unsynced steps, `luck` in 4 reach the disk.
    pub fn after_power_cut(&self, step: usize, luck: u8, random: &mut Rng) -> BTreeMap<PathBuf, Vec<u8>> {
        let events = &self.events[..step];
        let (mut contents, mut names) = (HashMap::<u64, Vec<u8>>::new(), BTreeMap::new());
        for (index, event) in events.iter().enumerate() {
            let is_synced = events[index..].iter().any(|later| match (event, later) {
                (Event::Change(file, _), Event::Sync(synced)) => file == synced,
                (Event::EntryDefaults(dir, ..), Event::SyncDir(synced)) => dir == synced,
                _ => false,
            });
            if !is_synced && random.u8(..4) >= luck {
                continue;
            }
            match event.clone() {
                Event::Change(file, change) => apply(
                    contents.entry(file).or_default(),
                    change,
                    (!is_synced && luck < 4).then_some(&mut *random),
                ),
                Event::EntryDefaults(dir, old, new) => {
                    old.into_iter().for_each(|name| _ = names.remove(&dir.join(name)));
                    names.extend(new.map(|(name, file)| (dir.join(name), file)));
                }
                _ => {}
            }
        }
        names
            .into_iter()
            .map(|(path, file)| (path, contents.get(&file).cloned().unwrap_or_default()))
            .collect()
    }
}

fn apply(bytes: &mut Vec<u8>, change: Change, tear: Option<&mut Rng>) {
    match change {
        Change::Write(offset, data) => {
            bytes.resize(bytes.len().max(offset + data.len()), 0);
            let kept = tear.map_or(data.len(), |random| random.usize(..=2 * data.len()).min(data.len()));
            bytes[offset..][..kept].copy_from_slice(&data[..kept]);
        }
        Change::Resize(len) => bytes.resize(len, 0),
        Change::Punch(offset, len) => bytes.iter_mut().skip(offset).take(len).for_each(|byte| *byte = 0),
    }
}
