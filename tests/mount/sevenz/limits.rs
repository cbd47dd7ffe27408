//! The limit of a header's size, and headers that do not fit in memory.

use std::fs::File;

use crate::support::sevenz::{Block, archive, number, streams};
use crate::support::{Sandbox, exit};

const LIMIT: u64 = 2 << 30;

/// Writes a sparse `plain.7z` and a `packed.7z`, whose headers claim `size` bytes.
fn claim(sandbox: &Sandbox, size: u64) {
    let pointer = [&[0; 8][..], &size.to_le_bytes(), &[0; 4]].concat();
    let start = [&b"7z\xbc\xaf\x27\x1c\0\x04"[..], &crc32fast::hash(&pointer).to_le_bytes(), &pointer];
    sandbox.write("plain.7z", start.concat());
    File::options().write(true).open(sandbox.path("plain.7z")).unwrap().set_len(32 + size).unwrap();
    let block = Block { coders: &[1, 0x21, 0x21, 1, 0], packed: &[0], size };
    sandbox.write("packed.7z", archive(&[0], &[&[0x17][..], &streams(&[block])].concat()));
}

#[track_caller]
fn assert_refused(sandbox: &Sandbox, archive: &str, saying: &str) {
    let ran = sandbox
        .try_sh(&format!("mkdir -p mnt; ulimit -v {}; packfs {archive} mnt -o ro,cache=1m", 256 << 10));
    assert_eq!(ran.fails(exit::UNREADABLE, saying).stderr.lines().count(), 1);
}

#[test]
fn a_header_past_the_limit_is_refused_with_exact_figures() {
    let sandbox = Sandbox::new();
    claim(&sandbox, LIMIT + 1);
    let message = "the 7z header takes 2,147,483,649 bytes, over the limit of 2 GiB (2,147,483,648 bytes)";
    assert_refused(&sandbox, "plain.7z", message);
    assert_refused(&sandbox, "packed.7z", message);
}

#[test]
fn a_header_at_the_limit_is_refused_only_for_lack_of_memory() {
    let sandbox = Sandbox::new();
    claim(&sandbox, LIMIT);
    assert_refused(&sandbox, "plain.7z", "not enough memory for the 7z header: 2 GiB (2,147,483,648 bytes)");
    assert_refused(&sandbox, "packed.7z", "not enough memory for the 7z header and its decoder");
}

#[test]
fn tables_that_outgrow_memory_are_refused() {
    let sandbox = Sandbox::new();
    let (count, filler) = (number(20_000_000), vec![0; 20_000_000]);
    let one_block = [6, 0, 1, 9, 0, 0, 7, 11, 1, 0, 1, 1, 0, 12, 0, 0];
    for (start, table) in [
        ([&[6, 0][..], &count, &[9]].concat(), "table of packed streams"),
        ([&[7, 11][..], &count].concat(), "table of blocks"),
        ([&one_block[..], &[8, 13], &count, &[9]].concat(), "table of files"),
    ] {
        sandbox.write("a.7z", archive(&[], &[&[1, 4][..], &start, &filler].concat()));
        assert_refused(&sandbox, "a.7z", &format!("not enough memory for the 7z's {table}"));
    }
    sandbox.write("a.7z", archive(&[], &[&[1, 5][..], &number(20_000_001), &filler].concat()));
    assert_refused(&sandbox, "a.7z", "at least 20,000,001 entries, over the limit of 20,000,000");
}
