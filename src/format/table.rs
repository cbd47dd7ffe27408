//! The table of archive formats. A new format is a module and one row of [`FORMATS`].
//!
//! `docs/architecture.md` has the guide, under "Adding a format".

use super::descriptor::{Access, Capabilities, Format, Locator, Writing};
#[cfg(feature = "rar")]
use super::rar;
use super::stream::EntryLister;
use super::{ar, cab, cpio, iso, rpm, sevenz, single_file, squashfs, tar, udf, zip};
use crate::method::Container;

/// Every format that a file can be in, in the order in which messages list them.
pub static FORMATS: &[&Format] = &[
    &SEVENZ,
    &ZIP,
    &TAR,
    #[cfg(feature = "rar")]
    &RAR,
    &CAB,
    &CPIO,
    &DEB,
    &AR,
    &RPM,
    &ISO,
    &UDF,
    &SQUASHFS,
];

/// The formats of optical discs, which leave their first 32 KiB to others. UDF is preferred where an image has both.
static DISCS: [&Format; 2] = [&UDF, &ISO];

pub static SEVENZ: Format = Format {
    name: "7z",
    suffixes: &["7z"],
    probe: sevenz::probe,
    access: Access::Random { open: sevenz::open, locator: Some(Locator::Signature(sevenz::locate)) },
    capabilities: Capabilities { encryption: true, checksums: true, ..Capabilities::NONE },
    writing: Some(Writing { methods: Container::SevenZ, empty: sevenz::empty, fidelity: sevenz::fidelity }),
};

pub static ZIP: Format = Format {
    name: "zip",
    suffixes: &["zip", "jar"],
    probe: zip::probe,
    access: Access::Random { open: zip::open, locator: Some(Locator::EndRecord(zip::locate)) },
    capabilities: Capabilities {
        encryption: true,
        checksums: true,
        legacy_names: true,
        ..Capabilities::NONE
    },
    writing: Some(Writing { methods: Container::Zip, empty: zip::empty, fidelity: zip::fidelity }),
};

pub static TAR: Format = Format {
    name: "tar",
    suffixes: &["tar"],
    probe: tar::starts_with_header,
    access: Access::Sequential(&tar::TarLister),
    capabilities: Capabilities {
        compressible: true,
        unix_extras: true,
        last_name_wins: true,
        legacy_names: true,
        ..Capabilities::NONE
    },
    writing: Some(Writing { methods: Container::Tar, empty: tar::empty, fidelity: tar::fidelity }),
};

#[cfg(feature = "rar")]
pub static RAR: Format = Format {
    name: "rar",
    suffixes: &["rar", "cbr"],
    probe: rar::probe,
    access: Access::Random { open: rar::open, locator: Some(Locator::Signature(rar::locate)) },
    capabilities: Capabilities {
        encryption: true,
        checksums: true,
        legacy_names: true,
        ..Capabilities::NONE
    },
    writing: None,
};

pub static CAB: Format = Format {
    name: "cab",
    suffixes: &["cab"],
    probe: cab::probe,
    access: Access::Random { open: cab::open, locator: Some(Locator::Signature(cab::locate)) },
    capabilities: Capabilities { checksums: true, legacy_names: true, ..Capabilities::NONE },
    writing: None,
};

pub static CPIO: Format = Format {
    name: "cpio",
    suffixes: &["cpio"],
    probe: cpio::probe,
    access: Access::Sequential(&EntryLister(cpio::list)),
    capabilities: Capabilities {
        compressible: true,
        unix_extras: true,
        last_name_wins: true,
        legacy_names: true,
        ..Capabilities::NONE
    },
    writing: None,
};

/// It is probed before [`AR`], of which it is a case.
pub static DEB: Format =
    Format { name: "deb", suffixes: &["deb", "udeb", "ddeb"], probe: ar::is_deb, ..AR_FORMAT };

pub static AR: Format = AR_FORMAT;

const AR_FORMAT: Format = Format {
    name: "ar",
    suffixes: &["ar", "a"],
    probe: ar::probe,
    access: Access::Sequential(&EntryLister(ar::list)),
    capabilities: Capabilities { legacy_names: true, ..Capabilities::NONE },
    writing: None,
};

pub static RPM: Format = Format {
    name: "rpm",
    suffixes: &["rpm", "srpm"],
    probe: rpm::probe,
    access: Access::Random { open: rpm::open, locator: None },
    capabilities: Capabilities { compressible: false, ..CPIO.capabilities },
    writing: None,
};

/// What the filesystem images can hold.
const IMAGE: Capabilities = Capabilities { unix_extras: true, legacy_names: true, ..Capabilities::NONE };

pub static ISO: Format = Format {
    name: "iso",
    suffixes: &["iso"],
    probe: iso::probe,
    access: Access::Random { open: iso::open, locator: None },
    capabilities: IMAGE,
    writing: None,
};

pub static UDF: Format = Format {
    name: "udf",
    suffixes: &["udf"],
    probe: udf::probe,
    access: Access::Random { open: udf::open, locator: None },
    capabilities: IMAGE,
    writing: None,
};

/// It is the last of [`FORMATS`], so that an archive which it stores is never taken for the outer one.
pub static SQUASHFS: Format = Format {
    name: "squashfs",
    suffixes: &["squashfs", "sqfs", "sqsh", "sfs", "snap", "appimage"],
    probe: squashfs::probe,
    access: Access::Random { open: squashfs::open, locator: Some(Locator::Signature(squashfs::locate)) },
    capabilities: IMAGE,
    writing: None,
};

/// What a compressor holds if that is no archive. No file is in this format by itself.
pub static SINGLE_FILE: Format = Format {
    name: "",
    suffixes: &[],
    probe: |_| false,
    access: Access::WholeStream(single_file::open),
    capabilities: Capabilities { compressible: true, single_file: true, ..Capabilities::NONE },
    writing: Some(Writing { methods: Container::Tar, empty: Vec::new, fidelity: |_| None }),
};

/// The format that a file, or what a compressor holds, begins like.
pub fn probe(head: &[u8]) -> Option<&'static Format> {
    // A tar is tried first, as the name that it starts with can look like any magic.
    let others = FORMATS.iter().copied().filter(|format| !DISCS.contains(format));
    [&TAR].into_iter().chain(others).find(|format| (format.probe)(head))
}

/// The format of the disc whose descriptors are in `head`, the first 64 KiB of a file or more.
///
/// A member of an archive may have the same bytes there, which the caller has to rule out.
pub fn probe_disc(head: &[u8]) -> Option<&'static Format> {
    DISCS.into_iter().find(|format| (format.probe)(head))
}
