//! Walks an image's directories depth first, and lists what they hold as entries.
//!
//! - A file that is reached again is a hard link.
//! - A directory that is reached again fails the mount. It is a loop, or a way to make a few kilobytes
//!   list billions of paths. An empty one can be neither, and may be shared.
//! - Damage costs only the file or the rest of the directory that it is in. The first is reported.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

use crate::base::error::{Error, Result};
use crate::base::limits::{self, MAX_PATH_LENGTH};
use crate::base::memory::{check_available, try_reserve};
use crate::base::text::Escaped;
use crate::cache::Decoded;
use crate::format::omission::describe_loss;
use crate::format::stream::EntryList;
use crate::format::{Data, Entry, Kind, Metadata, Omission, OpenOptions, Opened};

/// How much the walk's tables may grow between two checks of the free memory.
const MEMORY_CHECK_INTERVAL: usize = 4 << 20;
/// More than the tables take for one entry, besides its path.
const ENTRY_BYTES: usize = 128;

/// An image's directories and files. Errors that are damage (see [`Error::is_damage`]) do not end the walk.
pub trait FileTree {
    /// What a directory stores with each name.
    type Link;
    /// What all the links to one file or directory have in common.
    type Id: Copy + Eq + Hash;
    /// Where a directory's names are.
    type Directory;

    /// The identity of what `link` leads to. `None` for a file of which that cannot be told.
    fn id(link: &Self::Link) -> Option<Self::Id>;

    /// Reads the file or directory that `link` leads to.
    fn node(&mut self, link: Self::Link) -> Result<Node<Self::Directory>>;

    /// Pushes a directory's names, without `.` and `..`.
    fn read_directory(
        &mut self,
        directory: Self::Directory,
        children: &mut Children<Self::Link>,
    ) -> Result<()>;
}

/// A file or directory, without its name.
pub struct Node<D> {
    pub kind: Kind,
    pub metadata: Metadata,
    pub data: Data,
    /// Set for a directory.
    pub directory: Option<D>,
    /// Damage that has cost it some of its data or metadata.
    pub flaw: Option<Error>,
}

impl<D> Node<D> {
    pub fn file(kind: Kind, metadata: Metadata, data: Data) -> Self {
        Self { kind, metadata, data, directory: None, flaw: None }
    }

    pub fn directory(metadata: Metadata, directory: D) -> Self {
        Self { directory: Some(directory), ..Self::file(Kind::Directory, metadata, Data::EMPTY) }
    }
}

/// The names of one directory, with their links.
pub struct Children<L>(Vec<(Vec<u8>, L)>);

impl<L> Children<L> {
    /// Adds a name. What would keep it from being one component of a path becomes `_`.
    pub fn push(&mut self, mut name: Vec<u8>, link: L) -> Result<()> {
        if matches!(&name[..], b"" | b"." | b"..") {
            name.insert(0, b'_');
        }
        for byte in name.iter_mut().filter(|byte| matches!(byte, b'/' | 0)) {
            *byte = b'_';
        }
        limits::check_entries(self.0.len() as u64 + 1)?;
        if self.0.len().is_multiple_of(4096) && !self.0.is_empty() {
            check_available("a directory", (MEMORY_CHECK_INTERVAL + self.0.len() * 64) as u64)?;
        }
        try_reserve("a directory", &mut self.0, 1)?;
        self.0.push((name, link));
        Ok(())
    }

    /// The names that come more than once.
    fn repeated_names(&self) -> HashSet<Vec<u8>> {
        let mut seen = HashSet::with_capacity(self.0.len());
        self.0.iter().map(|(name, _)| name).filter(|name| !seen.insert(*name)).cloned().collect()
    }
}

/// All that could be found in an image.
#[derive(Default)]
pub struct Listing {
    entries: EntryList,
    /// How many names there are below the root.
    pub count: u64,
    /// The first damage that was met.
    pub defect: Option<Error>,
    /// What is known to be missing though this tree is sound, such as another tree of the image.
    pub omissions: Vec<Omission>,
}

impl Listing {
    /// Lists `root` and all below it. Fails if damage leaves nothing to show.
    pub fn of<T: FileTree>(tree: &mut T, root: T::Link) -> Result<Self> {
        let mut walk = Walk {
            tree,
            listing: Self::default(),
            path: Vec::new(),
            ancestors: Vec::new(),
            directories: HashSet::new(),
            files: HashMap::new(),
            unchecked_bytes: 0,
        };
        walk.run(root)?;
        match walk.listing {
            Self { count: 0, defect: Some(defect), .. } => Err(defect),
            listing => Ok(listing),
        }
    }

    /// Makes the read-only archive of these entries, whose data is in `decoded`.
    pub fn open(self, decoded: Decoded, open_options: &OpenOptions) -> Result<Opened> {
        let reason = self.defect.as_ref().map(describe_loss);
        Ok(self.entries.into_opened(decoded, reason, open_options)?.omitting(self.omissions))
    }
}

/// A walk under way.
struct Walk<'a, T: FileTree> {
    tree: &'a mut T,
    listing: Listing,
    /// The path of the entry that is being visited. The root's is empty.
    path: Vec<u8>,
    /// The directories that are being listed, the root first.
    ancestors: Vec<OpenDirectory<T>>,
    /// The directories that have been entered.
    directories: HashSet<T::Id>,
    /// The path by which later links can name each file.
    files: HashMap<T::Id, Box<[u8]>>,
    /// About how much the tables have grown since the last check of the free memory.
    unchecked_bytes: usize,
}

/// A directory whose children are being visited.
struct OpenDirectory<T: FileTree> {
    id: Option<T::Id>,
    path_len: usize,
    children: std::vec::IntoIter<(Vec<u8>, T::Link)>,
    repeated_names: HashSet<Vec<u8>>,
    /// Whether another entry has its path, or that of a directory above it.
    is_ambiguous: bool,
}

impl<T: FileTree> Walk<'_, T> {
    fn run(&mut self, root: T::Link) -> Result<()> {
        self.visit(root, false)?;
        while let Some(parent) = self.ancestors.last_mut() {
            let Some((name, link)) = parent.children.next() else {
                self.ancestors.pop();
                continue;
            };
            let is_ambiguous = parent.is_ambiguous || parent.repeated_names.contains(&name);
            self.path.truncate(parent.path_len);
            if !self.path.is_empty() {
                self.path.push(b'/');
            }
            self.path.extend_from_slice(&name);
            limits::check_size("a path", self.path.len() as u64, MAX_PATH_LENGTH as u64)?;
            self.check_memory()?;
            self.visit(link, is_ambiguous)?;
        }
        Ok(())
    }

    /// Lists what `link` leads to under the current path.
    fn visit(&mut self, link: T::Link, is_ambiguous: bool) -> Result<()> {
        let id = T::id(&link);
        if let Some(target) = id.and_then(|id| self.files.get(&id)) {
            return self.push(Kind::HardLink(target.to_vec()), Metadata::default(), Data::EMPTY);
        }
        let Node { kind, metadata, data, directory, flaw } = match self.tree.node(link) {
            Ok(node) => node,
            Err(error) => return self.note(error),
        };
        if let Some(flaw) = flaw {
            self.note(flaw)?;
        }
        if let Some(directory) = directory {
            self.push(kind, metadata, data)?;
            return self.enter(id, directory, is_ambiguous);
        }
        if self.path.is_empty() {
            return Err(Error::damaged("its root is no directory"));
        }
        // A link to an ambiguous path could get another file's bytes.
        if let Some(id) = id
            && !is_ambiguous
        {
            self.files.insert(id, self.path[..].into());
        }
        self.push(kind, metadata, data)
    }

    /// Reads the directory at the current path, so that its children are visited next.
    fn enter(&mut self, id: Option<T::Id>, directory: T::Directory, is_ambiguous: bool) -> Result<()> {
        if id.is_some_and(|id| self.directories.contains(&id)) {
            let is_loop = self.ancestors.iter().any(|ancestor| ancestor.id == id);
            let what = if is_loop { "a loop of directories" } else { "a second name of another directory" };
            return Err(Error::unsupported(format!("{} is {what}", Escaped(&self.path))));
        }
        let mut children = Children(Vec::new());
        if let Err(error) = self.tree.read_directory(directory, &mut children) {
            self.note(error)?;
        }
        if !children.0.is_empty() {
            self.directories.extend(id);
            self.ancestors.push(OpenDirectory {
                id,
                path_len: self.path.len(),
                repeated_names: children.repeated_names(),
                children: children.0.into_iter(),
                is_ambiguous,
            });
        }
        Ok(())
    }

    fn push(&mut self, kind: Kind, metadata: Metadata, data: Data) -> Result<()> {
        self.listing.count += u64::from(!self.path.is_empty());
        self.listing.entries.push(&Entry { path: self.path.clone(), kind, metadata, data })
    }

    /// Records damage at the current path, and passes any other error on.
    fn note(&mut self, error: Error) -> Result<()> {
        if !error.is_damage() {
            return Err(error);
        }
        let error =
            error.about(Escaped(if self.path.is_empty() { b"the root directory" } else { &self.path }));
        log::debug!("{error}");
        self.listing.defect.get_or_insert(error);
        Ok(())
    }

    /// Counts the current entry, and makes sure now and then that there is memory to go on.
    fn check_memory(&mut self) -> Result<()> {
        self.unchecked_bytes += ENTRY_BYTES + self.path.len();
        if self.unchecked_bytes < MEMORY_CHECK_INTERVAL {
            return Ok(());
        }
        self.unchecked_bytes = 0;
        // A table that doubles needs its new size beside the old.
        let growth = 2 * (self.files.len() + self.directories.len()) * size_of::<(T::Id, Box<[u8]>)>();
        check_available("the image's listing", (2 * MEMORY_CHECK_INTERVAL + growth) as u64)
    }
}
