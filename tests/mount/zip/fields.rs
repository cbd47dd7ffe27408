//! What a save updates, drops and keeps of the fields that it carries over.

use super::raw::{Raw, archive, field, member};
use super::{contains, each, python};
use crate::support::Sandbox;

fn count(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).filter(|window| *window == part).count()
}

fn seconds(present: u8, times: &[i32]) -> Vec<u8> {
    field(
        0x5455,
        &[present].into_iter().chain(times.iter().flat_map(|time| time.to_le_bytes())).collect::<Vec<_>>(),
    )
}

/// Times in seconds, of which 0 is one that is not stored.
fn ntfs(times: [u64; 3]) -> Vec<u8> {
    let ticks =
        times.map(|time| if time == 0 { 0 } else { (time + 11_644_473_600) * 10_000_000 }.to_le_bytes());
    field(0x000a, &[&[0, 0, 0, 0, 1, 0, 24, 0], ticks.as_flattened()].concat())
}

fn asi(mode: u16, uid: u16, gid: u16, target: &str) -> Vec<u8> {
    let shorts = [mode, target.len() as u16, 0, uid, gid].map(u16::to_le_bytes);
    let rest = [shorts.as_flattened(), target.as_bytes()].concat();
    field(0x756e, &[&crc32fast::hash(&rest).to_le_bytes(), &rest[..]].concat())
}

#[test]
fn no_access_time_is_stored_without_mtc() {
    let sandbox = Sandbox::new();
    let saved = |options: &str, accessed: u32| {
        sandbox.write("a.zip", archive(&[Raw { extra: ntfs([5, 0, 0]), ..member("old", "x") }], b""));
        sandbox.edit(
            "a.zip",
            options,
            &format!(
                "cd mnt; touch -d @1700000000 old new; touch -d @9000000000 late; touch -a -d @{accessed} *"
            ),
        );
        sandbox.read("a.zip")
    };
    assert_eq!(saved("", 1000), saved("", 2000));
    assert!(contains(&saved("mtc", 1000), &ntfs([1_700_000_000, 1000, 0])[..28]));
}

#[test]
fn a_new_time_goes_into_every_field_and_leaves_the_other_times() {
    let sandbox = Sandbox::new();
    let old_unix = |kind, modified: u8| field(kind, &[7, 0, 0, 0, modified, 0, 0, 0, 1, 0, 2, 0]);
    let all = |modified: u8| {
        let fields = [seconds(7, &[modified.into(), -7, 8]), ntfs([modified.into(), 7, 8])];
        [fields.concat(), old_unix(0x5855, modified), old_unix(0x000d, modified)].concat()
    };
    let members =
        [Raw { extra: all(1), ..member("a", "x") }, Raw { extra: seconds(2, &[7]), ..member("b", "x") }];
    sandbox.write("a.zip", archive(&members, b""));
    sandbox.edit("a.zip", "", "touch -m -d @200 mnt/a mnt/b");
    let saved = sandbox.read("a.zip");
    assert_eq!((count(&saved, &all(200)), count(&saved, &seconds(3, &[200, 7]))), (2, 2));
    sandbox.edit("a.zip", "", "touch -m -d @9000000000 mnt/a");
    assert_eq!(
        count(&sandbox.read("a.zip"), &[seconds(7, &[-1, -7, 8]), ntfs([9_000_000_000, 7, 8])].concat()),
        2
    );
}

#[test]
fn an_impossible_date_stays_until_the_time_is_changed() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        "with ZipFile('a.zip', 'w') as z:
            z.writestr(ZipInfo('a', (1980, 0, 0, 0, 0, 0)), 'a' * 999)
            z.writestr(ZipInfo('b', (2107, 15, 31, 31, 63, 62)), 'b' * 999)",
    );
    sandbox.edit("a.zip", "recompress,mm=Deflate", "mv mnt/a mnt/c; chmod 700 mnt/b");
    let shown = each(&sandbox, "(i.compress_type, i.date_time, i.extra)");
    assert_eq!(shown, "(8, (1980, 0, 0, 0, 0, 0), b'') (8, (2107, 15, 31, 31, 63, 62), b'')");
}

#[test]
fn every_copy_of_a_mode_an_owner_or_a_target_follows() {
    let sandbox = Sandbox::new();
    let unix = |mode: u16, target, raw| Raw {
        host: 3,
        attributes: u32::from(mode) << 16,
        extra: asi(mode, 5, 6, target),
        ..raw
    };
    let members =
        [unix(0o100_644, "", member("a", "x")), unix(0o120_777, "before", member("link", "before"))];
    sandbox.write("a.zip", archive(&members, b""));
    sandbox.edit("a.zip", "owners", "cd mnt; chmod 700 a; chown 9 a; ln -sfn after link");
    let saved = sandbox.read("a.zip");
    assert_eq!((count(&saved, &asi(0o100_700, 9, 6, "")), count(&saved, b"before")), (2, 0));

    sandbox.sh("echo > f; chmod 644 f; bsdtar --format zip --options zip:experimental -cf a.zip f");
    sandbox.edit("a.zip", "", "chmod 751 mnt/f");
    assert!(sandbox.sh("cat a.zip | bsdtar -tvf -").starts_with("-rwxr-x--x"));
}

#[test]
fn new_members_repeat_their_attributes_locally_if_the_old_ones_do() {
    let sandbox = Sandbox::new();
    sandbox.sh("echo > f; bsdtar --format zip --options zip:experimental -cf a.zip f; zip -q plain.zip f");
    for archive in ["a.zip", "plain.zip"] {
        sandbox.edit(archive, "", "cd mnt; echo > secret; chmod 600 secret; ln -s f link");
    }
    let modes = sandbox.sh("mkdir out; bsdtar -C out -xpf - < <(cat a.zip); stat -c %A out/secret out/link");
    assert_eq!(modes, "-rw-------\nlrwxrwxrwx\n");
    assert!(!contains(&sandbox.read("plain.zip"), b"xl\x09\0"));
}

#[test]
fn a_folder_comes_before_what_is_moved_into_it() {
    let sandbox = Sandbox::new();
    sandbox.sh("mkdir late; touch a b late/c; zip -q a.zip a b late/c late");
    sandbox.edit("a.zip", "", "cd mnt; mkdir -p x/y; mv b x/y; chmod 700 x; touch -d @1000000000 x");
    assert_eq!(each(&sandbox, "i.filename"), "a x/ x/y/ x/y/b late/c late/");
    assert_eq!(sandbox.sh("bsdtar -tf - < <(cat a.zip) | xargs"), "a x/ x/y/ x/y/b late/c late/\n");
    assert_eq!(sandbox.sh("unzip -q -d out a.zip; stat -c '%a %Y' out/x"), "700 1000000000\n");
}

#[test]
fn what_vouches_for_data_goes_when_the_data_changes() {
    let sandbox = Sandbox::new();
    let signed = |name| Raw {
        flags: 6,
        extra: [field(0x4b46, b"MD5"), field(0x0015, b"sig")].concat(),
        ..member(name, "x")
    };
    sandbox.write("a.zip", archive(&[signed("a"), signed("b")], b""));
    sandbox.edit("a.zip", "", "mv mnt/a mnt/c; printf '\\0' >> mnt/b");
    let shown = each(&sandbox, "(b'MD5' in i.extra, b'sig' in i.extra, i.internal_attr, i.flag_bits)");
    assert_eq!(shown, "(True, True, 1, 6) (False, False, 0, 0)");
}

#[test]
fn what_vouches_for_the_whole_archive_goes_with_any_change() {
    let sandbox = Sandbox::new();
    let size = 32u64.to_le_bytes();
    let block = [&[0; 100][..], &size, b"contents", &size, b"APK Sig Block 42"].concat();
    let certified = Raw { extra: field(0x0016, b"certificate"), ..member("a", "x") };
    let mut with_record = archive(&[member("a", "x")], b"");
    let end = with_record.len() - 22;
    with_record[end + 12] += 9;
    with_record.splice(end..end, *b"PK\x05\x05\x03\0sig");
    for signed in [
        archive(&[Raw { gap: block, ..member("a", "x") }], b""),
        archive(&[member("a", "x")], b"TORRENTZIPPED-0123ABCD"),
        archive(&[member("a", "x")], b"signed\x06\0\xff\xff\x0c\0"),
        with_record,
    ] {
        sandbox.write("a.zip", signed);
        sandbox.edit("a.zip", "", "mv mnt/a mnt/b");
        assert_eq!(sandbox.read("a.zip"), archive(&[member("b", "x")], b""));
    }
    sandbox.write("a.zip", archive(&[certified, member("b", "x")], b""));
    sandbox.edit("a.zip", "", "rm mnt/b");
    assert_eq!(each(&sandbox, "i.extra"), "b''");
}

#[test]
fn a_comment_keeps_its_meaning_when_the_name_becomes_utf8() {
    let sandbox = Sandbox::new();
    let unicode =
        field(0x6375, &[&[1], &crc32fast::hash(b"\x80").to_le_bytes()[..], "€".as_bytes()].concat());
    let members = [
        Raw { comment: b"\x80".into(), extra: unicode, ..member("a", "x") },
        Raw { comment: b"f\x81r".into(), ..member("b", "x") },
    ];
    sandbox.write("a.zip", archive(&members, b""));
    sandbox.edit("a.zip", "", "mv mnt/a mnt/ä; mv mnt/b mnt/ö");
    assert_eq!(each(&sandbox, "(i.comment.decode(), i.extra)"), "('€', b'') ('für', b'')");
}

#[test]
fn the_read_only_attribute_of_a_folder_is_no_permission() {
    let sandbox = Sandbox::new();
    sandbox.write("a.zip", archive(&[Raw { attributes: 0x11, ..member("folder/", "") }], b""));
    sandbox.edit("a.zip", "", "test $(stat -c %a mnt/folder) = 755; chmod 750 mnt/folder");
    assert_eq!(each(&sandbox, "(oct(i.external_attr >> 16), i.external_attr & 0xff)"), "('0o40750', 17)");
}

/// For each stored member, its name and the position of its data modulo its `alignment`.
fn misalignments(sandbox: &Sandbox, alignment: &str) -> String {
    let script = format!(
        "import struct
raw = open('a.zip', 'rb').read()
data = lambda at: at + 30 + sum(struct.unpack_from('<2H', raw, at + 26))
print(*['%s:%d' % (i.filename, data(i.header_offset) % ({alignment})) for i in ZipFile('a.zip').infolist() if i.compress_type == 0])"
    );
    python(sandbox, &script)
}

#[test]
fn stored_members_keep_their_alignment() {
    let sandbox = Sandbox::new();
    for (first, alignment, padding) in [
        ("AndroidManifest.xml", "16384 if i.filename.endswith('.so') else 4", "bytes(-at % n)"),
        (
            "classes.dex",
            "4096 if i.filename.endswith('.so') else 4",
            "pack('<3H', 0xd935, 2 + -(at + 6) % n, n) + bytes(-(at + 6) % n)",
        ),
        ("scene.usdc", "64", "pack('<2H', 0x1986, -(at + 4) % n) + bytes(-(at + 4) % n)"),
    ] {
        python(
            &sandbox,
            &format!(
                "from struct import pack
with ZipFile('a.zip', 'w') as z:
    z.writestr('{first}', 'text ' * 99, ZIP_DEFLATED)
    for name in 'gone', 'moved', 'renamed', 'changed', 'moved.so', 'changed.so':
        i = ZipInfo(name); n, at = {alignment}, z.fp.tell() + 30 + len(name)
        i.extra = {padding}; z.writestr(i, name); i.extra = b''"
            ),
        );
        for script in [
            "rm gone; mv renamed other; echo >> changed; echo >> changed.so; printf x > new".into(),
            format!("echo 12 >> {first}; chmod 600 moved"),
        ] {
            sandbox.edit("a.zip", "", &format!("cd mnt; {script}"));
            assert_eq!(
                misalignments(&sandbox, alignment),
                "moved:0 other:0 changed:0 moved.so:0 changed.so:0 new:0"
            );
            assert_eq!(sandbox.extracted_by_7zz("a.zip", ""), sandbox.mounted_tree("a.zip", ""));
            sandbox.sh(
                "unzip -tq a.zip; cat a.zip | bsdtar -xOf - > /dev/null; busybox unzip -p a.zip > /dev/null",
            );
        }
    }
}
