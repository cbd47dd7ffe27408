//! Damage gives `EIO` for the members that it touches, and never a wrong byte.

use std::fs;
use std::os::unix::fs::FileExt;

use rars::ArchiveVersion::{Rar15, Rar20, Rar29, Rar30, Rar50};

use super::{builder, sample, stored};
use crate::damage::assert_never_misread;
use crate::support::{Sandbox, errno, noise, setting, text};

#[test]
fn flipped_bits_and_cut_ends_never_give_wrong_bytes() {
    let (sandbox, files) = (Sandbox::new(), sample());
    let encrypted = |version| builder(version, &files).password(Some("pw".into()));
    let originals: Vec<Vec<u8>> = files.iter().map(|(_, bytes)| bytes.clone()).collect();
    let mut random = fastrand::Rng::with_seed(setting("PACKFS_SEED"));
    sandbox.sh("mkdir mnt");
    for builder in [
        builder(Rar15, &files).solid(true),
        builder(Rar20, &files),
        builder(Rar29, &files).solid(true),
        encrypted(Rar30).header_encryption(true),
        builder(Rar50, &files).solid(true),
        stored(encrypted(Rar50)),
        encrypted(Rar50).header_encryption(true),
    ] {
        let (maker, whole) = (format!("{:?}", builder.format()), builder.to_bytes().unwrap());
        assert_never_misread(&sandbox, &maker, &whole, &originals, &mut random);
    }
}

#[test]
fn the_members_before_damage_in_a_solid_run_stay_readable() {
    let (sandbox, files) = (Sandbox::new(), vec![("a", text(1, 20_000)), ("b", text(2, 20_000))]);
    sandbox.write("password", "pw");
    for (version, password) in [(Rar29, None), (Rar50, Some("pw"))] {
        let mut bytes =
            builder(version, &files).solid(true).password(password.map(Vec::from)).to_bytes().unwrap();
        let at = bytes.len() - 2000;
        bytes[at] ^= 1;
        sandbox.write("a.rar", bytes);
        let mount = sandbox.mount("a.rar", password.map_or("", |_| "passfile=password"));
        assert_eq!(errno(fs::read(mount.path("b"))), libc::EIO);
        assert!(sandbox.read("mnt/a") == files[0].1);
        mount.unmount();
    }
}

#[test]
fn a_keyed_checksum_fails_a_stored_member_that_is_read_backwards() {
    let (sandbox, files) = (Sandbox::new(), vec![("large", noise(1, 1 << 20))]);
    sandbox.write("password", "pw");
    let mut bytes = stored(builder(Rar50, &files)).password(Some("pw".into())).to_bytes().unwrap();
    bytes[600_000] ^= 1;
    sandbox.write("a.rar", bytes);
    let mount = sandbox.mount("a.rar", "passfile=password");
    let (file, mut piece) = (fs::File::open(mount.path("large")).unwrap(), vec![0; 1 << 18]);
    assert!((0..4).rev().any(|n| file.read_exact_at(&mut piece, n << 18).is_err()));
    assert!(mount.log().contains("data fails its checksum"));
}
