//! The public test archives in `../shared/corpus`, or in `PACKFS_CORPUS`, against their manifest.
//!
//! The folder beside it whose name ends in `-more` holds the formats that are only read.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::support::{Node, Sandbox, Tree, skip};

struct Case {
    manifest: Value,
    sandbox: Sandbox,
    archive: String,
    options: String,
}

fn corpus() -> PathBuf {
    let usual = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/corpus");
    std::env::var_os("PACKFS_CORPUS").map_or_else(usual, PathBuf::from)
}

fn other_corpus() -> PathBuf {
    let mut more = corpus().components().as_path().as_os_str().to_owned();
    more.push("-more");
    more.into()
}

/// Runs `check` on a copy of each archive, and reports all that fail.
fn for_each_archive(corpus: &Path, check: impl Fn(&Case) + Sync) {
    let Ok(manifest) = std::fs::read_to_string(corpus.join("manifest.jsonl")) else {
        return skip("there is no corpus");
    };
    let fails = |line: &str| {
        let (manifest, sandbox): (Value, _) = (serde_json::from_str(line).unwrap(), Sandbox::new());
        let path = corpus.join(manifest["archive"].as_str().unwrap());
        copy_with_volumes(&path, &sandbox);
        sandbox.write("password", manifest["password"].as_str().unwrap_or("none"));
        let options = if manifest["password"].is_null() { "" } else { "passfile=password" }.into();
        let case =
            Case { archive: path.file_name().unwrap().to_str().unwrap().into(), manifest, sandbox, options };
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| check(&case)))
            .err()
            .map(|_| case.archive.clone())
    };
    assert_eq!(manifest.lines().filter_map(fails).collect::<Vec<_>>(), [""; 0]);
}

/// Copies an archive and its other volumes, whose names differ from its own only behind the first dot.
///
/// The cabinets of a set may have any names, so all that lie beside it are copied.
fn copy_with_volumes(archive: &Path, sandbox: &Sandbox) {
    let is_cabinet = |path: &Path| path.extension().is_some_and(|suffix| suffix.eq_ignore_ascii_case("cab"));
    for entry in std::fs::read_dir(archive.parent().unwrap()).unwrap() {
        let path = entry.unwrap().path();
        if path.file_prefix() == archive.file_prefix() || (is_cabinet(&path) && is_cabinet(archive)) {
            sandbox.write(path.file_name().unwrap(), std::fs::read(&path).unwrap());
        }
    }
}

fn hex(bytes: &[u8]) -> String {
    Sha256::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The hashes of the regular files, whatever bytes their names are.
fn contents(tree: &Tree) -> Vec<String> {
    sorted(
        tree.values().filter_map(|node| if let Node::File(bytes) = node { Some(hex(bytes)) } else { None }),
    )
}

/// A file's hash, or a link's target behind an arrow.
fn describe(node: &Node) -> Option<String> {
    match node {
        Node::File(bytes) => Some(hex(bytes)),
        Node::Symlink(target) => Some(format!("-> {}", target.display())),
        _ => None,
    }
}

fn hashes(tree: &Tree) -> BTreeMap<String, String> {
    tree.iter().filter_map(|(path, node)| Some((path.to_string_lossy().into(), describe(node)?))).collect()
}

/// `path` below `directory`, with no `.` or `..` left.
fn resolved(mut directory: PathBuf, path: &str) -> PathBuf {
    for name in path.split('/').filter(|name| !matches!(*name, "" | ".")) {
        if name == ".." {
            directory.pop();
        } else {
            directory.push(name);
        }
    }
    directory
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort();
    items
}

#[test]
fn every_archive_reads_as_its_manifest_says() {
    for_each_archive(&corpus(), Case::assert_reads_right);
}

#[test]
fn every_archive_of_the_other_formats_reads_as_its_manifest_says() {
    for_each_archive(&other_corpus(), Case::assert_reads_right);
}

impl Case {
    fn assert_reads_right(&self) {
        let Self { manifest, sandbox, archive, options } = self;
        let text = |value: &Value| value.as_str().unwrap().to_string();
        let list = |field: &str| manifest[field].as_array().into_iter().flatten();
        let files = list("files").map(|file| (text(&file["path"]), text(&file["sha256"])));
        let expected = sorted(files.chain(
            list("symlinks").map(|link| (text(&link["path"]), format!("-> {}", text(&link["target"])))),
        ));
        let shown = hashes(&sandbox.mounted_tree(archive, options));
        if manifest["check"] == "paths" {
            assert_eq!(sorted(shown), expected);
        } else {
            assert_eq!(sorted(shown.into_values()), sorted(expected.into_iter().map(|(_, hash)| hash)));
        }
        if let Some(encoding) = manifest["encoding"].as_str() {
            let shown = hashes(&sandbox.mounted_tree(archive, &format!("charset={encoding}")));
            assert_eq!(sorted(shown.into_keys()), sorted(list("names").map(text)));
        }
    }

    fn has(&self, feature: &str) -> bool {
        self.manifest["features"]
            .as_array()
            .unwrap()
            .iter()
            .any(|has| has.as_str().unwrap().split('.').next() == Some(feature))
    }

    /// The contents that another program extracts. Its names differ where they are legacy or clash,
    /// and it makes no folders, as a file may have the name of one.
    fn judged(&self) -> Vec<String> {
        let Self { sandbox, archive, .. } = self;
        let extract = if self.has("tar") {
            format!(
                "tar -C .out -xf - < <(case $(head -c2 '{archive}' | od -An -tx1) in ' 1f 8b') gzip -dcq;; ' 42 5a') bzip2 -dc;; ' fd 37') xz -dc;; ' 28 b5'|' 5'?' 2a') zstd -dcq;; *) cat;; esac < '{archive}')"
            )
        } else {
            // Unless told the type, it finds no zip behind other data in a file named `.zip`.
            let kind = if self.has("zip") { "-tzip" } else { "" };
            format!("7zz e {kind} -xtd -snl -snld20 -aou -p\"$(cat password)\" -o.out '{archive}'")
        };
        sandbox.sh(&format!("rm -rf .out; mkdir .out; {extract}; chmod -R u+rwX .out"));
        contents(&sandbox.tree(".out"))
    }
}

#[test]
fn every_writable_archive_takes_edits_and_keeps_the_rest() {
    for_each_archive(&corpus(), |case @ Case { sandbox, archive, options, .. }| {
        let mount = sandbox.mount(archive, options);
        if mount.status()["read_only"] == true {
            let is_behind_unknown_data = case.has("prefix-data") && !case.has("pk00-prefix");
            assert!(case.has("multi-volume") || is_behind_unknown_data, "{}", mount.log());
            return drop(mount.unmount());
        }
        let tree = sandbox.tree("mnt");
        let mut files =
            tree.iter().filter(|(_, node)| matches!(node, Node::File(_))).map(|(path, _)| mount.path(path));
        if let Some(path) = files.next() {
            let mode = std::fs::metadata(&path).unwrap().permissions().mode();
            std::fs::set_permissions(&path, PermissionsExt::from_mode(mode | 0o200)).unwrap();
            std::fs::write(&path, [std::fs::read(&path).unwrap(), b"changed".to_vec()].concat()).unwrap();
        }
        if ["7z", "zip", "tar"].iter().any(|format| case.has(format)) {
            files.next().into_iter().for_each(|path| std::fs::rename(path, mount.path("renamed")).unwrap());
            files.next().into_iter().for_each(|path| std::fs::remove_file(path).unwrap());
            sandbox.write("mnt/added/new.txt", "added");
        }
        let edited = sandbox.tree("mnt");
        mount.unmount();
        assert_eq!(sandbox.mounted_tree(archive, options), edited);
        assert_eq!(case.judged(), contents(&edited));
        for name in
            ["renamed", "added/new.txt"].map(Path::new).into_iter().filter(|name| edited.contains_key(*name))
        {
            let extracted = if case.has("tar") { name } else { Path::new(name.file_name().unwrap()) };
            assert_eq!(sandbox.tree(".out")[extracted], edited[name]);
        }
    });
}

#[test]
fn every_readable_archive_converts_to_7z_zip_and_tar_xz() {
    for corpus in [corpus(), other_corpus()] {
        for_each_archive(&corpus, Case::assert_converts);
    }
}

impl Case {
    /// The hashes of the manifest's files and the targets of its links, as [`hashes`] gives them.
    fn manifest_contents(&self) -> Vec<String> {
        let list = |field: &str| self.manifest[field].as_array().into_iter().flatten();
        let files = list("files").map(|file| file["sha256"].as_str().unwrap().to_string());
        sorted(files.chain(list("symlinks").map(|link| format!("-> {}", link["target"].as_str().unwrap()))))
    }

    /// Exports the archive three times, and has other programs extract what the manifest lists.
    fn assert_converts(&self) {
        let Self { sandbox, archive, options, .. } = self;
        let mount = sandbox.mount(archive, format!("ro,{options}").trim_end_matches(','));
        let expected = self.manifest_contents();
        // With `-aou`, it keeps the files whose legacy names it takes for the same.
        for (target, extract) in [
            ("converted.7z", "7zz x -aou -snl -snld20 -p\"$(cat password)\" -o.out converted.7z"),
            ("converted.zip", "7zz x -aou -snl -snld20 -p\"$(cat password)\" -o.out converted.zip"),
            ("converted.tar.xz -o noencrypt", "tar -C .out --exclude-from=.devices -xJf converted.tar.xz"),
        ] {
            // Only root can extract a device.
            sandbox.sh(&format!(
                "packfs --save mnt --to {target}; find mnt -type b,c -printf '%P\\n' > .devices
                rm -rf .out; mkdir .out; {extract}; chmod -R u+rwX .out"
            ));
            // 7-Zip puts the output directory in front of a link's absolute target, and resolves its `..`.
            let by_7zz = extract.starts_with("7zz");
            let as_extracted = |described: &String| match described.strip_prefix("-> /") {
                Some(target) if by_7zz => format!("-> {}", resolved(sandbox.path(".out"), target).display()),
                _ => described.clone(),
            };
            let extracted = sorted(sandbox.tree(".out").values().filter_map(describe));
            assert_eq!(extracted, sorted(expected.iter().map(as_extracted)), "{target}");
        }
        mount.unmount();
    }
}
