//! The reference model: a map from paths to files, with the errnos of POSIX.

use std::collections::BTreeMap;

use libc::{EEXIST, EINVAL, EISDIR, ENOENT, ENOTDIR, ENOTEMPTY, EPERM, S_IFDIR, S_IFLNK, S_IFMT, S_IFREG};

use super::{LINK_TARGET, Operation, pattern, split};
use crate::fs::Replace;
use crate::harness::State;

/// A value, or an errno.
type Result<T> = std::result::Result<T, i32>;

pub struct Model {
    /// Each path's index in `files`. The root has the empty path.
    paths: BTreeMap<String, usize>,
    files: Vec<File>,
    has_hard_links: bool,
}

struct File {
    mode: u32,
    bytes: Vec<u8>,
}

fn require(condition: bool, errno: i32) -> Result<()> {
    if condition { Ok(()) } else { Err(errno) }
}

/// Whether `path` is `top` or lies below it.
fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Model {
    pub fn new(has_hard_links: bool) -> Self {
        let root = File { mode: S_IFDIR | 0o755, bytes: Vec::new() };
        Self { paths: [(String::new(), 0)].into(), files: vec![root], has_hard_links }
    }

    /// What [`crate::harness::state`] must find.
    pub fn state(&self) -> State {
        let describe = |file: &File| (file.mode, file.bytes.len() as u64, crc32fast::hash(&file.bytes));
        self.paths.iter().skip(1).map(|(path, &file)| (path.clone(), describe(&self.files[file]))).collect()
    }

    /// The `st_nlink` of `path`.
    pub fn links(&self, path: &str) -> u32 {
        let file = self.paths[path];
        if self.is_directory(file) {
            2 + self.children(path).filter(|child| self.is_directory(*child)).count() as u32
        } else {
            self.paths.values().filter(|other| **other == file).count() as u32
        }
    }

    pub fn run(&mut self, operation: &Operation) -> Result<()> {
        match operation {
            Operation::Create(path, mode) => self.create(path, *mode, &[])?,
            Operation::Symlink(path) => self.create(path, S_IFLNK | 0o777, LINK_TARGET)?,
            &Operation::Write { ref path, offset, len } => {
                let bytes = self.bytes(path)?;
                bytes.resize(bytes.len().max(offset + len), 0);
                bytes[offset..offset + len].copy_from_slice(&pattern(offset, len));
            }
            Operation::Truncate { path, size } => self.bytes(path)?.resize(*size, 0),
            &Operation::Punch { ref path, offset, len } => self.punch(path, offset, len)?,
            Operation::Chmod(path, mode) => {
                let file = self.find(path)?;
                if self.file_type(file) != S_IFLNK {
                    self.files[file].mode = self.file_type(file) | mode;
                }
            }
            Operation::Link(from, to) => {
                let file = self.find(from)?;
                self.find(split(to).0)?;
                require(self.has_hard_links, EPERM)?;
                let existing = self.lookup(to)?;
                require(!self.is_directory(file), EPERM)?;
                require(existing.is_none(), EEXIST)?;
                self.paths.insert(to.clone(), file);
            }
            Operation::Remove { path, is_directory } => {
                self.check_removal(path, *is_directory)?;
                self.paths.remove(path);
            }
            Operation::Rename(from, to, replace) => self.rename(from, to, *replace)?,
        }
        Ok(())
    }

    fn file_type(&self, file: usize) -> u32 {
        self.files[file].mode & S_IFMT
    }

    fn is_directory(&self, file: usize) -> bool {
        self.file_type(file) == S_IFDIR
    }

    fn children(&self, directory: &str) -> impl Iterator<Item = usize> {
        self.paths.iter().filter(move |(path, _)| split(path).0 == directory).map(|(_, file)| *file)
    }

    /// The file at `path`, if there is one. Its directory must exist.
    fn lookup(&self, path: &str) -> Result<Option<usize>> {
        if !path.is_empty() {
            require(self.is_directory(self.find(split(path).0)?), ENOTDIR)?;
        }
        Ok(self.paths.get(path).copied())
    }

    fn find(&self, path: &str) -> Result<usize> {
        self.lookup(path)?.ok_or(ENOENT)
    }

    /// The bytes of a regular file.
    fn bytes(&mut self, path: &str) -> Result<&mut Vec<u8>> {
        let file = self.find(path)?;
        require(!self.is_directory(file), EISDIR)?;
        require(self.file_type(file) == S_IFREG, EINVAL)?;
        Ok(&mut self.files[file].bytes)
    }

    fn create(&mut self, path: &str, mode: u32, bytes: &[u8]) -> Result<()> {
        require(self.lookup(path)?.is_none(), EEXIST)?;
        self.paths.insert(path.into(), self.files.len());
        self.files.push(File { mode, bytes: bytes.into() });
        Ok(())
    }

    fn punch(&mut self, path: &str, offset: usize, len: usize) -> Result<()> {
        let file = self.find(path)?;
        require(!self.is_directory(file), EINVAL)?;
        let end = self.files[file].bytes.len().min(offset + len);
        if offset < end {
            self.bytes(path)?[offset..end].fill(0);
        }
        Ok(())
    }

    /// Whether `unlink`, or `rmdir` if `is_directory`, could remove `path`.
    fn check_removal(&self, path: &str, is_directory: bool) -> Result<()> {
        let errno = if is_directory { ENOTDIR } else { EISDIR };
        require(self.is_directory(self.find(path)?) == is_directory, errno)?;
        require(self.children(path).next().is_none(), ENOTEMPTY)
    }

    fn rename(&mut self, from: &str, to: &str, replace: Replace) -> Result<()> {
        self.find(split(from).0)?;
        self.find(split(to).0)?;
        let moved = self.find(from)?;
        let replaced = self.lookup(to)?;
        require(replaced.is_none() || replace != Replace::Never, EEXIST)?;
        require(!is_within(split(to).0, from), EINVAL)?;
        let exchange = replace == Replace::Always;
        match replaced {
            None => require(!exchange, ENOENT)?,
            Some(same) if same == moved => return Ok(()),
            Some(_) if exchange => require(!is_within(from, to), EINVAL)?,
            Some(_) => {
                self.check_removal(to, self.is_directory(moved))?;
                self.paths.remove(to);
            }
        }
        for (path, file) in std::mem::take(&mut self.paths) {
            let path = if is_within(&path, from) {
                path.replacen(from, to, 1)
            } else if is_within(&path, to) {
                path.replacen(to, from, 1)
            } else {
                path
            };
            self.paths.insert(path, file);
        }
        Ok(())
    }
}
