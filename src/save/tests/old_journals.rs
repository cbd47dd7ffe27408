//! Journals that release 7975c9d left when it was killed. They must replay for ever.

use super::version1::bytes;
use crate::base::disk::Observer;
use crate::base::secret::Password;
use crate::codec::cipher::Keyring;
use crate::graph::DecodeContext;
use crate::harness::TestArchive;

/// A zip and its journal, in hexadecimal.
struct Crashed {
    archive: &'static str,
    log: &'static str,
    data: &'static str,
}

/// Version 2: `f` has "hello" with two bytes punched out.
const PUNCHED: Crashed = Crashed {
    archive: "
    504b0506000000000000000000000000000000000000",
    log: "
    7061636b6673004a020000003d000000182f746d702f612d736372617463682f6f6c642f612e7a6970168739c76e681f900923b9
    00c9df0ef75cf421d39cabb54650c4b9ad19b6a76d85000000c9df2ce71800000030d33898013987276b000000007ed726370100
    0166a483020000000019000000c13ea91d013987276b00000000f71e5a390501660000050186cdc2b00312000000b9048b070139
    87276b000000008bde413a0801660102010000007a04970a02",
    data: "
    68656c6c6f",
};

/// Version 3: a line is added to `f` in `in.zip`.
const NESTED: Crashed = Crashed {
    archive: "
    504b03040a0000000000853c945d68c7de66680000006800000006000000696e2e7a6970504b03040a0000000000853c945db04d
    88e2040000000400000001000000666f6c640a504b01021e030a0000000000853c945db04d88e204000000040000000100000000
    00000001000000a4810000000066504b050600000000010001002f000000230000000000504b01021e030a0000000000853c945d
    68c7de666800000068000000060000000000000000000000a48100000000696e2e7a6970504b0506000000000100010034000000
    8c0000000000",
    log: "
    7061636b6673004a030000003e000000182f746d702f612d736372617463682f6f6c642f612e7a6970d601865badbdcf109f4cfd
    ac944f224c687f3c159e7a7974477de015810c7c3e961f000000bcf405ac2b000000e5a5f628013a87276b0000000009ba522909
    06696e2e7a697006696e2e7a697000000005016604000401c8a1a9a003",
    data: "
    6e65770a",
};

/// Version 1, from a mount with `create,mem=AES128` and the password "secret".
const ENCRYPTED: Crashed = Crashed {
    archive: "
    504b0506000000000000000000000000000000000000",
    log: "
    7061636b6673004a010000005d000000182f746d702f612d736372617463682f6f6c642f612e7a6970168739c76e681f900923b9
    00c9df0ef75cf421d39cabb54650c4b9ad19b6a76d8500000196248df01b56879e18249e7112ff2d0c7ce4b4cfb4dd192bc84e14
    43ed130e6511b88c3020000000e2b257a4017c36bf6edda5235c39e7d4bb1875eb6443fc693319d90198498fb0025db7a5210000
    00a2f3454101d44f92ce3c9e19964820121299dc312e3811054d3ef169f48780ee18c823b599",
    data: "
    537bc52fd4",
};

/// Puts the archive and its journal in place, runs the script `meanwhile`, and then recovers and saves.
fn recover(crashed: &Crashed, version: u8, meanwhile: &str) -> TestArchive {
    let site = TestArchive::new("a.zip");
    assert_eq!(bytes(crashed.log)[8], version);
    std::fs::write(site.archive(), bytes(crashed.archive)).unwrap();
    std::fs::write(site.journals().join("1.log"), bytes(crashed.log)).unwrap();
    std::fs::write(site.journals().join("1.data"), bytes(crashed.data)).unwrap();
    site.sh(meanwhile);
    let keys = Keyring::new(|_| Ok(Password::new("secret".into())));
    let decoding = DecodeContext { keys, ..DecodeContext::default() };
    let (fs, mut saver) = site.open(Some(&Observer::default()), decoding).unwrap();
    assert!(saver.save(&fs).unwrap().wrote);
    site
}

#[test]
fn version_2_replays() {
    recover(&PUNCHED, 2, "true").sh(r"unzip a.zip; printf 'h\000\000lo' | cmp - f");
}

#[test]
fn version_3_replays() {
    recover(&NESTED, 3, "true").sh(r"unzip a.zip; unzip in.zip; printf 'old\nnew\n' | cmp - f");
}

#[test]
fn an_old_journal_outlasts_an_append() {
    let site = recover(&NESTED, 3, "echo theirs > theirs; zip -g a.zip theirs; cp a.zip appended");
    site.sh(r"cmp a.zip appended; unzip a.conflict-*.zip; unzip in.zip; printf 'old\nnew\n' | cmp - f");
}

#[test]
fn a_journal_that_does_not_record_its_cipher_gets_the_strongest() {
    let site = recover(&ENCRYPTED, 1, "true");
    site.sh("7zz l -slt a.zip | grep 'Method = AES-256'; test $(7zz e -so -psecret a.zip) = hello");
}
