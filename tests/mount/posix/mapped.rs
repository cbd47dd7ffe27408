//! Pages that were changed through `mmap` and are not written back yet.

use crate::support::Sandbox;

/// Runs Python with `m` as a mapping of the new file `mnt/NAME` of 1 MiB, open as `h`.
fn with_mapping(sandbox: &Sandbox, name: &str, script: &str) -> String {
    let open = format!("h = os.open('mnt/{name}', os.O_RDWR | os.O_CREAT); os.ftruncate(h, 1 << 20)");
    sandbox.write(
        "map.py",
        format!("import mmap, os\n{open}\nm = mmap.mmap(h, 0)\n{script}\nm.close(); os.close(h)"),
    );
    sandbox.sh("python3 map.py")
}

#[test]
fn the_later_of_a_mapped_write_and_a_set_time_decides_also_after_replay() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.tar", "create");
    let (write, set) = ("m[5000] += 1", "os.utime(h, (1000, 1000))");
    with_mapping(&sandbox, "set", &format!("{write}; {set}"));
    with_mapping(
        &sandbox,
        "set-by-path",
        &format!("{write}; os.system('touch -d @1000 mnt/set-by-path'); m.flush()"),
    );
    with_mapping(&sandbox, "written", &format!("{set}; {write}"));
    with_mapping(&sandbox, "written-again", &format!("{write}; {set}; m.flush(); {write}"));
    let old = "find mnt -type f ! -newermt 2001-01-01 -printf '%P %Ts\\n' | sort";
    assert_eq!(sandbox.sh(old), "set 1000\nset-by-path 1000\n");
    mount.kill();
    let mount = sandbox.mount("a.tar", "");
    assert_eq!(sandbox.sh(old), "set 1000\nset-by-path 1000\n");
    let bytes =
        ["set", "set-by-path", "written", "written-again"].map(|name| sandbox.read(mount.path(name))[5000]);
    assert_eq!(bytes, [1, 1, 1, 2]);
    mount.unmount();
}

#[test]
fn a_program_that_opens_the_file_finds_a_mapped_write_in_a_hole() {
    let sandbox = Sandbox::new();
    let mount = sandbox.mount("a.tar", "create");
    let script = "m[1 << 19] = 1; print(os.lseek(os.open('mnt/f', os.O_RDONLY), 0, os.SEEK_DATA))";
    assert_eq!(with_mapping(&sandbox, "f", script), "524288\n");
    mount.unmount();
}
