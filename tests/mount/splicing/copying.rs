//! What no edit reaches is copied, and decoded only where it has to be proved.

use crate::support::{Sandbox, exit, noise, text};

/// Twenty files of 100 KB in a 7z that resets its dictionary every 256 KiB.
fn chunked(sandbox: &Sandbox, switches: &str) {
    (0..20).for_each(|n| sandbox.write(format!("src/{n:02}"), text(n, 100_000)));
    sandbox.sh(&format!(
        "echo pw > password; cd src; 7zz a -mx1 -mmt=4 -m0=LZMA2:d=64k:c=256k {switches} ../a.7z ."
    ));
}

/// Runs `edits` on `$d`, which is first the mount and then `src`.
fn in_both(edits: &str) -> String {
    format!("for d in mnt src; do {edits}; done")
}

/// What a save has cost, in decoded bytes.
#[derive(Debug)]
struct Cost {
    recoded: u64,
    /// In how many stretches.
    places: u64,
    /// By the cache, from the old archive and the new one.
    decoded: u64,
}

/// Edits and saves `archive`, which must take nothing but splices and copies.
#[track_caller]
fn cost_of(sandbox: &Sandbox, archive: &str, options: &str, edits: &str) -> Cost {
    let mount = sandbox.mount(archive, options);
    sandbox.sh(&in_both(edits));
    let decoded = || mount.cache()["decoded_bytes"].as_u64().unwrap();
    let before = decoded();
    mount.save();
    let mut cost = Cost { recoded: 0, places: 0, decoded: decoded() - before };
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"));
    let log = mount.unmount();
    assert!(!log.contains("failed") && !log.contains(" encode "), "{log}");
    for line in log.split("a splice recodes ").skip(1) {
        let numbers: Vec<u64> = line.split(' ').take(4).filter_map(|word| word.parse().ok()).collect();
        cost.recoded += numbers[0];
        cost.places += numbers[1];
    }
    cost
}

/// Checks that GNU tar, a mount from the index and a mount with a scan all see `src` in `a.tar.xz`.
#[track_caller]
fn assert_tar_is_right(sandbox: &Sandbox) {
    sandbox.sh("rm -rf out; mkdir out; tar -C out -xf a.tar.xz");
    assert_eq!(sandbox.tree("out"), sandbox.tree("src"));
    let [carried, scanned] = ["ro", "ro,noindex"].map(|options| {
        let mount = sandbox.mount("a.tar.xz", options);
        let is_scanned = mount.cache()["decoded_bytes"].as_u64().unwrap() > 4_000_000;
        assert_eq!(is_scanned, options != "ro");
        assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"), "{options}");
        let attributes = sandbox.attributes("mnt");
        mount.unmount();
        attributes
    });
    assert_eq!(carried, scanned);
}

#[test]
fn only_the_chunks_that_edits_reach_are_recoded() {
    for (switches, options) in [("", "mmt=4"), ("", "mmt=1"), ("-ppw", "mmt=4,passfile=password")] {
        let sandbox = Sandbox::new();
        chunked(&sandbox, switches);
        // Opening a small file reads it, so that is not counted. The chunks up to the last changed file are proved.
        let cost = cost_of(&sandbox, "a.7z", options, "echo x >> $d/00; echo new > $d/09; rm $d/19");
        assert!(cost.places == 3 && cost.recoded < 800_000, "{switches}: {cost:?}");
        assert!(cost.decoded <= 5 << 18, "{switches}: {cost:?}");
        // Nothing is proved for a removal, or for an edit of the first chunk.
        let cost = cost_of(&sandbox, "a.7z", options, "echo x >> $d/00; rm $d/17");
        assert!(cost.places == 2 && cost.decoded == 0, "{switches}: {cost:?}");
        assert_eq!(sandbox.extracted_by_7zz("a.7z", "-ppw"), sandbox.tree("src"));
    }
}

#[test]
fn a_large_file_is_read_only_for_its_first_patch() {
    let sandbox = Sandbox::new();
    sandbox.write("src/f", text(1, 7_000_000));
    sandbox.sh("cd src; 7zz a -mx1 -mmt=4 -m0=LZMA2:d=64k:c=256k ../a.7z f");
    let cost = cost_of(&sandbox, "a.7z", "rw", "printf patch | dd of=$d/f bs=1 seek=10 conv=notrunc");
    assert!(cost.recoded < 600_000 && (7_000_000..7_600_000).contains(&cost.decoded), "{cost:?}");
    for edit in
        ["printf patch | dd of=$d/f bs=1 seek=2000000 conv=notrunc", "echo x >> $d/f", "truncate -s -9 $d/f"]
    {
        let cost = cost_of(&sandbox, "a.7z", "rw", edit);
        assert!(cost.recoded < 600_000 && cost.decoded < 600_000, "{edit}: {cost:?}");
        assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
    }
}

#[test]
fn a_long_stream_gets_resets_from_its_first_splice_or_its_encoder() {
    let sandbox = Sandbox::new();
    // Seven bits of noise a byte make many packed bytes of few.
    (0..12).for_each(|n| {
        sandbox
            .write(format!("src/{n:02}"), noise(n, 600_000).iter().map(|byte| byte & 127).collect::<Vec<_>>())
    });
    sandbox.sh("cd src; 7zz a -mx1 -mmt=1 -mf=off -m0=LZMA2:d=64k:lc=0 ../a.7z .");
    let size = sandbox.read("a.7z").len();
    assert!(cost_of(&sandbox, "a.7z", "rw", "echo x >> $d/11").recoded > 7_000_000);
    assert!(sandbox.read("a.7z").len() < size + size / 2000);
    sandbox.edit("b.7z", "create,mx=1,mmt=1,m0=LZMA2:d=64k:lc=0", "cp src/0[0-5] mnt");

    for (archive, file) in [("a.7z", "00"), ("a.7z", "06"), ("b.7z", "00")] {
        sandbox.sh(&format!("rm -r src; 7zz x -osrc {archive}"));
        let cost = cost_of(&sandbox, archive, "rw", &format!("echo line >> $d/{file}"));
        assert!(cost.recoded < 3_000_000, "{archive}, {file}: {cost:?}");
        sandbox.sh(&format!("rm -rf out; mkdir out; bsdtar -C out -xf {archive}; diff -r out src"));
        assert_eq!(sandbox.extracted_by_7zz(archive, ""), sandbox.tree("src"));
    }
}

#[test]
fn the_check_of_an_xz_block_spans_copied_and_new_bytes() {
    let data = noise(1, 5_000_000).iter().map(|byte| byte & 127).collect::<Vec<_>>();
    for (check, name) in [("crc64", "a.tar.xz"), ("sha256", "a.tar.xz"), ("crc32", "a.xz")] {
        let sandbox = Sandbox::new();
        sandbox.write("src/a", &data);
        let content = if name == "a.xz" { "cat src/a" } else { "echo 0 > src/0; tar -C src -c 0 a" };
        sandbox.sh(&format!("({content}) | xz -T1 -C {check} --lzma2=preset=0,dict=64k,lc=0 > {name}"));
        // The first round leaves resets.
        for round in 0..2 {
            let patch = format!("printf patch | dd of=$d/a bs=1 seek=10{round} conv=notrunc");
            let cost = cost_of(&sandbox, name, "rw", if name == "a.xz" { &patch } else { "seq 200 >> $d/0" });
            assert!(round == 0 || cost.recoded < 3_600_000, "{name}, {check}: {cost:?}");
            assert!(name != "a.xz" || cost.decoded < 1_000_000, "{check}: {cost:?}");
            let listed = check.replace("sha", "sha-");
            sandbox.sh(&format!("xz -t {name}; xz -l {name} | grep -i {listed}"));
        }
        if name == "a.xz" {
            sandbox.sh("xz -dc a.xz | cmp - src/a");
        } else {
            assert_tar_is_right(&sandbox);
        }
    }
}

#[test]
fn a_tar_is_listed_from_its_old_index_and_the_new_headers() {
    for format in ["gnu", "pax"] {
        let sandbox = Sandbox::new();
        (0..60).for_each(|n| sandbox.write(format!("src/d{}/{n:02}", n / 20), text(n, 100_000)));
        sandbox.sh(&format!(
            "cd src; ln -s d0/00 link; ln d2/40 d2/hard; : > d2/empty; truncate -s 1m d2/sparse; echo x >> d2/sparse
            tar --format={format} --sort=name -Sc * | xz -0 -T1 --block-size=300k > ../a.tar.xz"
        ));
        sandbox.mounted_tree("a.tar.xz", "");
        let long = "n".repeat(150);
        for edit in
            ["seq 500 >> $d/d0/01", "rm $d/d1/22; chmod 600 $d/d2/41", &format!("mv $d/d0/07 $d/d0/{long}")]
        {
            let cost = cost_of(&sandbox, "a.tar.xz", "rw", edit);
            assert!(cost.recoded < 1_300_000 && cost.decoded < 2_000_000, "{format}, {edit}: {cost:?}");
            assert_tar_is_right(&sandbox);
        }
        // Blocks that are encoded, and two saves in one mount.
        let mount = sandbox.mount("a.tar.xz", "");
        for edit in ["seq 200000 > $d/new; rm $d/d0/1[0-8]", "seq 99999 > $d/d1/30; ln $d/d2/59 $d/d0/early"]
        {
            sandbox.sh(&in_both(edit));
            mount.save();
        }
        assert_eq!(mount.unmount().matches("the scan is carried over").count(), 2);
        assert_tar_is_right(&sandbox);
    }
}

#[test]
fn damage_that_is_copied_stays_damage_and_spreads_no_further() {
    let sandbox = Sandbox::new();
    // Noise is stored, so only its CRC shows a wrong byte in it.
    sandbox.write("src/0", noise(1, 1_000_000));
    (1..9).for_each(|n| sandbox.write(format!("src/{n}"), text(n, 100_000)));
    sandbox.sh("cd src; 7zz a -mx1 -mmt=4 -m0=LZMA2:d=64k:c=256k ../a.7z .");
    let mut archive = sandbox.read("a.7z");
    archive[10_000] ^= 1;
    sandbox.write("a.7z", archive);

    // A removal writes nothing that could lie behind the damage.
    let log = sandbox.edit("a.7z", "", &in_both("rm $d/5"));
    assert!(log.contains("a splice recodes"), "{log}");
    let ran = sandbox.try_sh("rm -rf out; 7zz x -oout a.7z");
    assert_eq!(ran.stderr.matches("CRC Failed").count(), 1, "{}", ran.stderr);
    assert_eq!(sandbox.try_sh("diff -rq out src | wc -l; cmp -l out/0 src/0 | wc -l").stdout, "1\n");

    for edit in [
        "echo x >> mnt/7",
        "printf patch | dd of=mnt/0 bs=1 seek=700000 conv=notrunc",
        "truncate -s 900000 mnt/0",
    ] {
        let _mount = sandbox.mount("a.7z", "");
        sandbox.sh(edit);
        sandbox.packfs(&["--save", "mnt"]).fails(exit::UNSAVED, "remove or replace what cannot be read: 0");
        sandbox.sh("packfs -u --discard mnt");
    }
    // Once the mount knows of the damage, it puts no new data behind it.
    let mount = sandbox.mount("a.7z", "");
    sandbox.sh("echo x >> mnt/7; ! cat mnt/0 > /dev/null");
    assert!(sandbox.packfs(&["--save", "mnt"]).stderr.contains("remove or replace what cannot be read: 0"));
    sandbox.sh("rm mnt/0 src/0; echo x >> src/7");
    mount.unmount();
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
}

#[test]
fn a_large_header_is_spliced_too() {
    for switches in ["", "-ppw -mhe=on"] {
        let sandbox = Sandbox::new();
        let long = "directory/".repeat(20);
        (0..3000).for_each(|n| sandbox.write(format!("src/{long}{}/{n}", n / 100), n.to_string()));
        sandbox.sh(&format!("echo pw > password; cd src; 7zz a {switches} ../a.7z ."));
        let size = sandbox.read("a.7z").len();
        let edits = format!("(cd $d/{long}; echo x >> 3/300; rm -r 7; mv 20/2000 20/other)");
        let log = sandbox.edit("a.7z", "passfile=password", &in_both(&edits));
        assert!(log.contains("the header is spliced") && sandbox.read("a.7z").len() < size, "{log}");
        assert_eq!(sandbox.extracted_by_7zz("a.7z", "-ppw"), sandbox.tree("src"));
    }
}

#[test]
fn fifty_rounds_end_near_the_size_of_a_fresh_archive() {
    let sandbox = Sandbox::new();
    (0..20).for_each(|n| {
        sandbox.write(format!("src/{n:02}"), [text(n % 3, 20_000), text(n + 10, 30_000)].concat())
    });
    let pack = |name: &str| sandbox.sh(&format!("cd src; 7zz a -mmt=4 -m0=LZMA2:d=64k:c=256k ../{name} ."));
    pack("a.7z");
    let (mount, mut rng) = (sandbox.mount("a.7z", ""), fastrand::Rng::with_seed(1));
    for round in 0..50 {
        let edit = ["echo line >>", "sed -i s/e/E/", "sed -i 5,20d"][round % 3];
        sandbox.sh(&in_both(&format!("{edit} $d/{:02}", rng.u8(..20))));
        mount.save();
    }
    assert_eq!(mount.unmount().matches("a splice recodes").count(), 50);
    pack("fresh.7z");
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
    let [edited, fresh] = ["a.7z", "fresh.7z"].map(|name| sandbox.read(name).len());
    assert!(edited * 100 < fresh * 102, "{edited} against {fresh}");
}
