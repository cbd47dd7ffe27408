//! Editing a solid 7z or an xz without encoding it again.

mod copying;

use crate::support::{Sandbox, noise, text};

fn solid(sandbox: &Sandbox, switches: &str) -> usize {
    (0..20).for_each(|n| {
        sandbox.write(format!("src/{n:02}"), [text(n % 3, 20_000), text(n + 10, 30_000)].concat())
    });
    sandbox.sh(&format!("rm -f a.7z; echo pw > password; cd src; 7zz a {switches} ../a.7z ."));
    sandbox.read("a.7z").len()
}

#[test]
fn edits_anywhere_are_spliced_in_one_pass() {
    for switches in [
        "",
        "-m0=LZMA",
        "-m0=LZMA:lc=8:lp=2:pb=0",
        "-m0=LZMA2:lc=1:lp=3:d=64k:c=200k -mmt=4",
        "-ppw",
        "-ppw -mhe=on -m0=LZMA",
    ] {
        let sandbox = Sandbox::new();
        let size = solid(&sandbox, switches);
        let order = sandbox.listed("a.7z", "-ppw", "Path");
        let edits = "for d in mnt src; do
            echo appended >> $d/00; sed -i 3d $d/07; truncate -s 45001 $d/12; rm $d/19
            printf middle | dd of=$d/15 bs=1 seek=999 conv=notrunc
        done";
        let log = sandbox.edit("a.7z", "passfile=password", edits);
        assert!(
            log.contains("splice 1 block") && !log.contains("encode 1") && !log.contains("failed"),
            "{switches}: {log}"
        );
        assert_eq!(sandbox.extracted_by_7zz("a.7z", "-ppw"), sandbox.tree("src"), "{switches}");
        assert_eq!(sandbox.listed("a.7z", "-ppw", "Path"), order[..19]);
        assert!(sandbox.read("a.7z").len() < size);
    }
}

#[test]
fn a_block_is_encoded_anew_for_a_reason_that_is_told() {
    let rows = [
        ("", "m0=PPMd", "echo x >> mnt/03", "the options ask for PPMd"),
        ("", "md=64k", "echo x >> mnt/03", "the options ask for LZMA2:d=64k"),
        ("", "mlc=0", "echo x >> mnt/03", "lc=0"),
        ("", "ms=300k", "echo x >> mnt/03", "smaller blocks"),
        ("-mf=BCJ", "", "echo x >> mnt/03", "with no filter"),
        ("-m0=BZip2", "", "echo x >> mnt/03", "only LZMA and LZMA2"),
        ("", "", "rm mnt/0* mnt/1[0-5]", "too little survives"),
        ("", "m0=LZMA2,mx=7,ms=16m", "echo x >> mnt/03", "as the options ask"),
    ];
    for (switches, options, edit, reason) in rows {
        let sandbox = Sandbox::new();
        solid(&sandbox, switches);
        let mount = sandbox.mount("a.7z", options);
        sandbox.sh(&format!("{edit}; {}", edit.replace("mnt", "src")));
        let step = mount.status()["plan"][0].take();
        assert_eq!(step["action"], if reason == "as the options ask" { "splice" } else { "encode" });
        assert!(
            step["reason"].as_str().unwrap().contains(reason) && mount.unmount().contains(reason),
            "{step}"
        );
        assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
    }
}

#[test]
fn deleting_the_first_of_two_identical_files_keeps_the_second_small() {
    let sandbox = Sandbox::new();
    ["a", "c"].iter().for_each(|name| sandbox.write(format!("src/{name}"), text(1, 400_000)));
    sandbox.write("src/b", text(2, 400_000));
    sandbox.sh("cd src; 7zz a ../a.7z .; rm a; 7zz a ../fresh.7z .");
    assert!(sandbox.edit("a.7z", "", "rm mnt/a").contains("splice 1 block"));
    assert_eq!(sandbox.extracted_by_7zz("a.7z", ""), sandbox.tree("src"));
    assert!(sandbox.read("a.7z").len() < sandbox.read("fresh.7z").len() * 103 / 100);
}

#[test]
fn no_byte_of_a_deleted_file_stays() {
    let sandbox = Sandbox::new();
    // Noise is stored as it is, so it can be looked for.
    (0..4).for_each(|n| sandbox.write(format!("src/{n}"), noise(n, 150_000)));
    sandbox.sh("cd src; 7zz a ../a.7z .");
    let secret = noise(1, 150_000);
    let traces = || {
        let archive = sandbox.read("a.7z");
        let windows: std::collections::HashSet<&[u8]> = archive.windows(8).collect();
        secret.chunks_exact(8).filter(|part| windows.contains(part)).count()
    };
    assert!(traces() > 15_000);
    assert!(sandbox.edit("a.7z", "", "rm mnt/1 src/1").contains("splice 1 block"));
    assert_eq!((traces(), sandbox.extracted_by_7zz("a.7z", "")), (0, sandbox.tree("src")));
}
