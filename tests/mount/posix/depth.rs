//! The limits on paths, at their values and one past them, and a tree that memory cannot hold.

use crate::support::sevenz::{Block, names, simple};
use crate::support::{Sandbox, exit};

fn write_archive(sandbox: &Sandbox, path: &str) {
    sandbox.write("a.7z", simple(&[], &[Block::stored(b"deep")], &names(&[path])));
}

#[test]
fn a_file_may_be_below_4096_folders_but_no_more() {
    let sandbox = Sandbox::new();
    write_archive(&sandbox, &format!("{}f", "d/".repeat(4096)));
    let descend = "import errno, os\nos.chdir('mnt')\nfor _ in range(4096): os.chdir('d')\n";
    let make = "open('g', 'w').write(open('f').read()); os.mkdir('last')
try: open('last/h', 'w')
except OSError as error: print(errno.errorcode[error.errno])";
    sandbox.write("make.py", format!("{descend}{make}"));
    sandbox.write("list.py", format!("{descend}print(sorted(os.listdir()), open('g').read())"));
    sandbox.edit("a.7z", "", "python3 make.py > made");
    sandbox.edit("a.7z", "ro", "python3 list.py >> made");
    assert_eq!(sandbox.sh("cat made"), "ENAMETOOLONG\n['f', 'g', 'last'] deep\n");

    write_archive(&sandbox, &format!("{}f", "d/".repeat(4097)));
    sandbox
        .packfs(&["a.7z", "mnt"])
        .fails(exit::UNREADABLE, "is below 4,097 folders, over the limit of 4,096");
}

#[test]
fn a_path_may_have_65535_bytes_but_no_more() {
    let sandbox = Sandbox::new();
    let folders = format!("{}/", "d".repeat(255)).repeat(255);
    write_archive(&sandbox, &format!("{folders}{}", "f".repeat(255)));
    sandbox.edit("a.7z", "ro", "test $(find mnt -type f -execdir cat {} +) = deep");
    write_archive(&sandbox, &format!("{folders}d/{}", "f".repeat(254)));
    sandbox.packfs(&["a.7z", "mnt"]).fails(exit::UNREADABLE, "has 65,536 bytes, over the limit of 65,535");
}

#[test]
fn a_tree_that_outgrows_the_address_space_is_refused() {
    let sandbox = Sandbox::new();
    // Each path implies a thousand folders.
    let paths: Vec<String> = (0..900).map(|n| format!("{n}{}", "/d".repeat(1000))).collect();
    let paths: Vec<&str> = paths.iter().map(String::as_str).collect();
    sandbox.write("a.7z", simple(&[], &[(); 900].map(|()| Block::stored(b"x")), &names(&paths)));
    let ran = sandbox.try_sh("mkdir mnt; ulimit -v 200000; packfs a.7z mnt -o ro");
    ran.fails(exit::UNREADABLE, "not enough memory for more than");
}
