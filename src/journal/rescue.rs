//! Gets the edited files out of a journal, with no archive to replay it on.
//!
//! The records are applied to a tree that starts empty and takes every path that they mention to
//! have been in the archive. A file is *whole* if none of its bytes can still be the archive's: it
//! was created or emptied, or cut to a length that has been overwritten since. Of any other file
//! only the written ranges are known. An inner archive becomes a directory of the files that were edited in it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use super::frame::{self, Frame};
use super::frame_reader::FrameReader;
use super::recovery::LogScan;
use super::{DataFile, Edit, Record};
use crate::base::disk::{Dir, Observer};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_NAME_LENGTH;
use crate::base::text::Escaped;
use crate::base::time::Timestamp;
use crate::codec::cipher::Keyring;

/// The suffix of a rescued file that lacks the archive's bytes.
const PARTIAL_SUFFIX: &[u8] = b".partial";
/// The suffix of an inner archive's directory, if the archive itself is rescued too.
const INSIDE_SUFFIX: &[u8] = b".edits";
/// How much is copied at once.
const BUFFER_SIZE: u64 = 1 << 20;

/// The files that a journal's edits leave, ready to be written to a directory.
pub struct EditedFiles {
    /// Every node that the records mention. The root is the first.
    nodes: Vec<Node>,
    /// The root of the archive that the paths of the current record start from.
    root: usize,
    data: DataFile,
}

/// How many files were rescued.
#[derive(Default)]
pub struct Rescued {
    pub whole: u64,
    pub partial: u64,
    /// An error for each file that could not be written, which keeps no other from it.
    pub failures: Vec<Error>,
}

/// A file, directory or link.
#[derive(Default)]
struct Node {
    children: BTreeMap<Vec<u8>, usize>,
    /// The root of the archive in it, if that has been edited.
    inside: Option<usize>,
    /// The type bits of `st_mode`, if the journal has created it.
    file_type: Option<u32>,
    permissions: Option<u32>,
    modified: Option<Timestamp>,
    link_target: Vec<u8>,
    /// The offset at which the archive's bytes end at the latest. `None` until it is created or truncated.
    old_end: Option<u64>,
    /// Its size; or the least that this can be, without `old_end`.
    size: u64,
    /// Each written range by its offset: its length, and where its bytes are unless it is a hole.
    written: BTreeMap<u64, (u64, Option<u64>)>,
}

impl EditedFiles {
    /// Applies the records of `log`, as far as it is sound.
    pub fn read(log: &Path, keys: &Keyring) -> Result<Self> {
        let (scan, _) = LogScan::up_to_damage(log)?;
        let cipher = scan.header.cipher(keys)?;
        let directory = Dir::open(log.parent().unwrap_or(log), &Observer::default())?;
        let data = directory.open_to_write(log.with_extension("data").file_name().unwrap_or_default())?;
        let mut files =
            Self { nodes: vec![Node::default()], root: 0, data: DataFile::new(data, cipher.clone()) };

        // The oldest start has every edit that some version of the archive may lack.
        let start = &scan.starts[0];
        for record in frame::decode_records(start.carried.clone(), &cipher)? {
            files.apply(record);
        }
        let mut frames = FrameReader::new(File::open(log)?, start.resume)?;
        while let Some((offset, frame)) = frames.next()? {
            let Frame::Edit(encoded) = frame else { continue };
            for record in frame::decode_records(encoded, &cipher)? {
                if offset >= scan.synced && files.is_torn(&record)? {
                    return Ok(files);
                }
                files.apply(record);
            }
        }
        Ok(files)
    }

    /// Whether `record` is a write whose bytes never reached the disk.
    fn is_torn(&self, record: &Record) -> Result<bool> {
        match record.edit {
            Edit::Write { position, len, crc: Some(crc), .. } => {
                Ok(!self.data.holds(position..position + len, crc)?)
            }
            _ => Ok(false),
        }
    }

    /// The node at `path`, which is taken to be one of the archive's if it is not known yet.
    fn resolve(&mut self, path: &[u8]) -> usize {
        let names = path.split(|byte| *byte == b'/').filter(|name| !name.is_empty());
        names.fold(self.root, |directory, name| match self.nodes[directory].children.get(name) {
            Some(node) => *node,
            None => self.add(directory, name.into(), Node::default()),
        })
    }

    /// Adds `node` under `name` in `directory`, and returns its index.
    fn add(&mut self, directory: usize, name: Vec<u8>, node: Node) -> usize {
        let index = self.nodes.len();
        self.nodes.push(node);
        self.nodes[directory].children.insert(name, index);
        index
    }

    /// Takes a name out of its directory, and returns the directory and the node.
    fn detach(&mut self, directory: &[u8], name: &[u8]) -> (usize, usize) {
        let node = self.resolve(&[directory, name].join(&b'/'));
        let directory = self.resolve(directory);
        self.nodes[directory].children.remove(name);
        (directory, node)
    }

    /// The node at `path`, as [`Self::resolve`] finds it.
    fn node(&mut self, path: &[u8]) -> &mut Node {
        let index = self.resolve(path);
        &mut self.nodes[index]
    }

    /// Has paths start from the root of the archive in `member`.
    fn enter(&mut self, member: &[u8]) {
        let (member, unused) = (self.resolve(member), self.nodes.len());
        self.root = *self.nodes[member].inside.get_or_insert(unused);
        if self.root == unused {
            self.nodes.push(Node::default());
        }
    }

    fn apply(&mut self, Record { time, within, edit }: Record) {
        self.root = 0;
        for inner in within {
            self.enter(&inner.member);
        }
        if let Some(file) = edit.overwritten_file() {
            self.node(file).inside = None;
        }
        match edit {
            Edit::Create { directory, name, node } => {
                let directory = self.resolve(&directory);
                let node = Node {
                    file_type: Some(node.mode & libc::S_IFMT),
                    permissions: Some(node.mode),
                    modified: Some(time),
                    link_target: node.target,
                    old_end: Some(0),
                    ..Node::default()
                };
                self.add(directory, name, node);
            }
            Edit::Link { file, directory, name } => {
                let file = self.resolve(&file);
                self.node(&directory).children.insert(name, file);
            }
            Edit::Remove { directory, name } => drop(self.detach(&directory, &name)),
            Edit::Rename { directory, name, new_directory, new_name, exchange } => {
                let (from, moved) = self.detach(&directory, &name);
                let (to, replaced) = self.detach(&new_directory, &new_name);
                if exchange {
                    self.nodes[from].children.insert(name, replaced);
                }
                self.nodes[to].children.insert(new_name, moved);
            }
            Edit::Write { file, offset, position, len, .. } => {
                let node = self.node(&file);
                node.put(offset..offset + len, Some(position));
                node.size = node.size.max(offset + len);
                node.modified = Some(time);
            }
            Edit::Punch { file, offset, len } => self.node(&file).put(offset..offset + len, None),
            Edit::Set { file, attributes } => {
                let node = self.node(&file);
                if let Some(size) = attributes.size {
                    node.cut(size..u64::MAX);
                    node.size = size;
                    node.modified = Some(time);
                    node.old_end = Some(node.old_end.map_or(size, |end| end.min(size)));
                }
                node.permissions = attributes.mode.or(node.permissions);
                node.modified = attributes.modified.or(node.modified);
            }
            Edit::Xattr { .. } => {}
        }
    }

    /// The nodes that are worth writing, with their paths, each directory before what it holds.
    fn edited(&self) -> Vec<(Vec<u8>, &Node)> {
        let (mut found, mut pending) = (Vec::new(), vec![(Vec::new(), 0)]);
        let mut is_entered = vec![false; self.nodes.len()];
        while let Some((above, directory)) = pending.pop() {
            // A damaged journal must not lead round in a circle, or out of the new directory.
            if std::mem::replace(&mut is_entered[directory], true) {
                continue;
            }
            for (name, &index) in &self.nodes[directory].children {
                if matches!(&name[..], b"" | b"." | b"..") || name.contains(&b'/') {
                    continue;
                }
                let (path, node) = ([&above[..], name].concat(), &self.nodes[index]);
                let is_file =
                    node.file_type.is_none() && (!node.written.is_empty() || node.old_end == Some(0));
                let is_edited =
                    is_file || matches!(node.file_type, Some(libc::S_IFREG | libc::S_IFLNK | libc::S_IFDIR));
                if is_edited {
                    found.push((path.clone(), node));
                }
                if let Some(inside) = node.inside {
                    pending.push((
                        [&path[..], if is_edited { INSIDE_SUFFIX } else { b"" }, b"/"].concat(),
                        inside,
                    ));
                }
                if node.file_type.is_none_or(|file_type| file_type == libc::S_IFDIR) {
                    pending.push(([&path[..], b"/"].concat(), index));
                }
            }
        }
        found
    }

    /// Whether there is nothing to rescue.
    pub fn is_empty(&self) -> bool {
        self.edited().is_empty()
    }

    /// Writes the files into the empty directory `root`, and syncs them. One that is not whole gets the
    /// suffix `.partial`, and holes for the archive's bytes, unless `is_whole` knows better of its path.
    pub fn write_to(&self, root: &Path, is_whole: &dyn Fn(&[u8]) -> bool) -> Result<Rescued> {
        let mut rescued = Rescued::default();
        let mut edited: Vec<_> = self
            .edited()
            .into_iter()
            .map(|(path, node)| (!(node.is_whole() || is_whole(&path)), path, node))
            .collect();
        // Partial files come last, so that their names take no other file's.
        edited.sort_by_key(|(is_partial, ..)| *is_partial);
        for (is_partial, path, node) in edited {
            if let Err(error) = self.write_node(&root.join(OsStr::from_bytes(&path)), node, is_partial) {
                rescued.failures.push(error.about(Escaped(&path[..path.len().min(MAX_NAME_LENGTH)])));
                continue;
            }
            let count = if is_partial { &mut rescued.partial } else { &mut rescued.whole };
            *count += u64::from(node.file_type != Some(libc::S_IFDIR));
        }
        nix::unistd::syncfs(File::open(root)?)?;
        Ok(rescued)
    }

    /// Writes one file, directory or link at `path`, and makes the directories above it.
    fn write_node(&self, path: &Path, node: &Node, is_partial: bool) -> Result<()> {
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        match node.file_type {
            Some(libc::S_IFDIR) => return Ok(fs::create_dir_all(path)?),
            Some(libc::S_IFLNK) => {
                return Ok(std::os::unix::fs::symlink(OsStr::from_bytes(&node.link_target), path)?);
            }
            _ => {}
        }
        let file = if is_partial { create_partial(path)? } else { create(path)? };
        for (&offset, &(len, position)) in &node.written {
            let Some(position) = position else { continue };
            for done in (0..len).step_by(BUFFER_SIZE as usize) {
                let mut bytes = Vec::new();
                self.data.read(position + done..position + len.min(done + BUFFER_SIZE), &mut bytes)?;
                file.write_all_at(&bytes, offset + done)?;
            }
        }
        file.set_len(node.size)?;
        // A filesystem with no modes or times can still take the bytes.
        let _ =
            file.set_permissions(Permissions::from_mode(node.permissions.unwrap_or(0o644) & 0o777 | 0o400));
        if let Some(time) = node.modified {
            let _ = file.set_modified(time.into());
        }
        Ok(())
    }
}

fn create(path: &Path) -> Result<File> {
    Ok(File::options().write(true).create_new(true).mode(0o600).open(path)?)
}

/// Creates `NAME.partial`, or `NAME.2.partial` if that is taken.
fn create_partial(path: &Path) -> Result<File> {
    let name = path.file_name().unwrap_or_default().as_bytes();
    for attempt in 1..1000 {
        let number = if attempt == 1 { String::new() } else { format!(".{attempt}") };
        let kept = name.len().min(MAX_NAME_LENGTH - PARTIAL_SUFFIX.len() - number.len());
        let name = [&name[..kept], number.as_bytes(), PARTIAL_SUFFIX].concat();
        match create(&path.with_file_name(OsStr::from_bytes(&name))) {
            Err(error) if error.errno() == libc::EEXIST => {}
            created => return created,
        }
    }
    Err(Error::os(libc::EEXIST))
}

impl Node {
    /// Whether writes cover everything that could still be the archive's.
    fn is_whole(&self) -> bool {
        let mut covered = 0;
        for (&offset, &(len, _)) in &self.written {
            if offset == covered {
                covered += len;
            }
        }
        self.old_end.is_some_and(|end| end <= covered)
    }

    /// Records that `range` is at `position` of the data file or, with none, is a hole.
    fn put(&mut self, range: Range<u64>, position: Option<u64>) {
        self.cut(range.clone());
        self.written.insert(range.start, (range.end - range.start, position));
    }

    /// Forgets what was written in `range`.
    fn cut(&mut self, range: Range<u64>) {
        let before_end = self.written.range(..range.end).rev().map(|(offset, extent)| (*offset, *extent));
        let overlapping: Vec<_> =
            before_end.take_while(|(offset, (len, _))| offset + len > range.start).collect();
        for (offset, (len, position)) in overlapping {
            self.written.remove(&offset);
            if offset < range.start {
                self.written.insert(offset, (range.start - offset, position));
            }
            if offset + len > range.end {
                let skipped = range.end - offset;
                self.written.insert(range.end, (len - skipped, position.map(|position| position + skipped)));
            }
        }
    }
}
