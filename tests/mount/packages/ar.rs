//! ar archives in each variant, and Debian packages.

use crate::support::{Sandbox, errno, exit};

/// One member, with blanks for its time and owners.
fn member(name: &str, mode: &str, data: &str) -> String {
    format!("{name:<16}{:24}{mode:<8}{:<10}`\n{data}{}", "", data.len(), "\n".repeat(data.len() % 2))
}

/// The names and contents of a mount's files, and the log.
fn shown(sandbox: &Sandbox, archive: &str) -> (String, String) {
    let mount = sandbox.mount(archive, "");
    let files = sandbox.sh("cd mnt; find . -type f -printf '%P=' -exec cat {} ';' -printf '\\n' | sort");
    (files.trim_end().replace('\n', " "), mount.unmount())
}

#[test]
fn gnu_and_bsd_archives_show_their_members_and_no_table() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir src; cd src; printf odd > a; : > empty; seq 999 > 'a name of over fifteen bytes'
        echo 1 > fifteen-letters; echo 2 > sixteen--letters; echo 'int f() { return 1; }' | gcc -xc -c -o f.o -
        chmod 750 a; touch -d 2020-02-02 *");
    for writer in ["ar rcsU ../a.a *", "bsdtar --format arbsd -cf ../a.a *"] {
        sandbox.sh(&format!("rm -f a.a; cd src; {writer}"));
        let mount = sandbox.mount("a.a", "");
        assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"), "{writer}");
        assert_eq!(sandbox.attributes("mnt"), sandbox.attributes("src"), "{writer}");
        assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS);
        assert!(mount.unmount().contains("packfs does not write its format"));
    }
}

#[test]
fn windows_and_darwin_libraries_show_every_member_of_one_name() {
    let sandbox = Sandbox::new();
    let windows = [
        member("/", "0", "\0\0\0\0"),
        member("/", "0", "\0\0\0\0\0\0\0\0"),
        member("//", "0", "obj\\a-name-that-is-long.obj\0"),
        member("/<ECSYMBOLS>/", "0", "\0\0\0\0"),
        member("a.dll/", "0", "1"),
        member("a.dll/", "0", "22"),
        member("/0", "100666", "3"),
    ];
    let darwin =
        [member("#1/20", "644", "__.SYMDEF SORTED\0\0\0\0table"), member("#1/8", "644", "a b.o\0\0\0x")];
    for (members, files) in [
        (&windows[..], "a (1).dll=22 a.dll=1 obj/a-name-that-is-long.obj=3"),
        (&darwin, "a b.o=x"),
        (&[member("/SYM64/", "0", "table"), member("#1/", "644", "x"), "\0".repeat(500)], "#1=x"),
        (&[], ""),
    ] {
        sandbox.write("a.lib", format!("!<arch>\n{}", members.concat()));
        let (shown, log) = shown(&sandbox, "a.lib");
        assert!(shown == files && log.contains("does not write its format"), "{shown}\n{log}");
    }
}

#[test]
fn a_thin_archive_is_refused_as_one() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo 1 > a; ar rcT thin.a a");
    sandbox.packfs(&["thin.a", "mnt"]).fails(exit::UNREADABLE, "it is a thin ar archive");
}

#[test]
fn a_debian_package_shows_its_own_members() {
    let sandbox = Sandbox::new();
    sandbox.sh(r"mkdir -p p/DEBIAN src; echo 1 > p/file
        printf 'Package: p\nVersion: 1\nArchitecture: all\nMaintainer: a <a@example.org>\nDescription: p\n' > p/DEBIAN/control
        dpkg-deb -b p a.deb; cd src; ar x ../a.deb");
    let mount = sandbox.mount("a.deb", "");
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"));
    assert_eq!(mount.status()["format"], "deb");
}

#[test]
fn damage_or_a_cut_ends_the_listing() {
    let sandbox = Sandbox::new();
    let (first, second) = (format!("!<arch>\n{}", member("a/", "644", "1")), member("b/", "644", "2222"));
    let invalid = "the ar header at byte 70 is invalid";
    for (rest, saying) in [
        (second[..30].into(), "it is cut short"),
        (second[..62].into(), "it is cut short"),
        (member("/", "0", "table")[..62].into(), "it is cut short"),
        (second.replace('`', "'"), invalid),
        (second.replace("4 ", "x "), invalid),
        (member("/5", "644", "2"), invalid),
        (member("#1/99", "644", "2"), invalid),
        ("\0".repeat(60) + &second, invalid),
    ] {
        sandbox.write("a.a", first.clone() + &rest);
        let (shown, log) = shown(&sandbox, "a.a");
        assert!(shown == "a=1" && log.contains(saying), "{rest:?} shows {shown}\n{log}");
    }
    sandbox.write("a.a", &first[..40]);
    sandbox.packfs(&["a.a", "mnt"]).fails(exit::UNREADABLE, "the ar archive is cut short");
}
