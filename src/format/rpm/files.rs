//! The table of a package's files, which its header has as one array for each field.

use std::collections::HashMap;

use sha2::digest::DynDigest;

use super::header::{Header, damaged, tag};
use crate::base::error::{Error, Result};
use crate::base::limits::MAX_PATH_LENGTH;
use crate::base::memory::check_available;
use crate::base::text::hex;
use crate::format::cpio::{self, Dialect, Digest, FileTable, split_device};

/// The flag of a file that the package owns but does not hold (`%ghost`).
const GHOST: u64 = 1 << 6;

/// More than the tables take for one file.
const FILE_BYTES: u64 = 512;

/// The files that a header lists.
pub struct Files<'a> {
    files: Vec<File<'a>>,
    /// The number of the hash that the digests are of, as OpenPGP counts them.
    algorithm: u64,
}

/// One file's fields. Those that the header lacks are 0 or empty.
struct File<'a> {
    /// The directory, with its last slash.
    directory: &'a [u8],
    name: &'a [u8],
    size: u64,
    mode: u32,
    rdev: u64,
    mtime: u64,
    digest: &'a [u8],
    target: &'a [u8],
    /// The device and inode number that its hard links share, if it can have any in the payload.
    inode: Option<(u64, u64)>,
}

impl<'a> Files<'a> {
    pub fn of(header: &'a Header) -> Result<Self> {
        let (mut names, directories) = (header.strings(tag::BASE_NAMES)?, header.strings(tag::DIR_NAMES)?);
        let has_whole_paths = names.is_empty();
        if has_whole_paths {
            names = header.strings(tag::OLD_FILE_NAMES)?;
        }
        check_available("the package's files", names.len() as u64 * FILE_BYTES)?;
        let mut sizes = header.numbers(tag::LONG_FILE_SIZES)?;
        if sizes.is_empty() {
            sizes = header.numbers(tag::FILE_SIZES)?;
        }
        let (indexes, modes) = (header.numbers(tag::DIR_INDEXES)?, header.numbers(tag::FILE_MODES)?);
        let (rdevs, mtimes) = (header.numbers(tag::FILE_RDEVS)?, header.numbers(tag::FILE_MTIMES)?);
        let (devices, inodes) = (header.numbers(tag::FILE_DEVICES)?, header.numbers(tag::FILE_INODES)?);
        let (digests, targets) = (header.strings(tag::FILE_DIGESTS)?, header.strings(tag::FILE_LINK_TOS)?);
        let flags = header.numbers(tag::FILE_FLAGS)?;
        let file = |(index, name): (usize, &'a [u8])| {
            let number = |array: &[u64]| array.get(index).copied().unwrap_or(0);
            let string = |array: &[&'a [u8]]| array.get(index).copied().unwrap_or_default();
            let (directory, name) = if has_whole_paths {
                split_path(name)
            } else {
                (*directories.get(number(&indexes) as usize).ok_or_else(damaged)?, name)
            };
            if directory.len() + name.len() > MAX_PATH_LENGTH {
                return Err(damaged());
            }
            let mode = number(&modes) as u32;
            let can_be_linked = mode & libc::S_IFMT == libc::S_IFREG && number(&flags) & GHOST == 0;
            Ok(File {
                directory,
                name,
                size: number(&sizes),
                mode,
                rdev: number(&rdevs),
                mtime: number(&mtimes),
                digest: string(&digests),
                target: string(&targets),
                inode: (can_be_linked && number(&inodes) > 0).then(|| (number(&devices), number(&inodes))),
            })
        };
        let files = names.into_iter().enumerate().map(file).collect::<Result<_>>()?;
        Ok(Self { files, algorithm: header.numbers(tag::FILE_DIGEST_ALGO)?.first().copied().unwrap_or(1) })
    }

    /// What the data of `file` has to hash to. `None` if the header has no digest of a kind that is known.
    fn digest(&self, file: &File<'_>) -> Option<Digest> {
        if file.mode & libc::S_IFMT == libc::S_IFLNK {
            let expected = hex(&<sha2::Sha256 as sha2::Digest>::digest(file.target)).into_bytes();
            return Some(Digest { hasher: Box::new(sha2::Sha256::default()), expected });
        }
        let hasher: Box<dyn DynDigest> = match self.algorithm {
            0 | 1 => Box::new(md5::Md5::default()),
            2 => Box::new(sha1::Sha1::default()),
            8 => Box::new(sha2::Sha256::default()),
            9 => Box::new(sha2::Sha384::default()),
            10 => Box::new(sha2::Sha512::default()),
            11 => Box::new(sha2::Sha224::default()),
            _ => return None,
        };
        let is_usable = file.digest.len() == 2 * hasher.output_size();
        is_usable.then(|| Digest { hasher, expected: file.digest.to_ascii_lowercase() })
    }
}

/// The table as one scan of the payload uses it.
pub struct PayloadFiles<'a> {
    /// A header that is damaged matters only once it is needed.
    table: Result<Files<'a>>,
    /// The index of each file by its directory and name. It is empty if the data is not checked.
    by_path: HashMap<(&'a [u8], &'a [u8]), usize>,
    /// For each inode, how many links it has and how many of them have come.
    links: HashMap<(u64, u64), (u32, u32)>,
}

impl<'a> PayloadFiles<'a> {
    /// Fails if `checks_data` asks for the digests of a table that cannot be read.
    pub fn new(table: Result<Files<'a>>, checks_data: bool) -> Result<Self> {
        let (mut by_path, mut links) = (HashMap::new(), HashMap::<_, (u32, u32)>::new());
        let files = match &table {
            Ok(table) => &table.files[..],
            Err(error) if checks_data => return Err(error.clone()),
            Err(_) => &[],
        };
        for (index, file) in files.iter().enumerate() {
            if checks_data {
                by_path.insert((relative(file.directory), file.name), index);
            }
            if let Some(inode) = file.inode {
                links.entry(inode).or_default().0 += 1;
            }
        }
        Ok(Self { table, by_path, links })
    }
}

impl FileTable for PayloadFiles<'_> {
    fn stripped(&mut self, index: u64) -> Result<(cpio::Header, Vec<u8>)> {
        let file = self.table.as_ref().map_err(Error::clone)?.files.get(index as usize);
        let file =
            file.ok_or_else(|| Error::damaged("the payload has a file that the package's header lacks"))?;
        let (nlink, seen) = file.inode.and_then(|inode| self.links.get_mut(&inode)).map_or((1, 1), |links| {
            links.1 += 1;
            *links
        });
        let filesize = match file.mode & libc::S_IFMT {
            // Of several links, the last has the data.
            libc::S_IFREG if seen == nlink => file.size,
            libc::S_IFLNK => file.target.len() as u64,
            _ => 0,
        };
        let ((dev, ino), path) = (file.inode.unwrap_or_default(), [file.directory, file.name].concat());
        let header = cpio::Header {
            dialect: Dialect::Newc,
            dev: split_device(dev),
            ino,
            mode: file.mode,
            uid: 0,
            gid: 0,
            nlink,
            rdev: split_device(file.rdev),
            mtime: file.mtime,
            namesize: path.len() as u32 + 1,
            filesize,
            check: None,
        };
        Ok((header, path))
    }

    fn digest(&self, path: &[u8]) -> Option<Digest> {
        let table = self.table.as_ref().ok().filter(|_| !self.by_path.is_empty())?;
        match self.by_path.get(&split_path(relative(path))) {
            Some(index) => table.digest(&table.files[*index]),
            // Its name is damaged, so nothing vouches for its data.
            None => Some(Digest { hasher: Box::new(sha2::Sha256::default()), expected: Vec::new() }),
        }
    }
}

/// A path without the `/` that it has in a header, or the `./` that it has in a payload.
fn relative(path: &[u8]) -> &[u8] {
    let path = path.strip_prefix(b"./").unwrap_or(path);
    &path[path.iter().take_while(|byte| **byte == b'/').count()..]
}

/// Splits a path behind its last slash.
fn split_path(path: &[u8]) -> (&[u8], &[u8]) {
    path.split_at(path.iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1))
}
