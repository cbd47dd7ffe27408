//! A save keeps to the forms that the archive's readers know.

use super::{build, extract, headers, show};
use crate::support::Sandbox;

/// Edits that take every extension but pax, in the folder `$d`.
const EDITS: &str = r"long=$(printf 'n%.0s' {1..150}); deep=${long:0:80}/${long:0:80}
    echo more >> $d/f; mkdir -p $d/$deep; echo 1 > $d/$deep/file; echo 2 > $d/$long; echo 3 > $d/über
    ln -s $long $d/link; ln $d/$long $d/hard; mv $d/g $d/$deep/$long; truncate -s 2M $d/holes; echo 4 >> $d/holes";

fn assert_every_reader_extracts(sandbox: &Sandbox, expected: &str) {
    for reader in [
        "tar -xpf ../a.tar",
        "cat ../a.tar | bsdtar -xpf -",
        "busybox tar -xf ../a.tar",
        "python3 -W ignore -c \"import tarfile; tarfile.open('../a.tar').extractall()\"",
        "7zz x -snl ../a.tar",
    ] {
        // busybox may be built to refuse v7.
        if reader.starts_with("busybox") && headers(sandbox)[0].1 == "v7" {
            continue;
        }
        sandbox.sh(&format!("rm -rf out; mkdir out; cd out; {reader}"));
        assert!(sandbox.tree("out") == sandbox.tree(expected), "{reader}");
    }
}

#[test]
fn an_archive_with_no_pax_header_gets_none_and_keeps_its_magic() {
    for (format, magic) in [("v7", "v7"), ("ustar", "ustar"), ("oldgnu", "gnu"), ("gnu", "gnu")] {
        let sandbox = Sandbox::new();
        sandbox
            .sh(&format!("mkdir src; echo f > src/f; echo g > src/g; tar -C src -H {format} -cf a.tar f g"));
        sandbox.edit("a.tar", "", &format!("for d in src mnt; do {EDITS}; done"));
        for (typeflag, found, name) in headers(&sandbox) {
            assert!(found == magic && "\x000125LK".contains(typeflag), "{format}: {typeflag} {found} {name}");
        }
        assert_every_reader_extracts(&sandbox, "src");
    }
}

#[test]
fn the_kind_of_a_v7_member_does_not_depend_on_where_its_long_name_is_cut() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir -p src/d; echo f > src/d/f; echo g > src/g; bsdtar -C src --format v7 -cf a.tar d g");
    // The folder's name is cut before its slash, and those of the files right behind one.
    let edit = "long=$(printf 'n%.0s' {1..99}); mv d ${long}er; mkdir $long; mv g $long; echo > $long/new";
    sandbox.edit("a.tar", "", &format!("for d in src mnt; do (cd $d; {edit}); done"));
    assert_every_reader_extracts(&sandbox, "src");
}

#[test]
fn a_new_archive_is_ustar_and_has_long_names_only_where_the_prefix_is_too_short() {
    let sandbox = Sandbox::new();
    let edit = format!("mkdir src; for d in src mnt; do echo f > $d/f; echo g > $d/g; {EDITS}; done");
    sandbox.edit("a.tar", "create", &edit);
    let headers = headers(&sandbox);
    assert!(headers.iter().all(|header| header.1 == "ustar" && header.0 != 'x'), "{headers:?}");
    // The two files with a name of 150 bytes. Two folders of 80 fit the prefix and the name.
    assert_eq!(headers.iter().filter(|header| header.0 == 'L').count(), 2);
    assert_every_reader_extracts(&sandbox, "src");
}

#[test]
fn without_pax_times_are_whole_seconds_and_large_numbers_are_base_256() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a b c; tar -H gnu -cf a.tar a b c");
    let edit = "cd mnt; touch -d @12.75 a; touch -d @-1234.5 b; touch -d @9000000000 c; chown 4000000000:3000000 a b c";
    sandbox.edit("a.tar", "", edit);
    assert_eq!(
        show(&sandbox, "m.mtime, m.uid, m.gid, m.pax_headers"),
        "12 4000000000 3000000 {}\n-1235 4000000000 3000000 {}\n9000000000 4000000000 3000000 {}\n"
    );
}

#[test]
fn a_pax_archive_gets_pax_records() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a; tar -H posix -cf a.tar a");
    let name = "n".repeat(101);
    sandbox.edit("a.tar", "", &format!("touch -d @12.000000075 mnt/{name}; chown 3000000 mnt/{name}"));
    assert_eq!(String::from_iter(headers(&sandbox).iter().map(|header| header.0)), "x0x0");
    let records = show(&sandbox, "sorted(m.pax_headers.items())");
    assert!(
        records.ends_with(&format!("[('mtime', '12.000000075'), ('path', '{name}'), ('uid', '3000000')]\n"))
    );
}

#[test]
fn only_the_member_that_needs_pax_gets_it() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a b; tar -H gnu -cf a.tar a b");
    sandbox.edit("a.tar", "", "setfattr -n user.x -v 1 mnt/a");
    sandbox.edit("a.tar", "", "echo b > mnt/b; echo c > mnt/c");
    let forms: Vec<_> = headers(&sandbox).into_iter().map(|header| (header.0, header.1)).collect();
    assert_eq!(forms, [('x', "ustar"), ('0', "gnu"), ('0', "gnu"), ('0', "gnu")]);
    extract(&sandbox);
    assert_eq!(sandbox.sh("getfattr --only-values -n user.x out/a; bsdtar -C out -xpf a.tar; getfattr --only-values -n user.x out/a"), "11");
}

#[test]
fn a_name_that_is_not_utf8_needs_no_pax_header() {
    let sandbox = Sandbox::new();
    build(&sandbox, "format=tarfile.GNU_FORMAT", "add('a')");
    sandbox.edit("a.tar", "", r"touch mnt/$'\xdcber'");
    sandbox.edit("a.tar", "", r"echo x >> mnt/$'\xdcber'; test $(ls mnt | wc -l) = 2");
    assert_eq!(headers(&sandbox).len(), 2);
    assert_eq!(sandbox.sh("tar -tf a.tar"), "a\n\\334ber\n");
}

#[test]
fn a_legacy_name_keeps_its_bytes_when_the_file_moves() {
    let sandbox = Sandbox::new();
    build(&sandbox, "format=tarfile.GNU_FORMAT, encoding='latin1'", "add('Über')");
    sandbox.edit("a.tar", "charset=koi8-r", "cd mnt; name=$(ls); mkdir d; mv $name d");
    assert_eq!(sandbox.sh("tar -tf a.tar"), "d/\nd/\\334ber\n");
}

#[test]
fn a_sparse_file_keeps_the_form_of_its_dialect() {
    for (switches, edit, mark) in [
        ("-H gnu", "echo x >> $d/holes", "S {}"),
        ("-H gnu", "mv $d/holes $d/moved", "S {}"),
        ("-H posix --sparse-version=0.0", "mv $d/holes $d/moved", "GNU.sparse.numbytes"),
        ("-H posix --sparse-version=0.1", "mv $d/holes $d/moved", "GNU.sparse.map"),
        ("-H posix --sparse-version=1.0", "mv $d/holes $d/moved", "GNU.sparse.major"),
        ("-H posix --sparse-version=0.1", "echo x >> $d/holes", "GNU.sparse.major"),
    ] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("mkdir src; for n in $(seq 30); do echo $n | dd of=src/holes bs=16k seek=$n conv=notrunc; done; tar -C src -S {switches} -cf a.tar holes"));
        sandbox.edit("a.tar", "", &format!("for d in src mnt; do {edit}; done"));
        assert!(show(&sandbox, "m.type.decode(), m.pax_headers").contains(mark), "{switches}: {edit}");
        for reader in ["tar", "bsdtar"] {
            sandbox.sh(&format!("rm -rf out; mkdir out; {reader} -C out -xf a.tar; diff -r src out"));
        }
    }
}

#[test]
fn a_gigabyte_of_holes_is_not_written_out() {
    for format in ["v7", "ustar", "gnu"] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("touch a; tar -H {format} -cf a.tar a"));
        sandbox.edit("a.tar", "", "truncate -s 9G mnt/a; echo end >> mnt/a");
        assert_eq!(sandbox.read("a.tar").len(), 10_240);
        extract(&sandbox);
        assert_eq!(sandbox.sh("stat -c %s out/a; tail -c 4 out/a"), "9663676420\nend\n");
    }
}

#[test]
fn dpkg_installs_an_edited_package() {
    let sandbox = Sandbox::new();
    sandbox.sh(r"mkdir -p p/DEBIAN p/usr/bin root/var/lib/dpkg/{info,updates}; : > root/var/lib/dpkg/status
        printf 'Package: p\nVersion: 1\nArchitecture: all\nMaintainer: a <a@example.org>\nDescription: p\n' > p/DEBIAN/control
        for n in f g h; do echo $n > p/usr/bin/$n; done; ln -s f p/usr/bin/s
        dpkg-deb --root-owner-group -Zxz -b p p.deb; ar x p.deb");
    let edit = format!(
        r"for r in p mnt; do d=$r/usr/bin; {EDITS}; touch $d/$'\xff'
        mkdir -p $r/usr/new/er; mv $d/h $d/s $r/usr/new/er; ln $d/f $r/usr/new/f; mv $d $r/usr/new/bin; done"
    );
    sandbox.edit("data.tar.xz", "", &edit);
    sandbox.sh("ar rc n.deb debian-binary control.tar.* data.tar.xz
        dpkg --force-not-root --root=$PWD/root --log=$PWD/log --install n.deb");
    assert!(sandbox.tree("root/usr") == sandbox.tree("p/usr"));
}
