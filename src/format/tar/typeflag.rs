//! The values of a header's typeflag field. Names follow POSIX's `<tar.h>` and GNU tar's manual.

/// A regular file, as v7 marks it.
pub const AREGTYPE: u8 = 0;
/// A regular file.
pub const REGTYPE: u8 = b'0';
/// A hard link to an earlier member.
pub const LNKTYPE: u8 = b'1';
/// A symbolic link.
pub const SYMTYPE: u8 = b'2';
/// A character device.
pub const CHRTYPE: u8 = b'3';
/// A block device.
pub const BLKTYPE: u8 = b'4';
/// A directory.
pub const DIRTYPE: u8 = b'5';
/// A named pipe.
pub const FIFOTYPE: u8 = b'6';
/// A contiguous file, which reads as a regular one.
pub const CONTTYPE: u8 = b'7';
/// A pax extended header, for the next member.
pub const XHDTYPE: u8 = b'x';
/// A pax global header, for all later members.
pub const XGLTYPE: u8 = b'g';
/// A directory of an incremental dump, whose data lists its contents.
pub const GNUTYPE_DUMPDIR: u8 = b'D';
/// Holds the next member's link name.
pub const GNUTYPE_LONGLINK: u8 = b'K';
/// Holds the next member's name.
pub const GNUTYPE_LONGNAME: u8 = b'L';
/// The rest of a file that began on an earlier volume.
pub const GNUTYPE_MULTIVOL: u8 = b'M';
/// A sparse file in the old GNU format.
pub const GNUTYPE_SPARSE: u8 = b'S';
/// A volume label.
pub const GNUTYPE_VOLHDR: u8 = b'V';
/// Solaris's forerunner of the pax extended header.
pub const SOLARIS_XHDTYPE: u8 = b'X';
/// Holds the next member's access control list.
pub const SOLARIS_ACLTYPE: u8 = b'A';
