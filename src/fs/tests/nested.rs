//! What becomes of an inner archive when its member is renamed, linked, overwritten, removed or saved.

use std::sync::Arc;

use crate::base::error::Result;
use crate::fs::{Filesystem, Ino, ROOT, Replace};
use crate::harness::{TestArchive, create, enter, find, state};

/// A tar of `b.zip`, `c.zip` and `s.gz`, which each hold the text "old".
fn sample() -> TestArchive {
    let mut site = TestArchive::new("a.tar");
    site.sh(
        "printf old > f; zip -q b.zip f; cp b.zip c.zip; gzip < f > s.gz; tar -cf a.tar b.zip c.zip s.gz",
    );
    site.depth = 1;
    site
}

/// The level that `path` lies in, and its number there.
fn file(fs: &Arc<Filesystem>, path: &str) -> (Arc<Filesystem>, Ino) {
    let (mut levels, path) = enter(fs, path).unwrap();
    let level = levels.pop().unwrap();
    let ino = find(&level, path).unwrap();
    (level, ino)
}

fn read((fs, ino): &(Arc<Filesystem>, Ino)) -> Vec<u8> {
    fs.finish_read(fs.begin_read(*ino, 0, 1 << 20).unwrap()).unwrap()
}

fn write((fs, ino): &(Arc<Filesystem>, Ino), bytes: &[u8]) -> Result<(), i32> {
    fs.write(*ino, 0, bytes).map_err(|error| error.errno())
}

#[test]
fn an_unedited_level_closes_with_its_last_holder_and_an_edited_one_stays() {
    let site = sample();
    let (fs, _) = site.open_writable();
    write(&file(&fs, "b.zip/f"), b"new").unwrap();
    assert_eq!(read(&file(&fs, "c.zip/f")), b"old");
    let is_open = |name| fs.inner(find(&fs, name).unwrap()).is_some();
    assert!(is_open("b.zip") && !is_open("c.zip"));
    assert_eq!(fs.changed_archives(), [(b"b.zip".into(), 1)]);
}

#[test]
fn a_save_lets_go_of_the_old_archive_and_open_levels_go_on() {
    let site = sample();
    let (fs, mut saver) = site.open_writable();
    let (edited, untouched) = (file(&fs, "b.zip/f"), file(&fs, "c.zip/f"));
    let old = Arc::downgrade(&fs.archive());
    write(&edited, &[b'x'; 9000]).unwrap();
    saver.save(&fs).unwrap();
    assert_eq!((old.strong_count(), site.journals().join("1.data").metadata().unwrap().len()), (0, 0));
    assert_eq!((read(&edited), read(&untouched)), (vec![b'x'; 9000], b"old".into()));
    assert!(fs.changed_archives().is_empty());
}

#[test]
fn a_members_bytes_and_the_edits_inside_it_exclude_each_other() {
    let site = sample();
    let (fs, mut saver) = site.open_writable();
    let inner = file(&fs, "b.zip/f");
    fs.link(find(&fs, "b.zip").unwrap(), ROOT, b"link").unwrap();
    write(&inner, b"new").unwrap();
    assert_eq!(write(&file(&fs, "link"), b"PK"), Err(libc::EBUSY));
    saver.save(&fs).unwrap();
    site.sh("tar -xf a.tar; cmp b.zip link; test $(unzip -p link f) = new");
    write(&file(&fs, "link"), b"XX").unwrap();
    assert_eq!((write(&inner, b"lost"), read(&inner)), (Err(libc::ESTALE), b"new".into()));
}

#[test]
fn an_open_file_outlives_its_member_and_the_saves_after_that() {
    let site = sample();
    let (fs, mut saver) = site.open_writable();
    let (inner, unlinked) = (file(&fs, "b.zip/f"), file(&fs, "c.zip/f"));
    write(&inner, &[b'x'; 9000]).unwrap();
    fs.remove(ROOT, b"b.zip", false).unwrap();
    unlinked.0.lookup(ROOT, b"f").unwrap();
    unlinked.0.remove(ROOT, b"f", false).unwrap();
    saver.save(&fs).unwrap();
    write(&inner, b"x").unwrap();
    fs.space();
    assert!(fs.unsaved().is_none());
    assert_eq!((read(&inner), read(&unlinked)), (vec![b'x'; 9000], b"old".into()));
}

#[test]
fn a_single_file_keeps_its_name_through_a_rename_of_its_member_and_a_crash() {
    let site = sample();
    let (fs, saver) = site.open_writable();
    let inner = file(&fs, "s.gz/s");
    fs.rename((ROOT, b"s.gz"), (ROOT, b"t.gz"), Replace::Never).unwrap();
    write(&inner, b"new").unwrap();
    drop((fs, saver, inner));
    assert_eq!(read(&file(&site.open_writable().0, "t.gz/s")), b"new");
}

#[test]
fn replay_does_not_open_a_member_whose_bytes_have_been_reclaimed() {
    let site = sample();
    site.sh("head -c 50000 /dev/urandom > f; zip -q new.zip f");
    let (fs, saver) = site.open_writable();
    create(&fs, "new.zip", libc::S_IFREG | 0o644).unwrap();
    write(&file(&fs, "new.zip"), &std::fs::read(site.directory().join("new.zip")).unwrap()).unwrap();
    write(&file(&fs, "new.zip/f"), b"new").unwrap();
    fs.rename((ROOT, b"c.zip"), (ROOT, b"new.zip"), Replace::IfThere).unwrap();
    fs.space();
    assert_eq!(std::fs::read(site.journals().join("1.data")).unwrap()[..4096], [0; 4096]);
    let expected = state(&fs);
    drop((fs, saver));
    assert_eq!(state(&site.open_writable().0), expected);
}

#[test]
fn damage_that_only_the_outer_checksum_shows_gets_no_new_one() {
    let site = TestArchive::new("a.zip");
    site.sh("seq 200000 > big; echo old > f; zip -q0 b.zip big f; zip -q0 a.zip b.zip
        printf X | dd of=a.zip bs=1 seek=600000 conv=notrunc");
    let (fs, mut saver) = site.open_writable();
    write(&file(&fs, "b.zip/f"), b"new").unwrap();
    let error = saver.save(&fs).err().unwrap().to_string();
    assert!(error.ends_with("a.zip: b.zip: data fails its checksum"), "{error}");
}
