//! A disk that can go bad beneath its filesystem, so that a file's bytes change and its times do not.

use std::fs::{File, OpenOptions};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::support::{Sandbox, skip, wait_for};

const BLOCK_SIZE: u64 = 4096;
/// The ioctl that maps a block of a file to a block of its disk.
const FIBMAP: libc::Ioctl = 1;

/// An ext4 at the folder `disk` of a sandbox, which unmounts it.
pub struct Disk<'a>(&'a Sandbox);

impl<'a> Disk<'a> {
    pub fn new(sandbox: &'a Sandbox) -> Option<Self> {
        if !nix::unistd::geteuid().is_root() {
            skip("only root can mount a loop device");
            return None;
        }
        sandbox.sh(&format!(
            "truncate -s 200m image; mkfs.ext4 -q -b {BLOCK_SIZE} -O ^has_journal image
            mkdir disk; mount -o loop image disk"
        ));
        Some(Self(sandbox))
    }

    /// Flips a bit at `offset` of a file, given by its path in the sandbox.
    pub fn rot(&self, path: &str, offset: u64) {
        let file = File::open(self.0.path(path)).unwrap();
        file.sync_all().unwrap();
        let byte = || {
            let mut byte = [0];
            file.read_exact_at(&mut byte, offset).unwrap();
            byte[0]
        };
        let mut block = (offset / BLOCK_SIZE) as libc::c_int;
        // SAFETY: the call reads and overwrites the one `int` that it is given.
        assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), FIBMAP, &mut block) }, 0);
        assert_ne!(block, 0, "{path} has a hole at {offset}");
        let rotten = byte() ^ 0x10;
        let image = OpenOptions::new().write(true).open(self.0.path("image")).unwrap();
        image.write_all_at(&[rotten], block as u64 * BLOCK_SIZE + offset % BLOCK_SIZE).unwrap();
        wait_for("the page cache to let go", || {
            posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
            byte() == rotten
        });
    }

    /// Flips a bit so many hundredths into a file.
    pub fn rot_at_percent(&self, path: &str, percent: u64) {
        self.rot(path, self.0.path(path).metadata().unwrap().len() * percent / 100);
    }
}
