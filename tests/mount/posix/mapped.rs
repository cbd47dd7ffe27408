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

/// One process writes counters through a descriptor that made the file and can only write. Meanwhile another
/// stores into the same page through a mapping, and reads.
const RACE: &str = "
import mmap, os, struct
w = os.open('mnt/f', os.O_WRONLY | os.O_CREAT); os.write(w, bytes(4096))
r = os.open('mnt/f', os.O_RDWR); m = mmap.mmap(r, 4096)
if (child := os.fork()) == 0:
    while m[4095] == 0: m[4094] = (m[4094] + 1) % 256
    m[4094] = 77; m.flush(); os._exit(0)
try:
    for n in range(1, 1000):
        os.pwrite(w, struct.pack('I', n), 4 * n)
        assert struct.unpack_from('I', m, 4 * n) == (n,), n
finally:
    os.pwrite(w, b'x', 4095); os.waitpid(child, 0)
";

#[test]
fn writes_to_a_new_file_and_a_mapping_of_it_see_each_other_and_lose_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("race.py", RACE);
    sandbox.edit("a.tar", "create", "python3 race.py");
    let mut expected: Vec<u8> = (0..1000u32).flat_map(u32::to_ne_bytes).collect();
    expected.resize(4094, 0);
    expected.extend([77, b'x']);
    sandbox.sh("tar -xf a.tar");
    assert_eq!(sandbox.read("f"), expected);
}

#[test]
fn a_reader_that_follows_a_new_file_sees_every_byte() {
    let sandbox = Sandbox::new();
    // Without `-n +1`, a tail that starts late would show only the last ten lines.
    let script = "exec 3> mnt/log; tail -n +1 -s0 -f mnt/log 3>&- | head -n 3000 > seen &
        for n in $(seq 3000); do echo $n >&3; done
        while [ \"$(wc -l < seen)\" != 3000 ]; do sleep 0.05; done; exec 3>&-; wait; seq 3000 | cmp - seen";
    sandbox.edit("a.zip", "create", &format!("set +o pipefail; : > seen; {script}"));
}
