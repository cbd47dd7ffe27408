//! Zip archives, with `7zz`, `zip`, `unzip` and Python's `zipfile` as makers and judges.

mod encryption;
mod fidelity;
mod fields;
mod methods;
mod names;
mod raw;
mod reading;
mod salvage;
mod sharing;
mod wrapped;

use crate::support::{Node, Sandbox, Tree, noise, text};

/// A sandbox with a few files of different kinds in `src`.
fn with_sources() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("src/text", text(1, 300_000));
    sandbox.write("src/folder/small", text(2, 3000));
    sandbox.write("src/noise", noise(3, 5000));
    sandbox.write("src/empty", "");
    sandbox
}

fn files(files: &[(&str, &str)]) -> Tree {
    let mut tree = Tree::new();
    for (path, contents) in files {
        let folders = std::path::Path::new(path).ancestors().skip(1).filter(|folder| *folder != "");
        tree.extend(folders.map(|folder| (folder.into(), Node::Folder)));
        tree.insert(path.into(), Node::File(contents.as_bytes().into()));
    }
    tree
}

/// Runs Python with `zipfile` imported, and returns what it printed.
#[track_caller]
fn python(sandbox: &Sandbox, script: &str) -> String {
    sandbox.write(".script.py", format!("from zipfile import *\n{script}"));
    sandbox.sh("python3 .script.py").trim_end().into()
}

/// A Python expression's value for each member `i` of `a.zip`, joined by spaces.
#[track_caller]
fn each(sandbox: &Sandbox, expression: &str) -> String {
    python(sandbox, &format!("print(*[{expression} for i in ZipFile('a.zip').infolist()])"))
}

/// One line of what `7zz l -slt` says of a member of `a.zip`.
#[track_caller]
fn listed(sandbox: &Sandbox, member: &str, property: &str) -> String {
    let listing = sandbox.sh(&format!("7zz l -slt -ba a.zip '{member}'"));
    let value = listing.lines().find_map(|line| line.strip_prefix(&format!("{property} = ")));
    value.unwrap_or_else(|| panic!("no {property} in {listing}")).into()
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}
