//! UDF images, made by genisoimage and mkudffs, and built here with what neither puts files in.

use std::path::PathBuf;

use super::udf_builder::{self, Builder, Descriptors, Extent, FILE, PARTITION_START, Partition, SYMLINK};
use super::{HUGE, assert_end_is_read_in_place, assert_refused, assert_shows_sample, paths, with_sample};
use crate::support::{Node, Sandbox, Tree, noise};

/// File Characteristics.
const HIDDEN: u8 = 1;
const IS_DIRECTORY: u8 = 2;
const DELETED: u8 = 4;

/// An image with every kind of file and extent, and the tree that it should show.
pub fn sample(block_size: usize, partition: Partition, descriptors: Descriptors) -> (Vec<u8>, Tree) {
    let mut udf = Builder::new(block_size, partition, descriptors);
    let data = noise(1, 19 * block_size + 77);
    let scattered = udf.file(&data.chunks(block_size).map(Extent::Data).collect::<Vec<_>>());
    let (block, hole) = (&data[..block_size], 2 * block_size as u32);
    let sparse = udf.file(&[Extent::Hole(hole, 1), Extent::Data(block), Extent::Hole(hole + 5, 2)]);
    let small = udf.embedded(FILE, &[], b"embedded");
    let name = udf_builder::text("\u{65e5}");
    let components = [&[2, 0, 0, 0, 3, 0, 0, 0, 4, 0, 0, 0, 5, name.len() as u8, 0, 0][..], &name].concat();
    let (link, device) = (udf.embedded(SYMLINK, &[], &components), udf.device(4, 300));
    let names: Vec<String> = (0..30).map(|number| format!("caf\u{e9} {number}")).collect();
    let links = udf.directory(&names.iter().map(|name| (&name[..], small, 0)).collect::<Vec<_>>());
    let root = udf.directory(&[
        ("scattered", scattered, 0),
        ("sparse", sparse, HIDDEN),
        ("gone", small, DELETED),
        ("\u{65e5}\u{1f600}", links, IS_DIRECTORY),
        ("link", link, 0),
        ("device", device, 0),
    ]);
    let zeros = vec![0; hole as usize];
    let mut tree = Tree::from([
        ("scattered".into(), Node::File(data.clone())),
        ("sparse".into(), Node::File([&zeros, block, &zeros, &[0; 5]].concat())),
        ("\u{65e5}\u{1f600}".into(), Node::Folder),
        ("link".into(), Node::Symlink("/.././\u{65e5}".into())),
        ("device".into(), Node::Special),
    ]);
    let link_path = |name| PathBuf::from(format!("\u{65e5}\u{1f600}/{name}"));
    tree.extend(names.iter().map(|name| (link_path(name), Node::File(b"embedded".into()))));
    (udf.finish(root), tree)
}

#[test]
fn every_partition_descriptor_and_block_size_is_read() {
    let sandbox = Sandbox::new();
    for case @ (block_size, partition, descriptors) in [
        (512, Partition::Physical, Descriptors::Short),
        (1024, Partition::Physical, Descriptors::Extended),
        (2048, Partition::Physical, Descriptors::Long),
        (4096, Partition::Physical, Descriptors::Short),
        (2048, Partition::Sparable, Descriptors::Short),
        (2048, Partition::Virtual { has_header: false }, Descriptors::Long),
        (2048, Partition::Virtual { has_header: true }, Descriptors::Long),
        (2048, Partition::Metadata, Descriptors::Long),
        (512, Partition::Metadata, Descriptors::Extended),
    ] {
        let (image, tree) = sample(block_size, partition, descriptors);
        sandbox.write("a.udf", image);
        let mount = sandbox.mount("a.udf", "owners");
        assert_eq!(sandbox.tree("mnt"), tree, "{case:?}");
        assert_eq!(
            sandbox.sh("cd mnt; stat -c '%a %u:%g %h %y' */caf*29; stat -c %t,%T device"),
            "4751 12:34 30 2020-02-02 03:32:02.123456000 +0000\n4,12c\n",
            "{case:?}"
        );
        assert!(mount.unmount().contains("packfs does not write its format"), "{case:?}");
    }
}

#[test]
fn what_is_built_here_is_udf_to_7zip_too() {
    let sandbox = Sandbox::new();
    for partition in [Partition::Physical, Partition::Metadata] {
        let (mut udf, data) = (Builder::new(2048, partition, Descriptors::Long), noise(1, 5000));
        let small = udf.embedded(FILE, &[], b"x");
        // It reads only a metadata partition that no data interrupts, and finds fault with the rest of this one.
        let (file, tolerance) = match partition {
            Partition::Metadata => (udf.embedded(FILE, &[], &data[..1000]), "|| true"),
            _ => (udf.file(&data.chunks(2048).map(Extent::Data).collect::<Vec<_>>()), ""),
        };
        let root = udf.directory(&[("file", file, 0), ("\u{65e5}", small, 0)]);
        sandbox.write("a.udf", udf.finish(root));
        sandbox.sh(&format!("rm -rf out; 7zz x -tudf -oout a.udf {tolerance}"));
        assert_eq!(sandbox.mounted_tree("a.udf", ""), sandbox.tree("out"), "{partition:?}");
    }
}

#[test]
fn every_medium_of_mkudffs_mounts() {
    let sandbox = Sandbox::new();
    for switches in [
        "-b 512 -r 1.02",
        "-b 4096 --ad short --noefe",
        "-m cdrw -r 1.50",
        "-m dvdrw --ad long",
        "-m cdr -r 1.50",
        "-m cdr --closed",
        "-m bdr -r 2.60",
        "-m worm",
    ] {
        sandbox.sh(&format!("rm -f a.udf; mkudffs --new-file --mode 0710 {switches} a.udf 2000"));
        let mount = sandbox.mount("a.udf", "");
        assert_eq!(sandbox.sh("stat -c %a mnt; ls -A mnt"), "710\n", "{switches}");
        assert_eq!(mount.status()["format"], "udf");
        assert!(mount.unmount().contains("packfs does not write its format"), "{switches}");
    }
}

#[test]
fn the_last_session_is_shown() {
    let sandbox = Sandbox::new();
    for (medium, start, blocks) in [("cdr", 320, 2000), ("dvd", 2016, 4000)] {
        sandbox.sh(&format!(
            "rm -f a.udf; mkudffs --new-file -m {medium} --mode 0710 a.udf 2000
            mkudffs -m {medium} --mode 0750 --startblock {start} a.udf {blocks}"
        ));
        sandbox.edit("a.udf", "", "test $(stat -c %a mnt) = 750");
    }
}

#[test]
fn udf_is_preferred_unless_the_other_tree_has_more() {
    let sandbox = Sandbox::new();
    sandbox.sh(
        "mkdir -p src/sources; cd src; echo 1 > README.TXT; echo 2 > setup.exe; echo 3 > sources/Install.wim",
    );
    // Its UDF tree has what its Joliet tree would have.
    for (switches, expected) in [
        ("", "README.TXT setup.exe sources sources/Install.wim"),
        ("-hide setup.exe -hide sources -hide-joliet README.TXT", "setup.exe sources sources/Install.wim"),
        ("-R -hide setup.exe -hide-joliet README.TXT", "setup.exe sources sources/Install.wim"),
        ("-R -hide-joliet setup.exe", "README.TXT setup.exe sources sources/Install.wim"),
        ("-hide-joliet setup.exe -hide-joliet sources", "README.TXT SETUP.EXE SOURCES SOURCES/INSTALL.WIM"),
    ] {
        sandbox.sh(&format!("genisoimage -udf {switches} -o a.iso src"));
        // Hiding makes it write that tree too, which gets an unknown type here.
        let mut image = sandbox.read("a.iso");
        if image[17 * 2048] == 2 {
            image[17 * 2048] = 9;
        }
        sandbox.write("a.iso", image);
        assert_eq!(paths(&sandbox, "a.iso"), expected, "{switches}");
    }
    sandbox.sh("genisoimage -udf -o a.iso src; dd if=/dev/zero of=a.iso bs=2k seek=257 count=1 conv=notrunc");
    assert!(sandbox.edit("a.iso", "", "grep 2 mnt/SETUP.EXE").contains("its UDF tree cannot be read"));
}

#[test]
fn links_and_modes_are_not_lost_to_a_udf_tree_that_lacks_them() {
    let sandbox = with_sample();
    sandbox.sh("genisoimage -udf -R -D -o a.iso src");
    assert_shows_sample(&sandbox, "a.iso", "with Rock Ridge");
    sandbox.sh("find src -type l,p -delete; genisoimage -udf -D -o a.iso src");
    assert_eq!(sandbox.mounted_tree("a.iso", ""), sandbox.tree("src"));
}

#[test]
fn the_end_of_a_huge_file_is_read_in_place() {
    let (sandbox, mut udf) = (Sandbox::new(), Builder::new(2048, Partition::Physical, Descriptors::Short));
    let (first_block, step) = (100, 1 << 29);
    let extent =
        |offset: u64| Extent::At((HUGE - offset).min(step) as u32, first_block + (offset / 2048) as u32);
    let file = udf.file(&(0..HUGE).step_by(step as usize).map(extent).collect::<Vec<_>>());
    let root = udf.directory(&[("huge", file, 0)]);
    sandbox.write("a.udf", udf.finish(root));
    assert_end_is_read_in_place(
        &sandbox,
        "a.udf",
        "huge",
        u64::from(PARTITION_START + first_block) * 2048 + HUGE,
    );
}

#[test]
fn the_reserve_sequence_and_the_metadata_mirror_stand_in() {
    let (sandbox, (mut image, tree)) = (Sandbox::new(), sample(2048, Partition::Metadata, Descriptors::Long));
    let metadata_file = image.len() - 3 * 2048;
    for at in [98 * 2048, metadata_file] {
        image[at + 100] ^= 1;
    }
    sandbox.write("a.udf", image);
    assert_eq!(sandbox.mounted_tree("a.udf", ""), tree);
}

#[test]
fn loops_and_trees_that_blow_up_are_refused() {
    let sandbox = Sandbox::new();
    let mut udf = Builder::new(2048, Partition::Physical, Descriptors::Short);
    let root = udf.directory(&[("again", udf.next_header(), IS_DIRECTORY)]);
    sandbox.write("a.udf", udf.finish(root));
    assert_refused(&sandbox, "a.udf", "again is a loop of directories");

    let mut udf = Builder::new(2048, Partition::Physical, Descriptors::Short);
    let mut root = udf.directory(&[]);
    for _ in 0..40 {
        root = udf.directory(&[("a", root, IS_DIRECTORY), ("b", root, IS_DIRECTORY)]);
    }
    sandbox.write("a.udf", udf.finish(root));
    assert_refused(&sandbox, "a.udf", "is a second name of another directory");
}

#[test]
fn names_stay_within_their_directory() {
    let (sandbox, mut udf) = (Sandbox::new(), Builder::new(2048, Partition::Physical, Descriptors::Short));
    let file = udf.embedded(FILE, &[], b"x");
    let inner = udf.directory(&[("..", file, 0), ("../up", file, 0)]);
    let root = udf.directory(&[("d", inner, IS_DIRECTORY)]);
    sandbox.write("a.udf", udf.finish(root));
    assert_eq!(paths(&sandbox, "a.udf"), "d d/.._up d/_..");
}
