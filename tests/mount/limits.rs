//! Each limit of `docs/limits.md`, at its value and one past it.

mod confined;
mod headers;
mod memory;
mod names;

use crate::support::sevenz::{Block, names, simple};
use crate::support::{Sandbox, exit};

/// Runs a Python program in the sandbox.
#[track_caller]
fn python(sandbox: &Sandbox, program: &str) -> String {
    sandbox.write(".program.py", program);
    sandbox.sh("python3 .program.py")
}

/// The one line with which a read-only mount fails in 200 MiB of address space.
#[track_caller]
fn refusal(sandbox: &Sandbox, archive: &str) -> String {
    let ran = sandbox.try_sh(&format!("mkdir -p mnt; ulimit -v 204800; packfs {archive} mnt -o ro"));
    let is_clean = (1..=exit::CONFLICT).contains(&ran.code) && ran.stderr.starts_with("packfs: ");
    assert!(is_clean, "{ran:?}");
    ran.stderr.lines().last().unwrap().into()
}

#[track_caller]
fn assert_says(message: &str, expected: &str) {
    assert!(message.contains(expected), "expected '{expected}' in: {message}");
}

#[test]
fn a_graph_has_up_to_64_coders() {
    let sandbox = Sandbox::new();
    for count in [64, 65] {
        let copies = [1, 0].repeat(count.into());
        let bindings: Vec<u8> = (1..count).flat_map(|coder| [coder, coder - 1]).collect();
        let coders = [&[count][..], &copies, &bindings].concat();
        let streams = [&[6, 0, 1, 9, 4, 0, 7, 11, 1, 0][..], &coders, &[12], &vec![4; count.into()], &[0, 0]];
        let header = [&[1, 4][..], &streams.concat(), &[5, 1], &names(&["f"]), &[0, 0]].concat();
        sandbox.write(format!("{count}.7z"), crate::support::sevenz::archive(b"data", &header));
    }
    sandbox.edit("64.7z", "ro", "test $(cat mnt/f) = data");
    assert_says(&refusal(&sandbox, "65.7z"), "more than 64 coders");
}

#[test]
fn a_7z_key_takes_up_to_2_to_the_24_rounds() {
    let sandbox = Sandbox::new();
    for rounds in [24, 25] {
        let aes = Block { coders: &[1, 0x24, 6, 0xf1, 7, 1, 1, rounds], packed: &[0; 16], size: 16 };
        sandbox.write(format!("{rounds}.7z"), simple(&[], &[aes], &names(&["f"])));
    }
    sandbox.write("pw", "secret");
    // With no checksum, every password decrypts it to something.
    sandbox.edit("24.7z", "ro,passfile=pw", "test $(cat mnt/f | wc -c) = 16");
    let ran = sandbox.packfs(&["25.7z", "mnt", "-o", "ro,passfile=pw"]);
    ran.fails(exit::UNREADABLE, "2^25 rounds to derive, over the limit of 2^24");
}

#[test]
fn a_7z_is_found_behind_up_to_8_mib_of_program() {
    let sandbox = Sandbox::new();
    sandbox.write("plain", simple(&[], &[Block::stored(b"data")], &names(&["f"])));
    sandbox.sh("cp /bin/true at; cp at past; truncate -s 8388608 at; truncate -s 8388609 past
        cat plain >> at; cat plain >> past");
    sandbox.edit("at", "ro", "test $(cat mnt/f) = data");
    sandbox.packfs(&["past", "mnt", "-o", "ro"]).fails(exit::UNREADABLE, "archive");
}

#[test]
fn a_password_has_up_to_4096_bytes() {
    let sandbox = Sandbox::new();
    sandbox.write("at", "p".repeat(4096) + "\n");
    sandbox.write("past", "p".repeat(4097) + "\n");
    // A zip's key, unlike a 7z's, does not hash the password half a million times.
    sandbox.sh("echo data > f; zip -q -P $(cat at) a.zip f");
    sandbox.edit("a.zip", "ro,passfile=at", "cmp f mnt/f");
    sandbox.packfs(&["a.zip", "mnt", "-o", "ro,passfile=past"]).fails(exit::PASSWORD, "too long");
}
