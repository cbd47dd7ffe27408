//! Sets of volumes, under either naming.

use std::fs;

use rars::ArchiveVersion::{Rar29, Rar50};
use rars::Builder;

use super::{builder, sample, stored, tree_of};
use crate::support::{Sandbox, errno, exit, noise};

/// Writes the volumes under the names that `name` gives to their indices, and returns those.
fn write_set(sandbox: &Sandbox, builder: Builder, name: impl Fn(usize) -> String) -> Vec<String> {
    let volumes = builder.volume_size(Some(4000)).build_volumes(None).unwrap();
    assert!(volumes.len() > 2);
    let write = |(index, bytes)| {
        sandbox.write(name(index), bytes);
        name(index)
    };
    volumes.into_iter().enumerate().map(write).collect()
}

fn new_name(index: usize) -> String {
    format!("a2.part{:02}.rar", index + 1)
}

#[test]
fn any_volume_opens_the_set() {
    let (sandbox, files, one) = (Sandbox::new(), sample(), vec![("noise", noise(1, 10_000))]);
    sandbox.write("password", "pw");
    let hidden = builder(Rar50, &files).solid(true).password(Some("pw".into())).header_encryption(true);
    let old_name = |index: usize| index.checked_sub(1).map_or("OLD2.RAR".into(), |n| format!("old2.r{n:02}"));
    for (names, files, options) in [
        (write_set(&sandbox, hidden, new_name), &files, "passfile=password"),
        (write_set(&sandbox, builder(Rar50, &files), |index| format!("b{}of9.rar", index + 1)), &files, ""),
        (write_set(&sandbox, stored(builder(Rar29, &one)), old_name), &one, ""),
    ] {
        for name in [&names[0], &names[1], &names[names.len() - 1]] {
            let mount = sandbox.mount(name, options);
            assert_eq!(sandbox.tree("mnt"), tree_of(files), "{name}");
            assert!(!mount.unmount().contains("missing"));
        }
    }
}

#[test]
fn the_first_volume_may_be_a_self_extractor() {
    let (sandbox, files) = (Sandbox::new(), sample());
    write_set(&sandbox, builder(Rar50, &files), new_name);
    sandbox.sh("cat /bin/true a2.part01.rar > a2.part01.exe; rm a2.part01.rar");
    for name in ["a2.part01.exe", "a2.part02.rar"] {
        assert_eq!(sandbox.mounted_tree(name, ""), tree_of(&files));
    }
}

#[test]
fn a_missing_volume_is_named() {
    let (sandbox, files) = (Sandbox::new(), sample());
    let names = write_set(&sandbox, builder(Rar50, &files), new_name);
    let last = names.last().unwrap();
    fs::remove_file(sandbox.path(last)).unwrap();
    let mount = sandbox.mount(&names[0], "");
    assert!(sandbox.read("mnt/a.txt") == files[0].1);
    assert_eq!(errno(fs::read(mount.path("z.txt"))), libc::EIO);
    assert!(mount.unmount().contains(&format!("the volume {last} is missing")));
    for (gone, named) in [(1, 0), (0, 2)] {
        fs::remove_file(sandbox.path(&names[gone])).unwrap();
        let message = format!("the volume {} is missing", names[gone]);
        sandbox.packfs(&[&names[named], "mnt"]).fails(exit::UNREADABLE, &message);
    }
}

#[test]
fn archives_that_are_only_named_like_volumes_open_alone() {
    let sandbox = Sandbox::new();
    sandbox.write("password", "pw");
    let sets = [vec![("one", vec![1])], vec![("two", vec![2])]];
    for names in [["a.part1.rar", "a.part2.rar"], ["a.001", "a.002"]] {
        for (name, files) in names.iter().zip(&sets) {
            let hidden = builder(Rar50, files).password(Some("pw".into())).header_encryption(true);
            sandbox.write(name, hidden.to_bytes().unwrap());
        }
        for (name, files) in names.iter().zip(&sets) {
            assert_eq!(sandbox.mounted_tree(name, "passfile=password"), tree_of(files), "{name}");
        }
    }
}

#[test]
fn one_archive_that_was_cut_up_is_joined() {
    let (sandbox, files) = (Sandbox::new(), sample());
    super::write(&sandbox, builder(Rar50, &files));
    sandbox.sh("split -b 5000 -a3 --numeric-suffixes=1 a.rar b.rar.");
    sandbox.sh("split -b 5000 a.rar backup_; split -n 2 -d a.rar half-");
    for name in ["b.rar.002", "backup_aa", "backup_ac", "half-01"] {
        assert_eq!(sandbox.mounted_tree(name, ""), tree_of(&files), "{name}");
    }
}
