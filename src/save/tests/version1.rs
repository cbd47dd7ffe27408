//! A journal of version 1, byte by byte as `docs/durability.md` lays it out. It must replay for ever.

use crate::base::disk::Observer;
use crate::base::secret::Password;
use crate::codec::cipher::Keyring;
use crate::fs::Filesystem;
use crate::graph::DecodeContext;
use crate::harness::{TestArchive, find, state};

/// An empty 7z.
const ARCHIVE: &str = "377abcaf271c00048d9bd50f0000000000000000000000000000000000000000";

/// Every kind of frame and of edit. It began on another archive, and a save led to this one.
const LOG: &str = "
    7061636b6673004a010000002e000000092f7372762f612e377a10c5995818f3a8028a250bc5e6f5af71ef56a12f36f964f90c80
    c08d1f54e217aa00000071f56fb125000000c5c97ff70100f15365000000000000000001000d736176656420616c7265616479a4
    8302e80764000019000000400a15e30100f15365000000000000000001000166a48302e8076400003d000000e8d38fd203205bc3
    a0638e7c9286a5b28dd5f32cd096bf5dd9c56e2c45afbd5e27d5353ce4ba00006f00f15365000000000000000001000164e88301
    e80764000001000000c1d4f4bf041900000082eb0bbe0100f1536500000000000000000501660203050186cdc2b00301000000c9
    7948410216000000f772cf6c0100f1536500000000000000000201660004686172641a0000007274fa720100f153650000000000
    000000040001660164056d6f766564002c00000088fbe7340100f1536500000000000000000607642f6d6f766564010901800300
    01070001fbffffffffffffff060000001d000000f1db7e930100f15365000000000000000007046861726406757365722e610101
    6222000000b90bab3a0100f1536500000000000000000100046c696e6bffc302e8076400067461726765741d00000062e674cd01
    00f15365000000000000000001016404676f6e65a48302e80764000015000000b6addfff0100f153650000000000000000030164
    04676f6e65";
const DATA: &str = "6f6c6468656c6c6f";

/// The same under the password "secret".
const SEALED_LOG: &str = "
    7061636b6673004a010000004e000000092f7372762f612e377a10c5995818f3a8028a250bc5e6f5af71ef56a12f36f964f90c80
    c08d1f54e217aa000001000102030405060708090a0b0c0d0e0f915e30ef0bdafc48d2057f9ae12728ecd980fdcd2d000000d1cf
    f31201f345af8db94b5c45afbab91d80514fbb8d27c248926d0f1c78c84653b5137053f167256501000000000000802100000011
    d0504b015d7b63f3bc5f078ddb7dd0a00c35274953465ff98900e3ee0200000000000080460000008e0f3f4b03205bc3a0638e7c
    9286a5b28dd5f32cd096bf5dd9c56e2c45afbd5e27d5353ce4ba000097014947b504e34e85d708c714aa7e824a98f32811379d5c
    4ab6030000000000008001000000bb0b0ce504210000001c3dfdfc01d23a26ccd4bfd53851d4b09556836d71d9f46eb32bf60571
    0400000000000080010000001b763f1a021e00000082cbfd6801fc5b224d3fe2eabf26e65869f9e24377ae74093cb70500000000
    000080220000001c256db5011938fee45a557eb6ba1b195549a68cb2c76ef5dc3897cdca950600000000000080340000004cc3f4
    4d01a70fb0f3388aec89aab7c74865a289d66fb07a5c3cb6ce21a7223af4180530c6a4b90dcd5a980037f35d1707000000000000
    8025000000d34ebf0f01556c358e3f65b351973be565c17693c72ca7539d353bb8319fd1718608000000000000802a000000171f
    c8c0013f3c928959275b59e4dbac6243d63a532a103289f20eba499494104562e66eae7f0900000000000080250000008f68ab2a
    01ee19d544936ae515d921933edaebe2b31e6a719c260903a33d4bc3f20a000000000000801d00000002de4b5701ae05aed5833c
    f87a173e40fae2ccd2fa7dd463cf0b00000000000080";
const SEALED_DATA: &str = "3f02a6bf13faa116";

pub(super) fn bytes(hex: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        hex.chars().filter_map(|digit| digit.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

fn site_with(log: &str, data: &str) -> TestArchive {
    let site = TestArchive::new("a.7z");
    std::fs::write(site.archive(), bytes(ARCHIVE)).unwrap();
    std::fs::write(site.journals().join("1.log"), bytes(log)).unwrap();
    std::fs::write(site.journals().join("1.data"), bytes(data)).unwrap();
    site
}

fn with_password(password: &'static str) -> DecodeContext {
    let keys = Keyring::new(move |_| Ok(Password::new(password.into())));
    DecodeContext { keys, ..DecodeContext::default() }
}

fn replay(
    log: &str,
    data: &str,
    password: &'static str,
) -> crate::base::error::Result<std::sync::Arc<Filesystem>> {
    site_with(log, data).open(Some(&Observer::default()), with_password(password)).map(|(fs, _)| fs)
}

#[test]
fn a_7z_hides_its_names_if_the_journal_does_not_say_whether_it_should() {
    let site = site_with(SEALED_LOG, SEALED_DATA);
    let (fs, mut saver) = site.open(Some(&Observer::default()), with_password("secret")).unwrap();
    // A 7z has no hard links.
    fs.remove(crate::fs::ROOT, b"hard", false).unwrap();
    saver.save(&fs).unwrap();
    site.sh("7zz l -psecret a.7z | grep moved; if 7zz l -pwrong a.7z; then exit 1; fi");
}

#[test]
fn version_1_replays() {
    for (log, data) in [(LOG, DATA), (SEALED_LOG, SEALED_DATA)] {
        let fs = replay(log, data, "secret").unwrap();
        let file = (0o100_600, 9, crc32fast::hash(b"\0\0hello\0\0"));
        let link = (0o120_777, 6, crc32fast::hash(b"target"));
        let expected = [("d", (0o040_750, 0, 0)), ("d/moved", file), ("hard", file), ("link", link)];
        assert_eq!(state(&fs), expected.map(|(path, node)| (path.to_string(), node)).into());
        let stat = fs.stat(find(&fs, "hard").unwrap()).unwrap();
        assert_eq!(
            (stat.links, stat.uid, stat.gid, stat.modified.seconds(), stat.modified.nanos()),
            (2, 1000, 7, -5, 6)
        );
        assert_eq!(fs.xattr(stat.ino, b"user.a").unwrap(), b"b");
    }
    assert!(replay(SEALED_LOG, SEALED_DATA, "other").err().unwrap().to_string().ends_with("wrong password"));
}
