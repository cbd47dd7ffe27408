//! RPM packages from rpmbuild.

use crate::support::{Sandbox, errno, exit};

/// A sandbox with the files to package in `src/opt`.
fn with_files() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.sample_tree("src/opt");
    sandbox.sh("cd src/opt; echo precious > note; ln a.c second; ln a.c x/third; ln empty x/empty
        find . -exec touch -h -d 2020-02-02 {} +");
    sandbox.write(
        "a.spec",
        "Name: a\nVersion: 1\nRelease: 1\nSummary: a\nLicense: MIT\nAutoReqProv: no\n%description\n\
         %install\ncp -a %{_topdir}/src/opt %{buildroot}\n%files\n/opt\n%ghost /ghost\n",
    );
    sandbox
}

/// Builds `a.rpm` with this payload, and with file digests of this algorithm.
fn build(sandbox: &Sandbox, payload: &str, algorithm: u8) {
    sandbox.sh(&format!(
        "rpmbuild --quiet -bb a.spec -D \"_topdir $PWD\" -D \"_tmppath $PWD\" -D \"_dbpath $PWD/db\" -D '_rpmfilename ../a.rpm' \
        -D '__os_install_post %nil' -D '_build_id_links none' -D 'debug_package %nil' \
        -D '_binary_payload {payload}' -D '_binary_filedigest_algorithm {algorithm}'"
    ));
}

#[track_caller]
fn assert_shows_files(sandbox: &Sandbox, context: &str) {
    let mount = sandbox.mount("a.rpm", "");
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"), "{context}");
    assert_eq!(sandbox.attributes("mnt/opt"), sandbox.attributes("src/opt"), "{context}");
    assert_eq!(sandbox.sh("cd mnt/opt; stat -c %h a.c empty note"), "3\n2\n1\n", "{context}");
    assert_eq!(errno(std::fs::write(mount.path("new"), "")), libc::EROFS);
    let log = mount.unmount();
    assert!(log.contains("packfs does not write its format") && !log.contains("checksum"), "{log}");
}

/// Where `part` first occurs in `bytes`.
fn find(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).position(|window| window == part).unwrap()
}

/// Replaces each newc header of an uncompressed package with a stripped one, as rpm 6 writes them.
fn strip(sandbox: &Sandbox) -> (Vec<u8>, Vec<u8>) {
    let (package, paths) = (sandbox.read("a.rpm"), sandbox.sh("rpm --dbpath $PWD/db -qlp a.rpm"));
    let (headers, mut rest) = package.split_at(find(&package, b"070701000"));
    let mut payload = Vec::new();
    loop {
        let field =
            |index: usize| usize::from_str_radix(str::from_utf8(&rest[6 + 8 * index..][..8]).unwrap(), 16);
        let (size, namesize) = (field(6).unwrap().next_multiple_of(4), field(11).unwrap());
        let Some(index) = paths.lines().position(|path| path.as_bytes() == &rest[111..109 + namesize]) else {
            return (headers.into(), [&payload, rest].concat());
        };
        let (data, next) = rest[(110 + namesize).next_multiple_of(4)..].split_at(size);
        payload.extend([format!("07070X{index:08x}\0\0").as_bytes(), data].concat());
        rest = next;
    }
}

#[test]
fn every_payload_shows_its_files() {
    let sandbox = with_files();
    for (payload, algorithm) in [
        ("w1.gzdio", 8),
        ("w1.bzdio", 8),
        ("w1.xzdio", 8),
        ("w1.lzdio", 1),
        ("w1.zstdio", 8),
        ("w.ufdio", 10),
    ] {
        build(&sandbox, payload, algorithm);
        assert_shows_files(&sandbox, payload);
    }
}

#[test]
fn a_stripped_payload_takes_its_names_and_links_from_the_header() {
    let sandbox = with_files();
    build(&sandbox, "w.ufdio", 8);
    let (headers, payload) = strip(&sandbox);
    sandbox.write("headers", headers);
    sandbox.write("payload", payload);
    sandbox.sh(
        "mkdir judged; (cat headers; gzip < payload) | rpm2archive - | tar -xz -C judged; diff -r src judged",
    );
    for tool in ["cat", "gzip", "zstd"] {
        sandbox.sh(&format!("(cat headers; {tool} < payload) > a.rpm"));
        assert_shows_files(&sandbox, tool);
    }
    sandbox.sh("sed -i s/second/sekond/ headers; (cat headers; gzip < payload) > a.rpm");
    sandbox.packfs(&["a.rpm", "mnt"]).fails(exit::UNREADABLE, "the package's header fails its checksum");
}

#[test]
fn a_file_that_fails_its_digest_is_eio() {
    let sandbox = with_files();
    for algorithm in [1, 8] {
        build(&sandbox, "w.ufdio", algorithm);
        let mut package = sandbox.read("a.rpm");
        let at = find(&package, b"precious");
        package[at] ^= 1;
        sandbox.write("a.rpm", package);
        let mount = sandbox.mount("a.rpm", "");
        assert_eq!(errno(std::fs::read(mount.path("opt/note"))), libc::EIO);
        sandbox.sh("diff -r -x note src mnt");
        assert!(mount.unmount().contains("opt/note fails its checksum"));
    }
}

#[test]
fn a_cut_package_shows_what_is_whole_or_is_refused() {
    let sandbox = with_files();
    build(&sandbox, "w1.gzdio", 8);
    let package = sandbox.read("a.rpm");
    for len in [50, 100, 3000, find(&package, b"\x1f\x8b\x08\0") + 2] {
        sandbox.write("cut.rpm", &package[..len]);
        sandbox.packfs(&["cut.rpm", "mnt"]).fails(exit::UNREADABLE, "cut short");
    }
    sandbox.write("cut.rpm", &package[..package.len() - 1000]);
    assert!(
        sandbox
            .edit("cut.rpm", "", "cmp {src,mnt}/opt/big.txt; test ! -e mnt/opt/a.c")
            .contains("it is cut short")
    );
}

#[test]
fn a_large_payload_gets_an_index() {
    let sandbox = with_files();
    sandbox.sh("head -c 5m /dev/zero > src/opt/zeros; touch -d 2020-02-02 src/opt/zeros");
    build(&sandbox, "w1.zstdio", 8);
    assert_shows_files(&sandbox, "scanned");
    let mount = sandbox.mount("a.rpm", "");
    assert_eq!(mount.cache()["decoded_bytes"], 0);
    assert_eq!(sandbox.tree("mnt"), sandbox.tree("src"));
}
