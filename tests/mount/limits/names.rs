//! The limits on paths, names, links and attributes.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use super::{assert_says, python, refusal};
use crate::support::{Sandbox, errno};

/// Makes a tar of one empty file, whose path is a Python expression.
fn tar_with(sandbox: &Sandbox, archive: &str, path: &str) {
    let add = format!("tar.addfile(tarfile.TarInfo({path}))");
    python(sandbox, &format!("import tarfile\nwith tarfile.open('{archive}', 'w') as tar: {add}"));
}

/// The depth and name of the one file in `mnt`, which may lie beyond `PATH_MAX`.
fn only_file(sandbox: &Sandbox) -> String {
    sandbox.sh("find mnt -type f -printf '%d %f'")
}

#[test]
fn a_file_lies_below_up_to_4096_folders() {
    let sandbox = Sandbox::new();
    tar_with(&sandbox, "at.tar", "'a/' * 4096 + 'f'");
    tar_with(&sandbox, "past.tar", "'a/' * 4097 + 'f'");
    assert_says(&refusal(&sandbox, "past.tar"), "below 4,097 folders, over the limit of 4,096");
    let _mount = sandbox.mount("at.tar", "ro");
    assert_eq!(only_file(&sandbox), "4097 f");
}

#[test]
fn a_path_has_up_to_65535_bytes() {
    let sandbox = Sandbox::new();
    tar_with(&sandbox, "at.tar", "('a' * 254 + '/') * 256 + 'f' * 255");
    tar_with(&sandbox, "past.tar", "'a' + ('a' * 254 + '/') * 256 + 'f' * 255");
    assert_says(&refusal(&sandbox, "past.tar"), "65,536 bytes, over the limit of 65,535");
    let _mount = sandbox.mount("at.tar", "ro");
    assert_eq!(only_file(&sandbox), format!("257 {}", "f".repeat(255)));
}

#[test]
fn a_name_has_up_to_255_bytes() {
    let sandbox = Sandbox::new();
    tar_with(&sandbox, "a.tar", "'f' * 256");
    let mount = sandbox.mount("a.tar", "");
    let shortened = only_file(&sandbox);
    assert!(shortened.starts_with("1 fff") && shortened.len() == "1 ".len() + 255, "{shortened}");
    fs::write(mount.path("g".repeat(255)), "").unwrap();
    assert_eq!(errno(fs::write(mount.path("g".repeat(256)), "")), libc::ENAMETOOLONG);
}

#[test]
fn a_link_target_has_up_to_4095_bytes() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        r#"
import tarfile
with tarfile.open("a.tar", "w") as tar:
    for name, length in ("at", 4095), ("past", 4096):
        info = tarfile.TarInfo(name)
        info.type, info.linkname = tarfile.SYMTYPE, "t" * length
        tar.addfile(info)
"#,
    );
    let mount = sandbox.mount("a.tar", "");
    assert_eq!(fs::read_link(mount.path("at")).unwrap().as_os_str().len(), 4095);
    assert_eq!(errno(fs::read_link(mount.path("past"))), libc::ENAMETOOLONG);
    symlink("t".repeat(4095), mount.path("new")).unwrap();
}

#[test]
fn a_file_takes_up_to_64_kib_of_attributes() {
    let sandbox = Sandbox::new();
    tar_with(&sandbox, "a.tar", "'f'");
    let mount = sandbox.mount("a.tar", "");
    let room = (64 << 10) - b"user.a\0".len();
    xattr::set(mount.path("f"), "user.a", &vec![1; room]).unwrap();
    assert_eq!(errno(xattr::set(mount.path("f"), "user.a", &vec![1; room + 1])), libc::ENOSPC);
}

#[test]
fn a_file_has_up_to_65000_links() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        r#"
import tarfile
with open("a.tar", "wb") as tar:
    tar.write(tarfile.TarInfo("f").tobuf())
    for number in range(64_998):
        link = tarfile.TarInfo(str(number))
        link.type, link.linkname = tarfile.LNKTYPE, "f"
        tar.write(link.tobuf(tarfile.USTAR_FORMAT))
    tar.write(bytes(1024))
"#,
    );
    let mount = sandbox.mount("a.tar", "");
    fs::hard_link(mount.path("f"), mount.path("at")).unwrap();
    assert_eq!(fs::metadata(mount.path("f")).unwrap().nlink(), 65_000);
    assert_eq!(errno(fs::hard_link(mount.path("f"), mount.path("past"))), libc::EMLINK);
}
