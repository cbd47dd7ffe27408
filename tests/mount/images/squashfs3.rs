//! squashfs 3, which today's mksquashfs does not write. The image is built here, and unsquashfs is the judge.

use crate::support::{Sandbox, noise};

const SUPERBLOCK_SIZE: usize = 119;
const BLOCK_SIZE: usize = 4096;
/// The bit of a data block's size that says it is stored as it is.
const UNCOMPRESSED: usize = 1 << 24;

/// Packs numbers, each with its width in bytes.
fn fields(fields: &[(usize, usize)]) -> Vec<u8> {
    fields.iter().flat_map(|(value, width)| value.to_le_bytes().into_iter().take(*width)).collect()
}

/// The tables of inodes and directories, of one metadata block each.
#[derive(Default)]
struct Tables {
    inodes: Vec<u8>,
    directories: Vec<u8>,
    count: usize,
}

impl Tables {
    /// Adds an inode whose group has the index `group`. Returns its offset and its basic type, as in an entry.
    fn inode(&mut self, file_type: usize, group: usize, rest: &[(usize, usize)]) -> usize {
        let basic_type = if file_type > 7 { file_type - 7 } else { file_type };
        let entry = basic_type << 13 | self.inodes.len();
        self.count += 1;
        let header = [(0o751 << 4 | file_type, 2), (0, 1), (group, 1), (1_200_000_000, 4), (self.count, 4)];
        self.inodes.extend(fields(&[&header, rest].concat()));
        entry
    }

    /// Adds the entries of a directory. Returns their size as an inode has it, and their offset.
    fn directory(&mut self, entries: &[(&str, usize)]) -> (usize, usize) {
        let start = self.directories.len();
        self.directories.extend(fields(&[(entries.len() - 1, 1), (0, 4), (1, 4)]));
        for (name, entry) in entries {
            self.directories.extend(fields(&[(*entry, 2), (name.len() - 1, 1), (0, 2)]));
            self.directories.extend(name.bytes());
        }
        (self.directories.len() - start + 3, start)
    }
}

/// An image with an inode of each layout, and nothing compressed.
fn image() -> Vec<u8> {
    let mut tables = Tables::default();
    let data = SUPERBLOCK_SIZE;
    let small = tables.inode(2, 0, &[(0, 8), (0, 4), (10, 4), (90, 4)]);
    let large = [(1, 4), (data, 8), (0, 4), (0, 4), (BLOCK_SIZE + 10, 8), (UNCOMPRESSED | BLOCK_SIZE, 4)];
    let large = tables.inode(9, 255, &large);
    let link = tables.inode(3, 0, &[(1, 4), (1, 2), (b'd'.into(), 1)]);
    let null = tables.inode(5, 0, &[(1, 4), (0x103, 2)]);
    let (size, offset) = tables.directory(&[("small", small)]);
    let inner = tables.inode(1, 0, &[(2, 4), (offset << 19 | size, 4), (0, 4), (6, 4)]);
    let (size, offset) = tables.directory(&[("d", inner), ("large", large), ("link", link), ("null", null)]);
    let root = tables.inode(8, 0, &[(3, 4), (offset << 27 | size, 5), (0, 4), (0, 2), (7, 4)]) & 0x1fff;

    let mut body = noise(1, BLOCK_SIZE + 100);
    let mut append = |bytes: &[u8]| {
        body.extend(bytes);
        data + body.len() - bytes.len()
    };
    let block = |bytes: &[u8]| [&fields(&[(0x8000 | bytes.len(), 2)]), bytes].concat();
    let (inodes, directories) = (append(&block(&tables.inodes)), append(&block(&tables.directories)));
    let fragments = append(&block(&fields(&[(data + BLOCK_SIZE, 8), (UNCOMPRESSED | 100, 4), (0, 4)])));
    let fragments = append(&fields(&[(fragments, 8)]));
    let (users, groups, end) = (append(&[12, 0, 0, 0]), append(&[34, 0, 0, 0]), append(&[]));
    let superblock = [
        fields(&[(tables.count, 4), (0, 8), (0, 8), (0, 4), (3, 2), (1, 2), (0, 2), (12, 2), (0x0b, 1)]),
        fields(&[(1, 1), (1, 1), (0, 4), (root, 8), (BLOCK_SIZE, 4), (1, 4), (0, 4)]),
        fields(&[end, users, groups, inodes, directories, fragments, usize::MAX].map(|at| (at, 8))),
    ];
    [b"hsqs".to_vec(), superblock.concat(), body].concat()
}

#[test]
fn version_3_shows_what_unsquashfs_finds() {
    let sandbox = Sandbox::new();
    sandbox.write("a.squashfs", image());
    let _mount = sandbox.mount("a.squashfs", "owners");
    sandbox.sh("unsquashfs -d out a.squashfs d large link; diff -r --no-dereference -x null out mnt");
    assert_eq!(
        sandbox.sh("cd mnt; stat -c '%A %u:%g %s %t,%T %Y' d/small large null"),
        "-rwxr-x--x 12:34 90 0,0 1200000000\n-rwxr-x--x 12:12 4106 0,0 1200000000\ncrwxr-x--x 12:34 0 1,3 1200000000\n"
    );
}
