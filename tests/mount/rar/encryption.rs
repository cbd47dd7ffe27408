//! Encrypted data and headers.

use rars::ArchiveVersion::{Rar15, Rar20, Rar29, Rar30, Rar50};

use super::{builder, sample, stored, tree_of, write};
use crate::support::{Sandbox, errno, exit};

#[test]
fn every_cipher_opens_with_its_password_and_with_no_other() {
    let (sandbox, files) = (Sandbox::new(), sample());
    sandbox.sh("mkdir mnt; echo pw > right; echo pW > wrong");
    for version in [Rar15, Rar20, Rar29, Rar30, Rar50] {
        let plain = || builder(version, &files).password(Some("pw".into()));
        let builders = match version {
            Rar30 => vec![plain().header_encryption(true)],
            Rar50 => vec![plain(), plain().solid(true).header_encryption(true)],
            _ => vec![stored(plain()), plain().solid(true)],
        };
        for builder in builders {
            write(&sandbox, builder);
            assert_eq!(sandbox.mounted_tree("a.rar", "passfile=right"), tree_of(&files), "{version:?}");
            sandbox.packfs(&["a.rar", "mnt", "-o", "passfile=wrong"]).fails(exit::PASSWORD, "wrong password");
        }
    }
}

#[test]
fn a_password_may_be_long_and_not_ascii() {
    let (sandbox, files) = (Sandbox::new(), vec![("a", b"secret".to_vec())]);
    // From 29 characters on, RAR 3 derives its key in another way.
    for (version, repeats) in [(Rar29, 1), (Rar29, 7), (Rar50, 7)] {
        let password = "пароль 密码 ".repeat(repeats);
        sandbox.write("password", &password);
        write(&sandbox, stored(builder(version, &files)).password(Some(password.into())));
        assert_eq!(sandbox.mounted_tree("a.rar", "passfile=password"), tree_of(&files));
    }
    // `unar` takes such a password only for RAR 5.
    assert_eq!(sandbox.sh("unar -q -o - -p \"$(cat password)\" a.rar"), "secret");
}

#[test]
fn a_member_with_another_password_is_eio() {
    let (sandbox, files) = (Sandbox::new(), sample());
    sandbox.write("password", "pw");
    for version in [Rar29, Rar50] {
        let mut builder = builder(version, &files).password(Some("pw".into()));
        builder.set_entry_encryption(b"noise", Some("other".into()), None).unwrap();
        write(&sandbox, builder);
        let mount = sandbox.mount("a.rar", "passfile=password");
        assert_eq!(errno(std::fs::read(mount.path("noise"))), libc::EIO);
        assert!(sandbox.read("mnt/z.txt") == files[3].1);
        mount.unmount();
    }
}
