//! tar in its dialects, and what a save keeps of each member.

mod dialect;
mod ends;
mod fields;
mod order;
mod volumes;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::support::{Sandbox, exit};

/// Runs Python with `tarfile` at hand: `add(name, data, **fields)` writes a member to a.tar.
fn build(sandbox: &Sandbox, arguments: &str, members: &str) {
    let prelude = "import io, tarfile\ndef add(name, data=b'', **fields):\n    info = tarfile.TarInfo(name)\n    info.size = len(data)\n    for key, value in fields.items(): setattr(info, key, value)\n    tar.addfile(info, io.BytesIO(data))\n";
    sandbox.write(
        "build.py",
        format!("{prelude}tar = tarfile.open('a.tar', 'w', {arguments})\n{members}\ntar.close()\n"),
    );
    sandbox.sh("python3 build.py");
}

fn extract(sandbox: &Sandbox) {
    assert_eq!(
        sandbox.sh("rm -rf out; mkdir out; tar --xattrs --warning=no-timestamp -C out -xpf a.tar 2>&1"),
        ""
    );
}

/// A line for each header of a.tar, extensions included: its type, its magic and its name field.
fn headers(sandbox: &Sandbox) -> Vec<(char, &'static str, String)> {
    let (bytes, mut headers, mut at) = (sandbox.read("a.tar"), Vec::new(), 0);
    while bytes[at] != 0 {
        let text = |start: usize, len: usize| {
            String::from_utf8_lossy(&bytes[at + start..][..len]).trim_end_matches(['\0', ' ']).to_string()
        };
        let magic = match &bytes[at + 257..][..8] {
            b"ustar\x0000" => "ustar",
            b"ustar  \0" => "gnu",
            [0, 0, 0, 0, 0, 0, 0, 0] => "v7",
            other => panic!("the magic {other:?}"),
        };
        headers.push((bytes[at + 156].into(), magic, text(0, 100)));
        at += 512 + usize::from_str_radix(&text(124, 12), 8).unwrap().next_multiple_of(512);
    }
    headers
}

/// Prints a Python expression for each member `m` of a.tar.
fn show(sandbox: &Sandbox, expression: &str) -> String {
    sandbox.write("show.py", format!("import tarfile\nfor m in tarfile.open('a.tar'): print({expression})"));
    sandbox.sh("python3 show.py")
}

#[test]
fn every_dialect_is_read_and_edited() {
    for format in ["v7", "ustar", "oldgnu", "gnu", "posix"] {
        let sandbox = Sandbox::new();
        sandbox.sample_tree("src");
        let long = match format {
            "v7" => "short".into(),
            "ustar" => format!("{0}/{0}/{1}", "d".repeat(60), "f".repeat(90)),
            _ => format!("{0}/{0}", "long".repeat(60)),
        };
        sandbox.write(format!("src/{long}"), "far");
        sandbox.sh(&format!("ln src/a.c src/hard; [[ {format} = *[7r] ]] || ln -s {long} src/far; tar -C src -H {format} -cf a.tar ."));
        let mount = sandbox.mount("a.tar", "");
        assert_eq!(
            (sandbox.tree("mnt"), sandbox.attributes("mnt")),
            (sandbox.tree("src"), sandbox.attributes("src")),
            "{format}"
        );
        sandbox.sh(&format!("for d in src mnt; do echo x >> $d/hard; chmod 600 $d/{long}; mv $d/x $d/{}; ln -s {long} $d/new; done", "y".repeat(200)));
        mount.unmount();
        extract(&sandbox);
        assert_eq!(sandbox.tree("out"), sandbox.tree("src"), "{format}");
        assert_eq!(sandbox.sh("tar -tf a.tar | grep -vc '^[.]/' || true; stat -c %h out/hard"), "0\n2\n");
    }
}

#[test]
fn sparse_files_in_every_form() {
    for switches in [
        "-H oldgnu",
        "-H gnu",
        "-H posix --sparse-version=0.0",
        "-H posix --sparse-version=0.1",
        "-H posix --sparse-version=1.0",
    ] {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!("mkdir src; for n in $(seq 30); do echo $n | dd of=src/holes bs=64k seek=$n conv=notrunc; done; truncate -s 3M src/holes; tar -C src -S {switches} -cf a.tar holes"));
        let edit = "cmp src/holes mnt/holes; test $(du -k mnt/holes | cut -f1) -lt 200
            for d in src mnt; do echo new | dd of=$d/holes bs=1 seek=12345 conv=notrunc; mv $d/holes $d/moved; echo end | dd of=$d/fresh bs=1 seek=9999999; done";
        sandbox.edit("a.tar", "", edit);
        extract(&sandbox);
        assert!(
            sandbox.read("a.tar").len() < 200_000 && sandbox.tree("out") == sandbox.tree("src"),
            "{switches}"
        );
        assert_eq!(sandbox.mounted_tree("a.tar", ""), sandbox.tree("src"));
    }
}

#[test]
fn hard_links_special_files_attributes_and_odd_numbers_can_be_added() {
    let sandbox = Sandbox::new();
    let edit = "cd mnt; echo x > f; ln f g; mkfifo pipe; setfattr -n user.a=b -v 0x000a41 f; touch -d @-1234.5 f; chown 3000000:70000 pipe
        python3 -c \"import socket; socket.socket(socket.AF_UNIX).bind('socket')\"; [ $EUID != 0 ] || mknod device c 259 300000";
    sandbox.edit("a.tar", "create", edit);
    let facts = "stat -c '%n %h %.1Y' f g; stat -c '%F %u:%g' pipe; getfattr --only-values -n user.a=b g | od -An -tx1; test ! -e socket";
    let expected = "f 2 -1234.5\ng 2 -1234.5\nfifo 3000000:70000\n 00 0a 41\n";
    let _mount = sandbox.mount("a.tar", "owners");
    assert_eq!(sandbox.sh(&format!("cd mnt; {facts}")), expected);
    if nix::unistd::geteuid().is_root() {
        extract(&sandbox);
        assert_eq!(sandbox.sh(&format!("cd out; {facts}")), expected);
        assert_eq!(sandbox.sh("stat -c %Hr:%Lr out/device mnt/device"), "259:300000\n".repeat(2));
    }
}

#[test]
fn a_hard_link_outlives_the_name_that_held_its_data() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo data > a; ln a b; ln a c; tar -cf a.tar a b c a");
    sandbox.edit("a.tar", "", "touch mnt/new");
    assert_eq!(sandbox.sh("tar -tf a.tar"), "a\nb\nc\na\nnew\n");
    sandbox.edit("a.tar", "", "rm mnt/a; mv mnt/c mnt/d");
    extract(&sandbox);
    assert_eq!(sandbox.sh("cd out; ls; cat b d; stat -c %h d"), "b\nd\nnew\ndata\ndata\n2\n");
}

#[test]
fn the_last_of_one_name_wins_and_the_others_go_only_with_it() {
    let sandbox = Sandbox::new();
    build(&sandbox, "", "add('f', b'first secret'); add('g', b'1'); add('f', b'second'); add('g', b'2')");
    sandbox.edit("a.tar", "", "test $(cat mnt/f) = second; rm mnt/f");
    assert_eq!(sandbox.sh("tar -xOf a.tar; grep -c secret a.tar || true"), "120\n");
}

#[test]
fn a_save_changes_only_what_was_changed() {
    let sandbox = Sandbox::new();
    let members = "for name in 'abc': add(name, name.encode() * 700, uid=5, uname='five', pax_headers={'VENDOR.note': 'of ' + name})";
    build(&sandbox, "format=tarfile.PAX_FORMAT, pax_headers={'comment': 'global', 'uid': '77'}", members);
    sandbox.sh("printf 'behind the end' >> a.tar");
    let before = sandbox.read("a.tar");
    sandbox.edit("a.tar", "", "sed -i s/b/B/ mnt/b; touch mnt/new");
    let (after, member) = (sandbox.read("a.tar"), 5 * 512);
    let last = &before[1024 + 2 * member..][..member];
    assert!(
        after.starts_with(&before[..1024 + member])
            && after.windows(member).any(|bytes| bytes == last)
            && after.ends_with(b"behind the end")
    );
    let show = "python3 -c \"import tarfile; print([(m.name, m.uname, m.pax_headers.get('VENDOR.note')) for m in tarfile.open('a.tar')])\"";
    assert_eq!(
        sandbox.sh(show),
        "[('a', 'five', 'of a'), ('b', 'five', 'of b'), ('c', 'five', 'of c'), ('new', '', None)]\n"
    );
    sandbox.edit(
        "a.tar",
        "owners",
        "test $(stat -c %u mnt/b) = 77 -a $(stat -c %u mnt/new) = $EUID; chown 9 mnt/c",
    );
    assert!(sandbox.sh(show).contains("('c', '', 'of c')"));
}

#[test]
fn quirks_of_old_programs() {
    let sandbox = Sandbox::new();
    let members = "add('label', type=b'V'); add('dir/', type=b'\\0'); add('dir/f', b'data', type=b'7', mtime=-86400, uid=3000000)
header = tarfile.TarInfo('link'); header.type, header.linkname, header.size = b'1', 'dir/f', 4; tar.addfile(header); add('last', b'end')";
    build(&sandbox, "format=tarfile.GNU_FORMAT", members);
    sandbox.sh("truncate -s 3584 a.tar");
    let check = "test \"$(cd mnt; cat link last; stat -c '%Y %u' dir/f; ls | head -3 | xargs)\" = $'dataend-86400 3000000\\ndir last link'";
    sandbox.edit("a.tar", "owners", &format!("{check}; touch mnt/new"));
    assert_eq!(sandbox.read("a.tar").len(), 10_240);
    sandbox.edit("a.tar", "owners", check);
}

#[test]
fn legacy_names_are_decoded_and_kept_and_any_bytes_make_a_name() {
    let sandbox = Sandbox::new();
    build(
        &sandbox,
        "format=tarfile.GNU_FORMAT, encoding='cp866'",
        "add('Текстовый документ.txt', b'1'); add('Привет, мир', b'2')",
    );
    let odd = OsStr::from_bytes(b"odd\xff\xfe");
    let mount = sandbox.mount("a.tar", "");
    sandbox.sh("echo x >> 'mnt/Привет, мир'");
    std::fs::write(mount.path(odd), "3").unwrap();
    let tree = sandbox.tree("mnt");
    mount.unmount();
    assert_eq!(sandbox.mounted_tree("a.tar", ""), tree);
    assert!(
        sandbox
            .sh("tar --quoting-style=literal -tf a.tar | sed -n 1,2p | iconv -f cp866")
            .ends_with("Привет, мир\n")
    );
    assert!(sandbox.mounted_tree("a.tar", "charset=koi8-r").contains_key(std::path::Path::new(odd)));
}

#[test]
fn links_and_dots_lead_nowhere_outside() {
    let sandbox = Sandbox::new();
    let members = "add('way', type=b'2', linkname='..'); add('way/escaped', b'1'); add('../../up', b'2'); add('steal', type=b'1', linkname='/etc/passwd')";
    build(&sandbox, "", members);
    sandbox.edit("a.tar", "", "test ! -s mnt/steal -a ! -L mnt/way -a -L 'mnt/way (1)'; echo x | tee -a mnt/way/escaped mnt/steal >> mnt/up");
    assert_eq!(sandbox.sh("ls"), "a.tar\nbuild.py\nmnt\n");
}

#[test]
fn endless_extension_headers_are_refused() {
    let sandbox = Sandbox::new();
    build(
        &sandbox,
        "format=tarfile.USTAR_FORMAT",
        "header = tarfile.TarInfo('x'); header.type, header.size = b'x', 1 << 32; tar.addfile(header)",
    );
    sandbox
        .try_sh("mkdir mnt; ulimit -v 600000; packfs a.tar mnt")
        .fails(exit::UNREADABLE, "over the limit of 16 MiB");
}

#[test]
fn a_legacy_folder_stays_one_folder_and_links_into_it_stay_whole() {
    let sandbox = Sandbox::new();
    sandbox.sh(r"mkdir src; cd src; d=$(printf '\334ber'); mkdir $d; touch $d/a $d/b; ln -s $d/a link; tar -cf ../a.tar *");
    sandbox.edit("a.tar", "charset=latin1", "cd mnt; mv link moved; mv Über/b Über/é; touch Über/new");
    let listing = sandbox.sh("mkdir out; cd out; tar -xf ../a.tar; cat moved; ls -bd */*");
    assert_eq!(listing, "\\334ber/a\n\\334ber/new\n\\334ber/\\351\n");
}

#[test]
fn changing_the_group_keeps_the_owners_name() {
    let sandbox = Sandbox::new();
    sandbox.sh("touch a; tar -cf a.tar --owner=alice:1001 --group=staff:50 a");
    sandbox.edit("a.tar", "", "chgrp 60 mnt/a");
    assert!(sandbox.sh("tar -tvf a.tar").contains(" alice/60 "));
}

#[test]
fn a_hard_link_to_nothing_is_reported() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo data > a; ln a b; tar -cf a.tar a b; tar --delete -f a.tar a");
    assert!(sandbox.edit("a.tar", "", "test -f mnt/b").contains("show as empty files: b"));
}

#[test]
fn a_link_under_a_name_that_is_stored_several_times_keeps_its_bytes() {
    for (members, edit) in
        [("e=good b>e b=stale b>e", "rm mnt/e"), ("b=good e>b b=stale b>e", "chmod 600 mnt/b")]
    {
        let sandbox = Sandbox::new();
        sandbox.sh(&format!(
            r#"python3 -c "if 1:
            import io, tarfile
            with tarfile.open('a.tar', 'w') as tar:
                for name, how, *rest in '{members}'.split():
                    member, rest = tarfile.TarInfo(name), ''.join(rest)
                    if how == '>': member.type, member.linkname = tarfile.LNKTYPE, rest
                    else: member.size = len(rest)
                    tar.addfile(member, io.BytesIO(rest.encode()))""#
        ));
        sandbox.edit("a.tar", "", edit);
        assert_eq!(sandbox.sh("tar -xf a.tar; cat b"), "good", "{members}");
    }
}
