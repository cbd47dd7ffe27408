//! Images with flipped bits or cut ends mount or are refused, and what has a checksum is never wrong.

use std::fs;

use fastrand::Rng;

use super::udf::sample;
use super::udf_builder::{Descriptors, Partition};
use crate::support::{Node, Sandbox, Tree, exit, setting, text};

const ROUNDS: usize = 16;

/// Flips a bit at one of `places`, or cuts the image there, and mounts it, again and again.
///
/// If `is_checked`, checksums cover those places. Otherwise only a cut must leave the bytes of `tree` as they are.
fn damage(sandbox: &Sandbox, whole: &[u8], places: &[usize], tree: &Tree, is_checked: bool) {
    let (mut random, mut noticed) = (Rng::with_seed(setting("PACKFS_SEED")), 0);
    for round in 0..ROUNDS {
        let (at, is_cut, mut image) = (places[random.usize(..places.len())], round % 4 == 0, whole.to_vec());
        if is_cut {
            image.truncate(at);
        } else {
            image[at] ^= 1 << random.u8(..8);
        }
        sandbox.write("image", image);
        let ran = sandbox.try_sh("mkdir -p mnt; ulimit -v 4000000; packfs image mnt");
        let context = format!("round {round}, at {at}: {ran:?}");
        assert!(
            [0, exit::UNREADABLE].contains(&ran.code) && !ran.stderr.contains("internal error"),
            "{context}"
        );
        for (path, node) in tree {
            let Node::File(expected) = node else { continue };
            let path = sandbox.path("mnt").join(path);
            // A damaged size may be gigabytes.
            let is_vouched_for = is_checked || is_cut;
            if !is_vouched_for
                && fs::metadata(&path).is_ok_and(|file| !file.is_file() || file.len() > 1 << 20)
            {
                continue;
            }
            match fs::read(path) {
                Ok(bytes) => assert!(!is_vouched_for || bytes == *expected, "{context}"),
                Err(_) => noticed += 1,
            }
        }
        if ran.code == 0 {
            sandbox.sh("packfs -u mnt");
        }
    }
    assert!(noticed > 0);
}

/// The offsets of the bytes that are not zero.
fn used_places(image: &[u8]) -> Vec<usize> {
    (0..image.len()).filter(|at| image[*at] != 0).collect()
}

#[test]
fn iso_9660_and_squashfs_with_no_checksums_never_crash_or_hang() {
    let sandbox = Sandbox::new();
    sandbox.write("src/d/a", "a".repeat(70_000));
    sandbox.write(format!("src/{}", "n".repeat(200)), "b");
    sandbox.sh("ln -s d/a src/link; ln src/d/a src/hard");
    for make in [
        "xorriso -outdev made -padding 0 -map src / -set_filter_r --zisofs /",
        "genisoimage -J -no-pad -o made src",
        "mksquashfs src made -comp lzo -b 4k -noI -noId -noX",
        "mksquashfs src made -comp lz4",
    ] {
        sandbox.sh(&format!("rm -f made; {make}"));
        let image = sandbox.read("made");
        let places: Vec<usize> =
            used_places(&image).into_iter().filter(|at| !b"a ".contains(&image[*at])).collect();
        damage(&sandbox, &image, &places, &sandbox.tree("src"), false);
    }
}

#[test]
fn udf_descriptors_never_lead_to_wrong_bytes() {
    let sandbox = Sandbox::new();
    for partition in [Partition::Sparable, Partition::Metadata, Partition::Virtual { has_header: true }] {
        let (image, tree) = sample(2048, partition, Descriptors::Long);
        // A descriptor has version 3 in its tag. The data of files, and of the allocation table, has no CRC.
        let is_descriptor = |at: &usize| image[at / 2048 * 2048..][2..4] == [3, 0];
        let places: Vec<usize> = used_places(&image).into_iter().filter(is_descriptor).collect();
        damage(&sandbox, &image, &places, &tree, true);
    }
}

#[test]
fn squashfs_blocks_with_checksums_never_give_wrong_bytes() {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", text(1, 30_000));
    sandbox.write("src/b", text(2, 3000));
    for compressor in ["gzip", "xz"] {
        sandbox.sh(&format!("mksquashfs src made -noappend -b 8k -comp {compressor}"));
        let image = sandbox.read("made");
        let inode_table = u64::from_le_bytes(*image[64..].first_chunk().unwrap()) as usize;
        damage(&sandbox, &image, &(96..inode_table).collect::<Vec<_>>(), &sandbox.tree("src"), true);
    }
}
