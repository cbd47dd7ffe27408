//! Random operations on a mount and on a plain folder, which must agree on every result.
//!
//! `PACKFS_SEED` picks other sequences. `PACKFS_SECONDS` makes the threaded test run that long.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::fcntl::{AT_FDCWD, PosixFadviseAdvice, RenameFlags, posix_fadvise, renameat2};

use crate::support::{Sandbox, setting, text};

#[derive(Debug)]
enum Operation {
    Write { path: PathBuf, offset: u64, len: usize },
    Append { path: PathBuf, len: usize },
    Replace { path: PathBuf, len: usize },
    Truncate { path: PathBuf, size: u64 },
    Read(PathBuf),
    Sync(PathBuf),
    Chmod(PathBuf, u32),
    Mkdir(PathBuf),
    Symlink(PathBuf),
    Link(PathBuf, PathBuf),
    Unlink(PathBuf),
    Rmdir(PathBuf),
    Rename(PathBuf, PathBuf, RenameFlags),
}

impl Operation {
    fn random(random: &mut Rng, hard_links: bool) -> Self {
        // So few names make them clash.
        let mut path = || {
            (0..[1, 1, 2, 2, 3][random.usize(..5)])
                .map(|_| ["a", "b", "c"][random.usize(..3)])
                .collect::<PathBuf>()
        };
        let (path, other) = (path(), path());
        let len = [20, 5000, 300_000][random.usize(..3)];
        let (len, offset) = (random.usize(..len), random.u64(..len as u64));
        match random.u8(..20) {
            0..3 => Self::Write { path, offset, len },
            3..5 => Self::Append { path, len },
            5 => Self::Replace { path, len },
            6 => Self::Truncate { path, size: offset },
            7 => Self::Sync(path),
            8 => Self::Chmod(path, 0o700 | random.u32(..0o100)),
            9..12 => Self::Mkdir(path),
            12 => Self::Symlink(path),
            13 if hard_links => Self::Link(path, other),
            13 | 14 => Self::Read(path),
            15 => Self::Unlink(path),
            16 => Self::Rmdir(path),
            _ => Self::Rename(
                path,
                other,
                [
                    RenameFlags::empty(),
                    RenameFlags::empty(),
                    RenameFlags::RENAME_NOREPLACE,
                    RenameFlags::RENAME_EXCHANGE,
                ][random.usize(..4)],
            ),
        }
    }

    /// The checksum of what was read, or the errno.
    fn run(&self, root: &Path) -> Result<u32, i32> {
        let at = |path: &Path| root.join(path);
        let open = |path: &Path| File::options().write(true).create(true).truncate(false).open(at(path));
        let bytes = |len: &usize| text(*len as u64, *len);
        let result = match self {
            Self::Read(path) => {
                return read_uncached(&at(path))
                    .map(|bytes| crc32fast::hash(&bytes))
                    .map_err(|error| error.raw_os_error().unwrap());
            }
            Self::Write { path, offset, len } => {
                open(path).and_then(|file| file.write_all_at(&bytes(len), *offset))
            }
            Self::Append { path, len } => {
                File::options().append(true).open(at(path)).and_then(|mut file| file.write_all(&bytes(len)))
            }
            Self::Replace { path, len } => fs::write(at("new".as_ref()), bytes(len))
                .and_then(|()| fs::rename(at("new".as_ref()), at(path))),
            Self::Truncate { path, size } => open(path).and_then(|file| file.set_len(*size)),
            Self::Sync(path) => File::open(at(path)).and_then(|file| file.sync_all()),
            Self::Chmod(path, mode) => fs::set_permissions(at(path), Permissions::from_mode(*mode)),
            Self::Mkdir(path) => fs::create_dir(at(path)),
            Self::Symlink(path) => symlink("no/where", at(path)),
            Self::Link(from, to) => fs::hard_link(at(from), at(to)),
            Self::Unlink(path) => fs::remove_file(at(path)),
            Self::Rmdir(path) => fs::remove_dir(at(path)),
            Self::Rename(from, to, flags) => {
                renameat2(AT_FDCWD, &at(from), AT_FDCWD, &at(to), *flags).map_err(io::Error::from)
            }
        };
        result.map(|()| 0).map_err(|error| error.raw_os_error().unwrap())
    }
}

/// The kernel's cache would hide what the daemon has wrong.
fn read_uncached(path: &Path) -> io::Result<Vec<u8>> {
    let mut file = File::open(path)?;
    posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
    let mut bytes = Vec::new();
    io::Read::read_to_end(&mut file, &mut bytes).map(|_| bytes)
}

#[track_caller]
fn assert_same(sandbox: &Sandbox, folder: &str, context: &str) {
    assert_same_as(sandbox, folder, "model", context);
}

#[track_caller]
fn assert_same_as(sandbox: &Sandbox, folder: &str, model: &str, context: &str) {
    let describe = |root: &str| {
        let tree = sandbox.tree(root);
        let metadata = |path: &PathBuf| fs::symlink_metadata(sandbox.path(root).join(path)).unwrap();
        let modes: Vec<_> = tree
            .keys()
            .map(metadata)
            .map(|file| (file.mode(), if file.is_dir() { 0 } else { file.nlink() }))
            .collect();
        (tree, modes)
    };
    assert_eq!(describe(folder), describe(model), "{context}");
}

/// Has another program unpack `archive` into `.out`.
fn extract(sandbox: &Sandbox, archive: &str) {
    if archive.contains(".tar") {
        sandbox.sh(&format!("rm -rf .out; mkdir .out; tar -C .out -xpf {archive}"));
    } else {
        sandbox.extracted_by_7zz(archive, "");
    }
}

fn judge(sandbox: &Sandbox, archive: &str, context: &str) {
    extract(sandbox, archive);
    assert_same(sandbox, ".out", context);
}

fn agrees_with_a_plain_folder(archive: &str, options: &str) {
    for seed in (0..2).map(|n| n + 2 * setting("PACKFS_SEED")) {
        let sandbox = Sandbox::new();
        let mut random = Rng::with_seed(seed ^ u64::from(crc32fast::hash(options.as_bytes())));
        sandbox.sh("mkdir model");
        let options = format!("create,cache=1m,{options}");
        let mut mount = sandbox.mount(archive, &options);
        for step in 0..500 {
            let operation = Operation::random(&mut random, archive.contains(".tar"));
            let context = format!("seed {seed}, step {step}: {operation:?}");
            assert_eq!(operation.run(&mount.path("")), operation.run(&sandbox.path("model")), "{context}");
            match random.u8(..100) {
                0..3 => mount.save(),
                3 => {
                    mount.unmount();
                    judge(&sandbox, archive, &context);
                    mount = sandbox.mount(archive, &options);
                }
                4 => {
                    mount.kill();
                    mount = sandbox.mount(archive, &options);
                }
                _ => continue,
            }
            assert_same(&sandbox, "mnt", &context);
        }
        mount.unmount();
        judge(&sandbox, archive, &format!("seed {seed}, at the end"));
    }
}

#[test]
fn solid_7z() {
    agrees_with_a_plain_folder("a.7z", "m0=LZMA2:a=0:mf=hc4");
}

#[test]
fn small_blocks_in_7z() {
    agrees_with_a_plain_folder("a.7z", "mx=1,ms=2f,m0=LZMA");
}

#[test]
fn zip() {
    agrees_with_a_plain_folder("a.zip", "mx=1");
}

#[test]
fn tar() {
    agrees_with_a_plain_folder("a.tar", "rw");
}

#[test]
fn tar_xz() {
    agrees_with_a_plain_folder("a.tar.xz", "mx=1,ms=200k");
}

/// Edits the folder `own` in each of `levels`, of which each is an archive in the one before.
fn every_level_agrees_with_a_plain_folder(levels: [&str; 3]) {
    let seed = setting("PACKFS_SEED");
    let (sandbox, mut random) =
        (Sandbox::new(), Rng::with_seed(seed ^ u64::from(crc32fast::hash(levels[0].as_bytes()))));
    let mut inner = "";
    for name in levels.into_iter().rev() {
        let pack = if name.contains(".tar") { "tar -caf" } else { "7zz a -mx1" };
        sandbox.sh(&format!("mkdir -p own model/{name}; {pack} {name} own {inner}"));
        inner = name;
    }
    let roots =
        ["mnt/own".into(), format!("mnt/{}/own", levels[1]), format!("mnt/{}/{}/own", levels[1], levels[2])];
    let models = levels.map(|name| format!("model/{name}"));
    let judge_each_level = |context: &str| {
        sandbox.sh(&format!("rm -rf judged; mkdir judged; cp {} judged", levels[0]));
        for (depth, (name, model)) in levels.iter().zip(&models).enumerate() {
            extract(&sandbox, &format!("judged/{name}"));
            assert_same_as(&sandbox, ".out/own", model, context);
            if let Some(inner) = levels.get(depth + 1) {
                sandbox.sh(&format!("mv .out/{inner} judged"));
            }
        }
    };
    let options = "nested,cache=1m,mx=1";
    let mut mount = sandbox.mount(levels[0], options);
    for step in 0..700 {
        let depth = [0, 1, 2, 2][random.usize(..4)];
        let operation = Operation::random(&mut random, levels[depth].contains(".tar"));
        let context = format!("seed {seed}, step {step}, depth {depth}: {operation:?}");
        let [root, model] = [&roots[depth], &models[depth]].map(|path| sandbox.path(path));
        assert_eq!(operation.run(&root), operation.run(&model), "{context}");
        match random.u8(..150) {
            0..3 => mount.save(),
            3 => {
                mount.unmount();
                judge_each_level(&context);
                mount = sandbox.mount(levels[0], options);
            }
            4 | 5 => {
                mount.kill();
                mount = sandbox.mount(levels[0], options);
            }
            6 => {
                mount.kill();
                sandbox.mount(levels[0], ["mx=1", "nested=1,mx=1"][step % 2]).unmount();
                judge_each_level(&context);
                mount = sandbox.mount(levels[0], options);
            }
            _ => continue,
        }
        roots.iter().zip(&models).for_each(|(root, model)| assert_same_as(&sandbox, root, model, &context));
    }
    mount.unmount();
    judge_each_level(&format!("seed {seed}, at the end"));
}

#[test]
fn zip_in_zip_in_tar_gz() {
    every_level_agrees_with_a_plain_folder(["a.tar.gz", "b.zip", "c.zip"]);
}

#[test]
fn tar_in_7z_in_zip() {
    every_level_agrees_with_a_plain_folder(["a.zip", "b.7z", "c.tar"]);
}

#[test]
fn eight_threads_edit_and_read_across_saves() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.7z", "create,mx=1,ms=1m,cache=4m");
    let end = Instant::now() + Duration::from_secs(setting("PACKFS_SECONDS"));
    let edit = |thread: u64| {
        let roots = ["mnt", "model"].map(|root| sandbox.path(format!("{root}/{thread}")));
        roots.iter().for_each(|root| fs::create_dir_all(root).unwrap());
        let mut random = Rng::with_seed(thread + 8 * setting("PACKFS_SEED"));
        for step in (0..).take_while(|step| *step < 600 || Instant::now() < end) {
            // Exchanges bury files out of reach, and a tree that grew would hide a leak.
            if step % 2000 == 400 {
                assert_eq!(crate::support::tree(&roots[0]), crate::support::tree(&roots[1]), "step {step}");
                roots
                    .iter()
                    .for_each(|root| fs::remove_dir_all(root).and_then(|()| fs::create_dir(root)).unwrap());
            }
            let operation = Operation::random(&mut random, false);
            assert_eq!(
                operation.run(&roots[0]),
                operation.run(&roots[1]),
                "thread {thread}, step {step}: {operation:?}"
            );
        }
    };
    let at_first = mount.open_files();
    let editing = AtomicBool::new(true);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut reported = Instant::now();
            for saves in (1..).take_while(|_| editing.load(Relaxed)) {
                mount.save();
                if reported.elapsed() > Duration::from_secs(30) {
                    let memory = sandbox.sh(&format!("grep VmRSS /proc/{}/status", mount.pid()));
                    eprintln!("{saves} saves, {} descriptors, {}", mount.descriptors().len(), memory.trim());
                    reported = Instant::now();
                }
            }
        });
        let editors: Vec<_> = (0..8).map(|thread| scope.spawn(move || edit(thread))).collect();
        let results: Vec<_> = editors.into_iter().map(|editor| editor.join()).collect();
        editing.store(false, Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    crate::support::wait_for("descriptors to be closed", || mount.open_files() <= at_first + 2);
    assert_same(&sandbox, "mnt", "at the end");
    mount.unmount();
    judge(&sandbox, "a.7z", "at the end");
}
