//! Code pages, flags and separators.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::raw::{Raw, archive, member, unicode_path};
use super::{contains, each, files, python};
use crate::support::{Sandbox, Tree, errno};

const CP866_DOCUMENT: &[u8] = b"\x92\xa5\xaa\xe1\xe2\xae\xa2\xeb\xa9 \xa4\xae\xaa\xe3\xac\xa5\xad\xe2";

#[test]
fn reads_names_by_flag_field_and_host() {
    let sandbox = Sandbox::new();
    let members = [
        Raw { flags: 0x800, ..member("flagged é", "1") },
        member("unflagged é", "2"),
        Raw { extra: unicode_path(b"?", "field €"), ..member("?", "3") },
        Raw { extra: unicode_path(b"old", "stale"), ..member("renamed", "4") },
        member(r"dos\file", "5"),
        Raw { host: 3, ..member(r"unix\file", "6") },
        member(b"M\x81ller", "7"),
    ];
    sandbox.write("a.zip", archive(&members, b""));
    let names = ["flagged é", "unflagged é", "field €", "renamed", "dos/file", r"unix\file", "Müller"];
    let expected: Vec<_> = names.into_iter().zip(["1", "2", "3", "4", "5", "6", "7"]).collect();
    assert_eq!(sandbox.mounted_tree("a.zip", ""), files(&expected));
}

#[test]
fn a_backslash_inside_a_character_separates_nothing() {
    let sandbox = Sandbox::new();
    sandbox
        .write("a.zip", archive(&[member(b"\x95\\\x82\xbe\x82\xe6\\\x88\xea\x97\x97\x95\\.txt", "x")], b""));
    assert_eq!(sandbox.mounted_tree("a.zip", ""), files(&[("表だよ/一覧表.txt", "x")]));
}

#[test]
fn charset_overrides_the_guess_and_stored_names_stay() {
    let sandbox = Sandbox::new();
    let old = member(CP866_DOCUMENT, "x");
    sandbox.write("a.zip", archive(std::slice::from_ref(&old), b""));
    assert_eq!(sandbox.mounted_tree("a.zip", ""), files(&[("Текстовый документ", "x")]));
    sandbox.edit("a.zip", "charset=cp437", "cat mnt/Æ*; echo > mnt/new");
    assert!(sandbox.read("a.zip").starts_with(&old.local()));
}

#[test]
fn mcl_and_mcu_choose_how_names_are_stored() {
    let sandbox = Sandbox::new();
    let stored =
        "(i.flag_bits >> 11, i.orig_filename.encode('utf8' if i.flag_bits >> 11 else 'cp437').hex())";
    for (options, name, expected) in [
        ("create", "я", "(1, 'd18f')"),
        ("create,mcl", "я", "(0, 'd18f')"),
        ("create,charset=cp866", "я", "(0, 'ef')"),
        ("create,charset=cp866", "é", "(1, 'c3a9')"),
        ("create,charset=cp866,mcl", "я", "(0, 'ef')"),
        ("create,charset=cp866,mcu", "я", "(1, 'd18f')"),
        ("create,mcu", "a", "(0, '61')"),
    ] {
        sandbox.sh("rm -f a.zip");
        sandbox.edit("a.zip", options, &format!("echo > mnt/{name}"));
        assert_eq!(each(&sandbox, stored), expected, "{options}");
        if !options.contains("mcl") {
            assert_eq!(sandbox.extracted_by_7zz("a.zip", ""), files(&[(name, "\n")]), "{options}");
        }
    }
}

#[test]
fn a_name_that_would_not_read_back_is_refused() {
    let sandbox = Sandbox::new();
    for (options, name) in [("create", &b"\xff"[..]), ("create,charset=cp866,mcl", "é".as_bytes())] {
        let mount = sandbox.mount("a.zip", options);
        assert_eq!(errno(std::fs::write(mount.path(OsStr::from_bytes(name)), "")), libc::EILSEQ);
        mount.unmount();
    }
    sandbox.edit("a.zip", "create,charset=utf-8", r"echo > mnt/$'\xff'");
    sandbox.edit("a.zip", "charset=utf-8", r"cat mnt/$'\xff'");
}

#[test]
fn changed_entries_from_dos_read_back_under_their_names() {
    let sandbox = Sandbox::new();
    let members = [
        member("a", "1"),
        member(r"folder\b", "2"),
        Raw { extra: unicode_path(b"?", "old €"), ..member("?", "3") },
        member("d", "4"),
    ];
    sandbox.write("a.zip", archive(&members, b""));
    sandbox.edit("a.zip", "", r"cd mnt; mv a 'back\slash.'; chmod 755 folder/b; mv old* c; mv d Größe");
    let expected = files(&[(r"back\slash.", "1"), ("folder/b", "2"), ("c", "3"), ("Größe", "4")]);
    assert_eq!(sandbox.mounted_tree("a.zip", ""), expected);
    assert!(!contains(&sandbox.read("a.zip"), "old €".as_bytes()));
    sandbox.sh("unzip -d out a.zip");
    assert_eq!(sandbox.tree("out"), expected);
}

#[test]
fn removing_one_of_two_namesakes_renames_no_other_pair() {
    let sandbox = Sandbox::new();
    sandbox.sh(r#"python3 -W ignore -c "if 1:
        import zipfile
        with zipfile.ZipFile('a.zip', 'w') as z: [z.writestr(name, str(n)) for n, name in enumerate('aabb')]""#);
    sandbox.edit("a.zip", "", "rm mnt/a");
    assert_eq!(sandbox.sh("unzip -Z1 a.zip"), "a (1)\nb\nb\n");
}

/// A zip of empty files with these comma-separated names in the code page `page`.
fn write_names(sandbox: &Sandbox, page: &str, names: &str) {
    let stored = python(sandbox, &format!("print(*'{names}'.encode('{page}'))"));
    let stored: Vec<u8> = stored.split(' ').map(|byte| byte.parse().unwrap()).collect();
    let members: Vec<_> = stored.split(|byte| *byte == b',').map(|name| member(name, "")).collect();
    sandbox.write("a.zip", archive(&members, b""));
}

fn empty_files(names: &str) -> Tree {
    files(&names.split(',').map(|name| (name, "")).collect::<Vec<_>>())
}

#[test]
fn the_oem_code_pages_of_windows_are_detected() {
    let sandbox = Sandbox::new();
    for (page, names) in [
        ("cp857", "Satış raporu.xls,Doğum günü/Fotoğraf 1.jpg"),
        ("cp737", "Πρακτικά συνεδρίασης.doc,Οδηγίες.txt"),
        ("cp862", "דוח שנתי.doc,רשימת קניות.txt"),
        ("cp720", "خطة العمل.doc,قائمة الأسعار.xls"),
        ("cp775", "Metinė ataskaita.doc,Užduočių sąrašas.txt"),
        ("cp775", "Gada pārskats.doc,Iesniegums vadītājam.doc"),
    ] {
        write_names(&sandbox, page, names);
        assert_eq!(sandbox.mounted_tree("a.zip", ""), empty_files(names), "{page}");
    }
}

#[test]
fn the_locale_breaks_a_tie() {
    let sandbox = Sandbox::new();
    write_names(&sandbox, "cp857", "Kapı");
    sandbox.sh("mkdir mnt");
    for (variables, name) in [("LANG=tr_TR.UTF-8", "Kapı\n"), ("LANG=tr_TR LC_CTYPE=it_IT", "Kapì\n")] {
        let script = format!("env -u LC_ALL -u LC_CTYPE {variables} packfs a.zip mnt; ls mnt; packfs -u mnt");
        assert_eq!(sandbox.sh(&script), name);
    }
}

#[test]
fn a_name_reads_the_same_when_those_that_told_its_code_page_are_gone() {
    let sandbox = Sandbox::new();
    write_names(&sandbox, "cp857", "Kapı,Satış değerlendirmesi,Başlangıç ayarları,keep");
    sandbox.edit("a.zip", "", "rm mnt/S*; mv mnt/B* mnt/Işık");
    assert_eq!(sandbox.mounted_tree("a.zip", ""), empty_files("Kapı,Işık,keep"));
    assert!(contains(&sandbox.read("a.zip"), b"Kap\x8d"));
    sandbox.sh("unzip -tq a.zip");
}
