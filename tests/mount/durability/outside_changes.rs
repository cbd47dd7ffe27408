//! What other programs do to an archive is judged by its bytes, under a mount and after a crash.

use std::fs;

use super::log_version;
use crate::support::{Sandbox, errno, exit, noise, skip};

/// Makes `src/a`, `src/b` and `src/c`. In an archive of them, only `b` reaches beyond the first and last MiB.
fn three_files(size_of_b: usize) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/a", "first\n");
    sandbox.write("src/b", noise(1, size_of_b));
    sandbox.write("src/c", "last\n");
    sandbox.write("theirs", "theirs\n");
    sandbox
}

const LARGE: usize = 3 << 20;
const EDIT: &str = "echo ours | tee -a src/b >> mnt/b";
/// Each archive, with the command that makes it in `src`.
const ARCHIVES: [(&str, &str); 4] = [
    ("a.tar", "tar -cf ../a.tar a b c"),
    ("a.tar.gz", "tar -c a b c | gzip -1 > ../a.tar.gz"),
    ("a.zip", "zip -q0 ../a.zip a b c"),
    ("a.7z", "7zz a -mx0 ../a.7z a b c"),
];

fn overwrite_middle(archive: &str) -> String {
    format!("printf XXXX | dd of={archive} bs=1 seek=1500000 conv=notrunc")
}

#[track_caller]
fn assert_holds_src(sandbox: &Sandbox, archive: &str) {
    sandbox.sh(&format!("rm -rf out; mkdir out; bsdtar -xf {archive} -C out; diff -r out src"));
}

fn crash_after_edit(sandbox: &Sandbox, archive: &str) {
    let mount = sandbox.mount(archive, "");
    sandbox.sh(EDIT);
    mount.kill();
}

/// Whether packfs is told which changes are writes. Without that, `touch -m` looks like one.
fn has_fanotify() -> bool {
    // SAFETY: the calls take no pointer, and the descriptor is nobody else's.
    let has_it = unsafe {
        let descriptor = libc::fanotify_init(libc::FAN_CLOEXEC, libc::O_RDONLY as u32);
        descriptor >= 0 && libc::close(descriptor) == 0
    };
    if !has_it {
        skip("only root can use fanotify");
    }
    has_it
}

#[test]
fn an_edited_archive_that_keeps_its_bytes_is_saved_in_place() {
    for (archive, make) in ARCHIVES {
        let sandbox = three_files(LARGE);
        sandbox.sh(&format!("cd src; {make}"));
        let mount = sandbox.mount(archive, "");
        for change in ["touch -m $a", "touch -d yesterday $a; chmod 600 $a", "cp $a copy; cat copy > $a"] {
            sandbox.sh(&format!("{EDIT}; a={archive}; {change}; diff -r mnt src"));
            mount.save();
            assert_holds_src(&sandbox, archive);
        }
        mount.unmount();
    }
}

#[test]
fn a_tar_that_is_not_summed_at_mount_is_judged_by_its_bytes_once_edited() {
    let sandbox = three_files(10);
    sandbox.sh("truncate -s 66M src/b; tar -cf a.tar -C src a b c");
    let mount = sandbox.mount("a.tar", "");
    // The write puts back the zero that is there.
    sandbox.sh("echo ours | tee -a src/a >> mnt/a; touch -m a.tar; cmp mnt/c src/c
        head -c 1 /dev/zero | dd of=a.tar bs=1M seek=30 conv=notrunc");
    mount.save();
    assert_holds_src(&sandbox, "a.tar");

    sandbox.sh(&format!("echo again >> mnt/a; {}", overwrite_middle("a.tar")));
    assert_eq!(errno(fs::read(mount.path("b"))), libc::EIO);
    sandbox.packfs(&["--save", "mnt"]).fails(exit::CONFLICT, "overwritten");
}

#[test]
fn a_write_to_the_middle_of_an_edited_archive_is_never_saved() {
    for (archive, make) in ARCHIVES {
        let sandbox = three_files(LARGE);
        sandbox.sh(&format!("cd src; {make}"));
        let _mount = sandbox.mount(archive, "");
        sandbox.sh(&format!("echo ours >> mnt/a; {}; cp {archive} written", overwrite_middle(archive)));
        sandbox.packfs(&["--save", "mnt"]).fails(exit::CONFLICT, "overwritten");
        sandbox.sh(&format!("cmp {archive} written; ! ls a.conflict-*"));
    }
}

/// Mounts read-only what `mount` names, runs `change` on its files, and returns whether `b` can then be read.
fn survives(sandbox: &Sandbox, mount: &str, change: &str) -> bool {
    sandbox.sh(&format!("mkdir -p mnt; packfs {mount} mnt -o ro; {change}"));
    let read = fs::read(sandbox.path("mnt/b"));
    sandbox.sh("packfs -u mnt");
    assert!(read.as_ref().map_or(true, |bytes| *bytes == sandbox.read("src/b")), "{mount}: {change}");
    read.is_ok()
}

#[test]
fn volumes_and_merged_archives_that_keep_their_bytes_stay_readable() {
    for (size, (archive, make)) in
        [(9000, ARCHIVES[0]), (LARGE, ARCHIVES[1]), (LARGE, ARCHIVES[2]), (LARGE, ARCHIVES[3])]
    {
        let sandbox = three_files(size);
        sandbox.sh(&format!("(cd src; {make}); split -n 3 -a3 --numeric-suffixes=1 {archive} {archive}.; zip -q other.zip theirs"));
        for (mount, file) in [
            (format!("{archive}.001"), format!("{archive}.002")),
            (format!("other.zip {archive}"), archive.into()),
        ] {
            assert!(
                survives(&sandbox, &mount, &format!("touch -m {file}; cp {file} copy; cat copy > {file}")),
                "{mount}"
            );
            let overwrite = format!("printf XXXX | dd of={file} bs=1 seek={} conv=notrunc", size / 6);
            // The scan of a stream leaves the old bytes in the cache, which goes on serving them.
            assert_eq!(survives(&sandbox, &mount, &overwrite), archive == "a.tar.gz", "{mount}");
        }
    }
}

#[test]
fn a_large_tar_that_is_only_read_tells_a_new_time_from_a_write() {
    let sandbox = three_files(4 * LARGE);
    sandbox.sh("tar -cf a.tar -C src a b c; split -n 3 -a3 --numeric-suffixes=1 a.tar a.tar.; zip -q other.zip theirs");
    let touch = if has_fanotify() { "touch -m" } else { "touch" };
    for (mount, file) in [("a.tar", "a.tar"), ("a.tar.001", "a.tar.002"), ("other.zip a.tar", "a.tar")] {
        assert!(
            survives(&sandbox, mount, &format!("{touch} {file}; cat mnt/a; chmod 600 {file}")),
            "{mount}"
        );
        let overwrite = format!("cp {file} copy; {}; {touch} {file}", overwrite_middle(file));
        assert!(!survives(&sandbox, mount, &overwrite), "{mount}");
        sandbox.sh(&format!("mv copy {file}"));
    }
}

#[test]
fn a_journal_fits_its_archive_whatever_the_time_of_that() {
    for (archive, make) in ARCHIVES {
        let sandbox = three_files(LARGE);
        sandbox.sh(&format!("cd src; {make}"));
        crash_after_edit(&sandbox, archive);
        // A 7z and a zip need no checksum from the journal.
        assert_eq!(log_version(&sandbox), if archive.contains("tar") { 4 } else { 1 });
        sandbox.sh(&format!("cp {archive} copy; touch -d yesterday copy; mv copy {archive}"));
        assert!(sandbox.edit(archive, "ro", "true").contains("1 unsaved edit waiting"));
        sandbox.edit(archive, "", "true");
        assert_holds_src(&sandbox, archive);
    }
}

#[test]
fn a_journal_does_not_fit_a_tar_with_another_middle() {
    for afterwards in ["true", "touch -r old a.tar", "tar -rf a.tar theirs"] {
        let sandbox = three_files(LARGE);
        sandbox.sh("tar -cf a.tar -C src a b c; cp -p a.tar old");
        crash_after_edit(&sandbox, "a.tar");
        sandbox.sh(&format!("{}; {afterwards}", overwrite_middle("a.tar")));
        let log = sandbox.edit("a.tar", "", "test $(stat -c %s mnt/b) -lt $(stat -c %s src/b)");
        assert!(log.contains("kept but not applied") && !log.contains("touch -d"), "{log}");
        sandbox.sh("cp old a.tar");
        sandbox.edit("a.tar", "", "cmp mnt/b src/b");
    }
}

#[test]
fn an_append_after_a_crash_gives_a_conflict_copy() {
    let python =
        r#"python3 -c 'import zipfile; z = zipfile.ZipFile("a.zip", "a"); z.write("theirs"); z.close()'"#;
    let zip64 = r#"python3 -c 'import zipfile; zipfile.ZIP_FILECOUNT_LIMIT = 1; zipfile.main("-c ../a.zip a b c".split())'"#;
    let appends = [
        ("a.tar", "tar -cf ../a.tar a b c", "tar -rf a.tar theirs"),
        ("a.tar", "bsdtar -cf ../a.tar a b c", "tar -rf a.tar src theirs; bsdtar -rf a.tar theirs"),
        ("a.tar.gz", "tar -c a b c | gzip -1 > ../a.tar.gz", "tar -cz theirs | cat >> a.tar.gz"),
        ("a.7z", "7zz a -mx0 ../a.7z a b c", "cat theirs >> a.7z"),
        ("a.zip", "echo comment | zip -qz0 ../a.zip a b c", "zip -qg a.zip theirs; zip -qgr a.zip src"),
        ("a.zip", zip64, "zip -qg a.zip theirs"),
        ("a.zip", "7zz a -mx0 ../a.zip a b c", "zip -qg a.zip theirs"),
        ("a.zip", "bsdtar -acf ../a.zip a b c", "zip -qg a.zip theirs"),
        ("a.zip", "zip -q0 ../a.zip a b c", python),
    ];
    for size in [2000, LARGE] {
        for (archive, make, append) in appends {
            let sandbox = three_files(size);
            sandbox.sh(&format!("cd src; {make}"));
            crash_after_edit(&sandbox, archive);
            sandbox.sh(&format!("{append}; cp {archive} appended"));
            let log = sandbox.mount(archive, "").log();
            assert!(log.contains("another program has appended"), "{make}; {append}: {log}");

            // The mount that has just been killed leaves the journal as good as it was.
            let mut mount = sandbox.mount(archive, "");
            sandbox.sh(EDIT);
            sandbox.packfs(&["-u", "mnt"]).fails(exit::CONFLICT, "a.conflict-");
            assert_eq!(mount.wait(), Some(exit::CONFLICT));
            assert_holds_src(&sandbox, "a.conflict-*");
            assert_eq!(sandbox.sh(&format!("cmp {archive} appended; find .state -mindepth 2")), "");
        }
    }
}

#[test]
fn a_read_only_mount_reads_the_ends_of_an_archive_once_and_not_its_middle() {
    let sandbox = three_files(4 * LARGE);
    for (_, make) in ARCHIVES {
        sandbox.sh(&format!("cd src; {make}"));
    }
    sandbox.sh(
        "xorriso -as mkisofs -quiet -R -o a.iso src; mksquashfs src a.sqfs -quiet -comp lz4 -processors 1",
    );
    // The first mount of a stream has to scan it.
    sandbox.mount("a.tar.gz", "ro").unmount();
    let read_only = ARCHIVES.map(|(archive, _)| (archive, "ro"));
    for (archive, options) in read_only.into_iter().chain([("a.iso", "ro"), ("a.iso", ""), ("a.sqfs", "")]) {
        let mount = sandbox.mount(archive, options);
        let read = sandbox.sh(&format!("awk '$1 == \"rchar:\" {{ print $2 }}' /proc/{}/io", mount.pid()));
        mount.unmount();
        assert!(read.trim().parse::<u64>().unwrap() < 3 << 20, "{archive}: {read}");
    }
}
