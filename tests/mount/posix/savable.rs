//! An edit that no save could carry out fails at the call, and every other one is saved.

use crate::support::{Sandbox, exit, noise, sevenz, text};

/// Edits that keep some of the bytes of `mnt/a`.
const PARTIAL: [&str; 5] = [
    "echo x >> mnt/a",
    "echo x | dd of=mnt/a bs=1 seek=5 conv=notrunc",
    "truncate -s 5 mnt/a",
    "truncate -s 9M mnt/a",
    "fallocate -p -l 5 mnt/a",
];
/// Edits that keep none.
const WHOLE: [&str; 3] =
    ["echo new > mnt/a", "echo new > mnt/new; mv mnt/new mnt/a", "rm mnt/a; echo new > mnt/a"];

#[track_caller]
fn assert_refused(sandbox: &Sandbox, edits: &[&str]) {
    for edit in edits {
        let ran = sandbox.try_sh(edit);
        assert!(ran.code != 0 && ran.stderr.contains("Input/output error"), "{edit}: {ran:?}");
    }
}

/// Makes `a.7z` of `files`, in one block whose coder has an ID that means nothing.
fn with_unknown_coder(sandbox: &Sandbox, files: &str) {
    sandbox.sh(&format!("rm -f a.7z; 7zz a -mhc=off -m0=LZMA2 a.7z {files}"));
    let bytes = sandbox.read("a.7z");
    let (packed, header) =
        bytes[32..].split_at(u64::from_le_bytes(bytes[12..20].try_into().unwrap()) as usize);
    let mut header = header.to_vec();
    let coder = header.windows(3).position(|bytes| bytes == [0x21, 0x21, 1]).unwrap();
    header[coder + 1] = 0x7e;
    sandbox.write("a.7z", sevenz::archive(packed, &header));
}

#[test]
fn no_file_of_a_solid_block_that_cannot_be_decoded_can_change_or_go() {
    for (options, reason) in [("", "packfs cannot decode"), ("memlimit=1m,mx=0", "raise it with memlimit=")] {
        let sandbox = Sandbox::new();
        sandbox.write("a", text(1, 9000).repeat(150));
        sandbox.write("b", text(2, 9000).repeat(150));
        if options.is_empty() {
            with_unknown_coder(&sandbox, "a b");
        } else {
            sandbox.sh("7zz a -mx1 -md=2m a.7z a b");
        }
        let mount = sandbox.mount("a.7z", options);
        assert_refused(&sandbox, &PARTIAL);
        assert_refused(&sandbox, &WHOLE);
        sandbox.sh("mv mnt/a mnt/moved; chmod 600 mnt/b; touch mnt/b; truncate -r b mnt/b");
        let log = mount.unmount();
        assert!(
            log.contains("could not be saved: a shares its block with b: ") && log.contains(reason),
            "{log}"
        );
        assert_eq!(sandbox.listed("a.7z", "", "Path"), ["moved", "b", "new"]);
    }
}

#[test]
fn a_file_with_a_block_to_itself_can_be_replaced_whole_but_not_in_part() {
    let sandbox = Sandbox::new();
    sandbox.write("a", text(1, 9000).repeat(300));
    with_unknown_coder(&sandbox, "a");
    sandbox.sh("7zz a -mm=LZMA -mx1 -md=2m large.zip a; 7zz a -mx1 -md=2m large.7z a; zip damaged.zip a");
    let mut damaged = sandbox.read("damaged.zip");
    damaged[2000] ^= 1;
    sandbox.write("damaged.zip", damaged);
    let small = "memlimit=1m,mx=0";
    for (archive, options) in [("a.7z", ""), ("large.7z", small), ("large.zip", small), ("damaged.zip", "")] {
        for edit in WHOLE {
            sandbox.sh(&format!("cp {archive} copy"));
            let mount = sandbox.mount("copy", options);
            assert_refused(&sandbox, &["cat mnt/a > /dev/null"]);
            assert_refused(&sandbox, &PARTIAL);
            assert_eq!(mount.status()["unsaved_changes"], 0);
            sandbox.sh(&format!("{edit}; echo more >> mnt/a"));
            mount.unmount();
            assert_eq!(sandbox.sh("7zz e -so copy a"), "new\nmore\n", "{archive}: {edit}");
        }
    }
}

#[test]
fn known_damage_protects_its_block_unless_that_has_changed_already() {
    let sandbox = Sandbox::new();
    ["a", "b", "c"].iter().zip(1..).for_each(|(name, seed)| sandbox.write(name, noise(seed, 300_000)));
    sandbox.sh("7zz a -mx1 a.7z a b c");
    let mut damaged = sandbox.read("a.7z");
    damaged[800_000] ^= 1;
    sandbox.write("a.7z", damaged);

    let mount = sandbox.mount("a.7z", "");
    assert_refused(&sandbox, &["cat mnt/c > /dev/null", "echo x >> mnt/a", "rm mnt/b", "echo x >> mnt/c"]);
    assert!(mount.unmount().contains("b shares its block with c: data fails its checksum"));

    let mount = sandbox.mount("a.7z", "mx=1");
    sandbox.sh("echo x | tee -a a >> mnt/a");
    sandbox.packfs(&["-u", "mnt"]).fails(exit::UNSAVED, "c");
    sandbox.sh("rm mnt/b mnt/c");
    mount.unmount();
    sandbox.sh("7zz e -so a.7z | cmp - a");
}
