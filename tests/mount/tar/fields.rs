//! What describes changed data is updated or dropped, and everything else keeps its value.

use super::{build, show};
use crate::support::Sandbox;

#[test]
fn access_lists_follow_chmod() {
    for writer in ["tar --acls", "tar --xattrs", "tar --acls --xattrs", "bsdtar"] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "echo x > f; chmod 666 f; setfacl -m u:daemon:rw f; {writer} -cf a.tar f; chmod 710 f"
        ));
        // The second save writes the attributes anew, from what the mount shows.
        sandbox.edit("a.tar", "", "chmod 710 mnt/f; packfs --save mnt; setfattr -n user.a -v 1 mnt/f");
        let mut readers = vec!["bsdtar"];
        match writer {
            "tar --xattrs" => readers = vec!["tar --xattrs --xattrs-include=*"],
            "bsdtar" => {}
            _ => readers.push("tar --acls --xattrs --xattrs-include=*"),
        }
        for reader in readers {
            let found = sandbox
                .sh(&format!("set -f; rm -rf out; mkdir out; cd out; {reader} -xpf ../a.tar; getfacl f"));
            assert_eq!(found, sandbox.sh("getfacl f"), "{writer}, {reader}");
        }
    }
}

#[test]
fn an_nfs4_list_goes_with_chmod_only() {
    let sandbox = Sandbox::new();
    build(&sandbox, "", "for name in 'ab': add(name, pax_headers={'SCHILY.acl.ace': 'everyone@:rw::allow'})");
    sandbox.edit("a.tar", "", "chmod 600 mnt/a; chown 5 mnt/b");
    assert_eq!(show(&sandbox, "list(m.pax_headers)"), "[]\n['SCHILY.acl.ace']\n");
}

#[test]
fn attributes_are_shown_kept_updated_and_removed_in_either_spelling() {
    for spelling in ["LIBARCHIVE", "SCHILY", "ALL"] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            "touch f; for name in keep change remove; do setfattr -n user.$name -v old-$name f; done
            [ {spelling} = SCHILY ] || setfattr -n 'user.é =%' -v 0x00ff f
            bsdtar --format pax --options xattrheader={spelling} -cf a.tar f"
        ));
        let edit = "diff <(getfattr -d f) <(cd mnt; getfattr -d f)
            for f in f mnt/f; do setfattr -n user.change -v new $f; setfattr -x user.remove $f; setfattr -n user.add -v 1 $f; done";
        sandbox.edit("a.tar", "", edit);
        sandbox.edit("a.tar", "", "diff <(getfattr -d f) <(cd mnt; getfattr -d f)");
        let records = show(
            &sandbox,
            "sorted(r for r in m.pax_headers.items() if 'change' in r[0] or 'remove' in r[0])",
        );
        let twin = if spelling == "SCHILY" { "" } else { "('LIBARCHIVE.xattr.user.change', 'bmV3'), " };
        assert_eq!(records, format!("[{twin}('SCHILY.xattr.user.change', 'new')]\n"));
        let dump = "getfattr -d -m '^user.(keep|change|remove|add)' f";
        assert_eq!(sandbox.sh(&format!("mkdir out; cd out; bsdtar -xpf ../a.tar; {dump}")), sandbox.sh(dump));
    }
}

#[test]
fn what_describes_the_data_goes_when_that_changes() {
    let sandbox = Sandbox::new();
    let members = r"records = {key: '1' for key in ['APK-TOOLS.checksum.SHA1', 'GNU.crc32', 'SCHILY.ino', 'SCHILY.fflags', 'SCHILY.xattr.security.ima', 'SCHILY.xattr.user.md5']}
records['SCHILY.xattr.security.capability'] = '\0\0\0\2\0 ' + '\0' * 14
for name in 'abc': add(name, b'data', pax_headers=records)";
    build(&sandbox, "", members);
    sandbox.edit("a.tar", "", "echo x >> mnt/a; : > mnt/b; mv mnt/c mnt/d");
    assert_eq!(
        show(&sandbox, "*sorted(key for key in m.pax_headers if key != 'mtime')"),
        "SCHILY.fflags SCHILY.xattr.user.md5\n".repeat(2)
            + "APK-TOOLS.checksum.SHA1 SCHILY.fflags SCHILY.ino SCHILY.xattr.security.capability \
               SCHILY.xattr.security.ima SCHILY.xattr.user.md5\n"
    );
}

#[test]
fn a_link_count_goes_when_a_name_does() {
    let sandbox = Sandbox::new();
    let members = "two = {'SCHILY.nlink': '2'}
for name in 'ac': add(name, pax_headers=two); add(name + '2', type=b'1', linkname=name, pax_headers=two)";
    build(&sandbox, "", members);
    sandbox.edit("a.tar", "", "rm mnt/a2");
    assert_eq!(show(&sandbox, "m.name, m.pax_headers.get('SCHILY.nlink')"), "a None\nc 2\nc2 2\n");
}

#[test]
fn the_change_time_and_the_selinux_label_follow_the_file() {
    let sandbox = Sandbox::new();
    let members = "records = {'ctime': '5', 'atime': '6', 'RHT.security.selinux': 'old', 'SCHILY.xattr.security.selinux': 'old'}
for name in 'ab': add('d/' + name, pax_headers=records)";
    build(&sandbox, "", members);
    let is_root = nix::unistd::geteuid().is_root();
    let label = if is_root { "new" } else { "old" };
    sandbox.edit(
        "a.tar",
        "",
        "chmod 600 mnt/d/a; [ $EUID != 0 ] || setfattr -n security.selinux -v new mnt/d/a; mv mnt/d mnt/e",
    );
    let facts =
        "float(m.pax_headers['ctime']) > 1e9, m.pax_headers['atime'], m.pax_headers['RHT.security.selinux']";
    assert_eq!(show(&sandbox, facts), format!("True 6 {label}\nFalse 6 old\n"));
}

#[test]
fn a_global_owner_name_does_not_undo_chown() {
    let sandbox = Sandbox::new();
    build(&sandbox, "pax_headers={'uname': 'daemon'}", "add('a', uid=1); add('b', uid=1)");
    sandbox.edit("a.tar", "", "chown 9 mnt/a; chmod 600 mnt/b");
    assert_eq!(show(&sandbox, "m.uid, repr(m.uname)"), "9 ''\n1 'daemon'\n");
}

#[test]
fn a_rename_changes_nothing_but_the_name_however_odd_the_rest() {
    for (format, fields) in [
        ("GNU", "uid=1 << 40, gid=(1 << 32) - 1, mtime=-(1 << 70), uname='u' * 32, type=b'7'"),
        ("GNU", "mtime=1 << 62, mode=0o7000, devmajor=7"),
        ("PAX", "uid=1 << 40, pax_headers={'mtime': '-1.123456789012', 'atime': '9' * 30, 'ctime': '1.50'}"),
    ] {
        let sandbox = Sandbox::new();
        build(&sandbox, &format!("format=tarfile.{format}_FORMAT"), &format!("add('a', b'data', {fields})"));
        let before = sandbox.read("a.tar");
        sandbox.edit("a.tar", "", "mv mnt/a mnt/b");
        let after = sandbox.read("a.tar");
        // Behind a pax header's own block, only the name and the checksum may differ.
        let (first, header) = if format == "PAX" { (512, 1024) } else { (0, 0) };
        let is_free = |at: &usize| *at == header || (header + 148..header + 156).contains(at);
        let differences = (first..before.len()).filter(|at| before[*at] != after[*at] && !is_free(at));
        assert_eq!((Vec::from_iter(differences), after[header]), (Vec::new(), b'b'), "{fields}");
    }
}

#[test]
fn a_changed_folder_of_an_incremental_dump_loses_its_listing() {
    for format in ["gnu", "posix"] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("mkdir d; touch d/a; tar -H {format} -g snapshot -cf a.tar d"));
        sandbox.edit("a.tar", "", "touch mnt/d/new");
        assert_eq!(
            sandbox.sh("touch d/new; rm d/a; tar -G -xf a.tar; tar -G -xf a.tar d --no-recursion; ls d"),
            "a\nnew\n"
        );
    }
}
