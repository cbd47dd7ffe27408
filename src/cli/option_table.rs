//! Every mount option but the `m...` ones. The parser, `--help` and the manual all read this.
//!
//! After a change, run `scripts/update-manual`.

use crate::base::limits;
use crate::base::text::exact_size;
use crate::method::help::HelpEntry;
use crate::open::{DEFAULT_CACHE_SIZE, DEFAULT_UMASK};

/// One of packfs's own mount options.
pub struct OptionRow {
    pub name: &'static str,
    /// What stands for its value in the help, such as `SIZE`. Empty if it takes none.
    pub value_name: &'static str,
    pub is_value_optional: bool,
    help: &'static str,
    default: ShownDefault,
    /// See [`HelpEntry::manual`].
    manual: &'static str,
}

/// What the help shows in brackets behind an option.
#[derive(Clone, Copy)]
enum ShownDefault {
    Nothing,
    Size(u64),
    Octal(u32),
    /// Words for a default that is no constant.
    Words(&'static str),
}

use ShownDefault::{Octal, Size, Words};

const fn option(name: &'static str, value_name: &'static str, help: &'static str) -> OptionRow {
    OptionRow {
        name,
        value_name,
        is_value_optional: false,
        help,
        default: ShownDefault::Nothing,
        manual: "{summary}",
    }
}

impl OptionRow {
    const fn default(self, default: ShownDefault) -> Self {
        Self { default, ..self }
    }

    const fn manual(self, manual: &'static str) -> Self {
        Self { manual, ..self }
    }

    const fn value_optional(self) -> Self {
        Self { is_value_optional: true, ..self }
    }

    /// The option as `--help` and the manual describe it.
    pub fn help_entry(&self) -> HelpEntry {
        let Self { name, value_name, help, default, manual, .. } = *self;
        let usage = match value_name {
            "" => name.into(),
            _ if self.is_value_optional => format!("{name}[={value_name}]"),
            _ => format!("{name}={value_name}"),
        };
        let summary = match default {
            ShownDefault::Nothing => help.into(),
            Size(size) => format!("{help} ({})", exact_size(size)),
            Octal(number) => format!("{help} ({number:o})"),
            Words(words) => format!("{help} ({words})"),
        };
        HelpEntry { usage, summary, scope: String::new(), manual }
    }
}

/// packfs's own options, in the order in which they are shown.
#[rustfmt::skip]
pub const OPTIONS: &[OptionRow] = &[
    option("ro", "", "mount read-only"),
    option("rw", "", "mount for writing").default(Words("the default"))
        .manual("{summary} An archive that cannot be replaced, several archives and a folder mount read-only \
                 with a notice."),
    option("create", "", "start a new archive if there is none")
        .manual("Start a new archive if there is no file or an empty one."),
    option("format", "NAME", "its format, if its name does not tell: 7z, zip, tar, tar.xz, gz, ...")
        .manual("The new archive's format, if its name does not tell: {formats}."),
    option("recompress", "", "encode every block anew at the next save")
        .manual("Encode every block anew at the next save, changed or not."),
    option("encrypt", "", "encrypt what is added")
        .manual("Encrypt what is added to a 7z or zip; with `recompress`, everything. \
                 An encrypted archive needs no option."),
    option("passfile", "FILE", "take the password from the first line of FILE")
        .manual("{summary} A byte-order mark and the line end are not part of it. \
                 Without this or `askpass=`, it is asked for on the terminal, \
                 or is the first line of standard input if that is no terminal."),
    option("askpass", "PROGRAM", "take the password from what PROGRAM prints")
        .manual("{summary} It is given a prompt as its argument, and its first line is read as for `passfile=`."),
    option("cache", "SIZE", "decoded bytes kept in memory").default(Size(DEFAULT_CACHE_SIZE))
        .manual("{summary} It is cut to half of the memory that is free at the mount."),
    option("spill", "SIZE", "decoded bytes kept in a temporary file").default(Words("a tenth of the free space"))
        .manual("{summary} The file has no name, and is in `TMPDIR` or /var/tmp. 0 turns it off."),
    option("memlimit", "SIZE", "memory that one block's decoders may take").default(Size(limits::DEFAULT_DECODER_MEMORY)),
    option("noindex", "", "neither use nor keep an index of the archive")
        .manual("{summary} The index spares later mounts the scan of a compressed tar, and holds the restart points of LZMA streams."),
    option("ignore_zeros", "", "read on behind a tar's end marker, for tars joined with cat"),
    option("nested", "DEPTH", "show archives in the archive as folders, that deep").value_optional()
        .default(Words("off"))
        .manual("Show archives in the archive as folders of the same name, that many levels deep: 8 with no \
                 number, and at most 32. See ARCHIVES AS FOLDERS."),
    option("nested_types", "EXT:EXT...", "which suffixes count as archives").default(Words("zip:jar:7z:tar.gz:..."))
        .manual("Which suffixes count as archives, for `nested` and in a mounted folder. By default those of \
                 archives do, but not those of documents (docx, odt, epub) or of single compressed files."),
    option("nomerge", "", "with several archives, give each a folder of its own")
        .manual("{summary} It has the archive's name, with a number if that is taken."),
    option("state", "DIR", "where journals are kept").default(Words("$XDG_STATE_HOME/packfs"))
        .manual("{summary} See FILES."),
    option("autosave", "TIME", "save after that long with no change").default(Words("off"))
        .manual("{summary} A number is seconds; `90s`, `5m` and `1h30m` work too."),
    option("charset", "NAME", "code page of legacy names").default(Words("detected"))
        .manual("{summary} Examples are cp437, cp866 and shift_jis."),
    option("uid", "USER", "the owner of every file").default(Words("you"))
        .manual("Whose the files appear to be (the mounting user's, or in a mounted folder their own)."),
    option("gid", "GROUP", "the group of every file").default(Words("yours"))
        .manual("The group that the files appear to have (the mounting user's, or in a mounted folder their own)."),
    option("umask", "OCTAL", "permissions that no file shows").default(Octal(DEFAULT_UMASK)),
    option("owners", "", "show the owners that the archive stores"),
    option("allow_other", "", "let other users in, as file modes allow")
        .manual("{summary} The kernel checks the modes."),
    option("allow_root", "", "let root in")
        .manual("{summary} This too makes the kernel check file modes."),
    option("default_permissions", "", "have the kernel check file modes, for the owner too"),
    option("auto_unmount", "", "unmount if the daemon is killed"),
    option("fsname", "NAME", "the source that the mount table shows").default(Words("the archive's path")),
    option("max_read", "BYTES", "the largest read request"),
    option("setuid", "USER", "for root: become that user before anything else"),
];

/// The options that only a mount of one archive takes, besides the `m...` ones. All are about writing it.
pub const FOR_ONE_ARCHIVE: &[&str] = &["create", "format", "recompress", "encrypt", "autosave"];

/// The options that only `--save --to` takes.
#[rustfmt::skip]
pub const SAVE_AS_OPTIONS: &[OptionRow] = &[
    option("volume", "SIZE", "split a 7z or zip into FILE.001, FILE.002, ..."),
    option("skip_damaged", "", "leave out the files that cannot be read")
        .manual("{summary} Without it they fail the command. They are named either way."),
    option("noencrypt", "", "write an encrypted archive's files in the clear"),
];

/// The options that mount(8) may pass on, and that it has dealt with itself or that have no meaning here.
#[rustfmt::skip]
pub const GENERIC: &[&str] = &[
    "defaults", "auto", "noauto", "nofail", "_netdev", "comment", "helper", "uhelper",
    "user", "users", "nouser", "owner", "noowner", "group", "nogroup", "nousers",
    "dev", "nodev", "suid", "nosuid", "mand", "nomand", "silent", "loud", "iversion", "noiversion",
    "diratime", "nodiratime", "relatime", "norelatime", "strictatime", "nostrictatime",
    "lazytime", "nolazytime", "seclabel",
    "context", "fscontext", "defcontext", "rootcontext",
];

/// The options of mount.fuse3(8) and libfuse that mean nothing here: packfs sets them itself, or they
/// tune caches, which packfs keeps right by itself.
#[rustfmt::skip]
pub const GENERIC_FUSE: &[&str] = &[
    "subtype", "nonempty", "rootmode", "user_id", "group_id", "fd", "blkdev", "blksize",
    "kernel_cache", "auto_cache", "noauto_cache", "direct_io", "noforget", "remember", "no_rofd_flush",
    "entry_timeout", "negative_timeout", "attr_timeout", "ac_attr_timeout",
    "use_ino", "readdir_ino", "hard_remove", "nopath", "intr", "intr_signal", "debug",
    "big_writes", "large_read", "max_write", "max_readahead", "max_background", "congestion_threshold",
    "async_read", "sync_read", "atomic_o_trunc", "clone_fd", "max_threads", "max_idle_threads",
    "no_remote_lock", "no_remote_flock", "no_remote_posix_lock",
    "splice_read", "splice_write", "splice_move", "no_splice_read", "no_splice_write", "no_splice_move",
];

/// Options of mount.fuse3(8) that would mislead if they were passed over, each with the reason.
pub const REFUSED: &[(&str, &str)] = &[
    ("remount", "options cannot change while mounted; unmount and mount again"),
    ("modules", "packfs has none of libfuse's modules; for legacy names, use charset="),
    ("drop_privileges", "a save needs the rights that the mount was made with; use setuid=USER"),
];

/// The part of `--help` that is about mount options.
pub fn help() -> String {
    let lines = |rows: &[OptionRow]| rows.iter().map(|row| row.help_entry().line()).collect::<String>();
    format!(
        "Mount options (defaults in brackets):\n{}\n\
         Options of --to, besides m..., format, charset, recompress, encrypt, passfile and askpass:\n{}",
        lines(OPTIONS),
        lines(SAVE_AS_OPTIONS)
    )
}
