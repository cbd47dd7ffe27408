//! A save changes what the user changed, and nothing else.

use super::raw::{Raw, archive, field, member};
use super::{contains, each, listed, python, with_sources};
use crate::support::Sandbox;

fn decorated(name: &str) -> Raw {
    Raw {
        attributes: 0x22,
        // An unknown field, and then bytes that form none.
        extra: [field(0x1234, name.as_bytes()), vec![7, 7]].concat(),
        comment: format!("about {name}").into(),
        ..member(name, "data")
    }
}

#[test]
fn untouched_records_stay_byte_for_byte() {
    let sandbox = Sandbox::new();
    let kept = [decorated("z"), Raw { gap: b"between".into(), ..decorated("/../a") }, decorated("m")];
    sandbox.write("a.zip", archive(&[&[decorated("gone")], &kept[..]].concat(), b"comment"));
    sandbox.edit("a.zip", "", "rm mnt/gone");
    assert_eq!(sandbox.read("a.zip"), archive(&kept, b"comment"));
}

#[test]
fn a_rename_changes_only_the_name() {
    let sandbox = Sandbox::new();
    sandbox.write("a.zip", archive(&[decorated("a"), decorated("b")], b""));
    sandbox.edit("a.zip", "mm=BZip2", "mv mnt/a mnt/longer");
    let renamed = Raw { name: b"longer".into(), ..decorated("a") };
    assert_eq!(sandbox.read("a.zip"), archive(&[renamed, decorated("b")], b""));
}

#[test]
fn a_replaced_member_keeps_its_place_method_and_fields() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        "with ZipFile('a.zip', 'w') as z:
            for name, method in ('a', ZIP_STORED), ('b', ZIP_BZIP2), ('c', ZIP_DEFLATED), ('d', ZIP_DEFLATED):
                i = ZipInfo(name); i.comment = b'note'; i.extra = b'\\x34\\x12\\1\\0!'
                z.writestr(i, 'old ' * 500, method)",
    );
    sandbox.edit("a.zip", "", "cd mnt; sed -i s/old/new/ a b; rm c; echo tiny > c");
    let shown = each(&sandbox, "(i.filename, i.compress_type, i.comment, i.extra[4:5])");
    assert_eq!(
        shown,
        [("a", 0), ("b", 12), ("c", 8), ("d", 8)]
            .map(|(name, method)| format!("('{name}', {method}, b'note', b'!')"))
            .join(" ")
    );
    sandbox.sh("unzip -p a.zip b | grep ^new");
}

#[test]
fn what_precedes_the_directory_stays_there() {
    let sandbox = Sandbox::new();
    let block = b"an unknown block, longer than any data descriptor";
    sandbox.write("a.zip", archive(&[Raw { gap: block.into(), ..member("a", "x") }], b""));
    sandbox.edit("a.zip", "", "echo > mnt/new");
    assert!(contains(&sandbox.read("a.zip"), &[&block[..], b"PK\x01\x02"].concat()));
}

#[test]
fn members_keep_their_order_in_the_file_and_in_the_directory() {
    let sandbox = Sandbox::new();
    python(
        &sandbox,
        "with ZipFile('a.zip', 'w') as z:
            for name in 'abc': z.writestr(name, name)
            z.filelist.reverse()",
    );
    sandbox.edit("a.zip", "", "echo more >> mnt/b");
    assert_eq!(each(&sandbox, "i.filename"), "c b a");
    assert_eq!(each(&sandbox, "i.header_offset == 0"), "False False True");
}

#[test]
fn modes_owners_times_and_links_are_stored_as_unzip_expects() {
    let sandbox = with_sources();
    sandbox.sh("zip -j a.zip src/text; 7zz a a.zip ./src/noise");
    let script = "cd mnt; mkdir -m 710 folder; echo > new; ln -s text link
        chown 70000:12 text new; chmod 751 text noise new; touch -d @1234567891 text noise new";
    sandbox.edit("a.zip", "", script);
    let shown = sandbox
        .sh("unzip -qd out a.zip; cd out; stat -c '%a %Y' text noise new; stat -c %a folder; readlink link");
    assert_eq!(shown, format!("{}710\ntext\n", "751 1234567891\n".repeat(3)));
    assert!(listed(&sandbox, "noise", "Modified").starts_with("2009-02-13 23:31:31"));
    assert_eq!(
        python(&sandbox, "print(ZipFile('a.zip').getinfo('new').date_time)"),
        "(2009, 2, 13, 23, 31, 32)"
    );
    assert!(contains(&sandbox.read("a.zip"), &field(0x7875, b"\x01\x04\x70\x11\x01\0\x04\x0c\0\0\0")));
    sandbox.edit("a.zip", "owners", "test $(stat -c %u:%g mnt/text mnt/new | uniq) = 70000:12");
}

#[test]
fn times_outside_the_range_of_dos_read_back() {
    let sandbox = Sandbox::new();
    let times = "-3000000000 -5 0 3000000000 9000000000";
    sandbox.edit("a.zip", "create", &format!("for t in {times}; do touch -d @$t mnt/t$t; done"));
    sandbox.edit("a.zip", "", &format!("for t in {times}; do test $(stat -c %Y mnt/t$t) = $t; done"));
    sandbox.sh("unzip -tq a.zip");
}

#[test]
fn an_epub_starts_with_its_bare_mimetype() {
    let sandbox = Sandbox::new();
    let is_valid =
        || assert!(sandbox.read("a.zip")[26..].starts_with(b"\x08\0\0\0mimetypeapplication/epub+zip"));
    let write = "printf application/epub+zip > mnt/mimetype";
    sandbox.edit(
        "a.zip",
        "create,mm=Deflate",
        &format!("mkdir mnt/META-INF; echo > mnt/META-INF/container.xml; {write}"),
    );
    is_valid();
    for (options, script) in [
        ("mx=9,mtc", write),
        ("", "sed -i s/x/y/ mnt/mimetype"),
        ("", "touch -d @1000 mnt/mimetype; chown 1:1 mnt/mimetype"),
        ("recompress,mm=Deflate", "true"),
    ] {
        sandbox.edit("a.zip", options, script);
        is_valid();
    }
    sandbox.sh("unzip -tq a.zip");
}

#[test]
fn a_jar_has_its_manifest_first_and_no_new_data_descriptors() {
    let sandbox = with_sources();
    sandbox.sh("cd src; zip - text folder/small | cat > ../a.zip");
    sandbox.edit("a.zip", "mx=0", "mkdir mnt/META-INF; echo > mnt/META-INF/MANIFEST.MF; echo >> mnt/text");
    let shown = each(&sandbox, "f'{i.filename}:{i.flag_bits & 8}'");
    assert_eq!(shown, "META-INF/:0 META-INF/MANIFEST.MF:0 text:0 folder/small:8");
    assert_eq!(
        sandbox.sh("bsdtar -tf - < <(cat a.zip) | xargs"),
        "META-INF/ META-INF/MANIFEST.MF text folder/small\n"
    );
}

#[test]
fn an_emptied_archive_is_still_one() {
    let sandbox = Sandbox::new();
    sandbox.write("a.zip", archive(&[member("a", "x")], b"comment"));
    sandbox.edit("a.zip", "", "rm mnt/a");
    assert_eq!(sandbox.read("a.zip"), archive(&[], b"comment"));
    sandbox.edit("a.zip", "", "echo > mnt/b");
    assert_eq!(each(&sandbox, "i.filename"), "b");
}
