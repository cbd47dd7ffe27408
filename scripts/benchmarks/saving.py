"""Benchmarks of editing and saving."""

import os
import shutil
from pathlib import Path

from tools import RUNS, best, mounted, need, peak_megabytes, sh, show, shuffled_files, timed, timed_with_peak

PLACES = {"start": "Documentation/ABI/README", "middle": "include/linux/fs.h", "end": "sound/usb/usbaudio.h"}
LINUX = "/usr/src/linux-source-6.1.tar.xz"
METHODS = [
    "7z m0=LZMA2:d=16m", "7z m0=LZMA:d=16m", "7z mx=1,md=64k", "7z mx=1,m0=LZMA2:d=64k:mf=hc4", "7z mx=9,md=16m", "7z m0=LZMA:d=16m:lc=8",
    "7z m0=PPMd", "7z m0=BZip2", "7z m0=Deflate", "7z m0=Deflate64",
    "zip mx=1", "zip mx=5", "zip mx=9", "zip mm=BZip2", "zip mm=LZMA", "zip mm=PPMd", "zip mm=XZ",
]  # fmt: skip
UNLIKE_SOURCE = {"an xz file": "cat {xz}", "30 MB of a zip": "head -c 30m {zip}", "200 MB of zeros": "head -c 200m /dev/zero"}


def growth(new: str, old: str) -> str:
    sizes = [int(size) for size in sh(f"stat -c %s {new} {old}").split()]
    return f"size {100 * (sizes[0] / sizes[1] - 1):+.3f}%"


def edits() -> None:
    """mount, append a line, unmount"""
    for name, test in (("solid.7z", "7zz t"), ("tree.tar.xz", "xz -t")):
        testing = best(f"{test} {need(name)}")
        show(f"{name}: {test}", testing)
        for place, path in PLACES.items():
            seconds = best(f"packfs {name} mnt; echo line >> mnt/{path}; packfs -u mnt", before=f"cp {need(name)} .; rm -rf cache; sync")
            show(f"  edit near the {place}", seconds, testing, growth(name, need(name)))
        sh(f"{test} {name}")
    path = PLACES["middle"]
    sh(f"mkdir -p include/linux; cp {need('tree')}/{path} {path}; echo line >> {path}")
    fresh = f"cp {need('tree.zip')} .; sync"
    updating = best(f"7zz u tree.zip {path}", before=fresh)
    show("tree.zip: edit, against 7zz u", best(f"packfs tree.zip mnt; echo line >> mnt/{path}; packfs -u mnt", before=fresh), updating)
    plain = best(f"cp -r {need('tree')} out", before="rm -rf out; sync")
    copying = best(f"cp -r {need('tree')} mnt", before="packfs new.7z mnt -o create; sync", after="packfs -u --discard mnt")
    show("cp -r into a mount, against a plain one", copying, plain)


def timed_edits(name: str, testing: float, folders: dict[str, str], before: str) -> None:
    """Times an edit at each place, which lies in that one of `folders`."""
    for place, path in PLACES.items():
        seconds = best(f"packfs {name} mnt; echo line >> mnt/{folders[place]}/{path}; packfs -u mnt", before=f"{before}; sync")
        show(f"  edit near the {place}", seconds, testing)


def large_edits() -> None:
    """mount, append a line, unmount, in archives of 1.3 to 1.7 GB"""
    copies = sorted(sh(f"ls {need('eightfold')}").split())
    folders = {"start": copies[0], "middle": copies[len(copies) // 2], "end": copies[-1]}

    testing = best(f"7zz t {need('chunked.7z')}")
    show("chunked.7z: 7zz t", testing)
    timed_edits("chunked.7z", testing, folders, before=f"cp {need('chunked.7z')} .; rm -rf cache")
    sh("7zz t chunked.7z; rm chunked.7z")

    # Each save leaves the index for the next mount.
    sh(f"cp {LINUX} linux.tar.xz; packfs linux.tar.xz mnt; packfs -u mnt")
    testing = best(f"xz -T2 -t {LINUX}")
    show("linux-source, from its index: xz -T2 -t", testing)
    timed_edits("linux.tar.xz", testing, dict.fromkeys(PLACES, "linux-source-6.1"), before=":")
    sh("xz -T2 -t linux.tar.xz; rm linux.tar.xz")

    # `one-stream.7z` is plain LZMA, which has no chunks to copy.
    sh(f"packfs {need('one-stream.7z')} mnt -o ro; packfs --save mnt --to long.7z -o mx=1,m0=LZMA2:d=8m,mmt=1,ms=4g,mf=off; packfs -u mnt")
    testing = best("7zz t long.7z")
    show("one LZMA2 stream that packfs wrote: 7zz t", testing)
    timed_edits("long.7z", testing, folders, before=":")
    print("the same, once the index is lost:")
    timed_edits("long.7z", testing, folders, before="rm -rf cache")
    sh("7zz t long.7z; rm long.7z")


def rounds() -> None:
    """50 edits and saves of random files in the solid 7z, and one by 7zz u"""
    sh(f"cp {need('solid.7z')} edited.7z; cp -a {need('tree')} edited")
    seconds = 0.0
    for number, path in enumerate(shuffled_files("tree")[:50]):
        edit = "sed -i 's/e/E/'" if number % 2 else "echo line >>"
        seconds += timed(f"packfs edited.7z mnt; {edit} mnt/{path}; packfs -u mnt")
        sh(f"{edit} edited/{path}")
    # 7zz encodes the whole block again, so its result is a fresh archive.
    updating = timed(f"cp {need('solid.7z')} fresh.7z; cd edited; 7zz u -snl ../fresh.7z .")
    sh("rm -rf out; 7zz x -snl -snld20 -oout edited.7z; diff -r --no-dereference out edited; rm -rf out edited")
    show("7zz u", updating)
    show("  a round, on average", seconds / 50, updating, f"{growth('edited.7z', 'fresh.7z')} after 50")


def compare(source: str, extension: str, options: str, runs: int = RUNS) -> None:
    ours, theirs = f"ours.{extension}", os.path.abspath(f"theirs.{extension}")
    switches = " ".join(f"-{option}" for option in options.split(","))
    packing, saving = [], []
    for _ in range(runs):
        # A save reads back what it has written, so 7zz tests its archive too.
        packing.append(timed(f"rm -f {ours} {theirs}; cd {source}; 7zz a -snl {switches} {theirs} .; 7zz t {theirs}"))
        # In 7zz's order, so that the same files are neighbours.
        sh(f"packfs {ours} mnt -o create,{options}; tar -C {source} --sort=name -c . | tar -C mnt -x")
        saving.append(timed("packfs -u mnt"))
    show(f"{extension} {options}", min(saving), min(packing), growth(ours, theirs))
    sh(f"7zz t {ours}")


def encode() -> None:
    """saving the whole tree, and data that is unlike it, against 7zz a and 7zz t"""
    compare(need("tree"), "7z", "m0=LZMA2:d=32m,mx=7,ms=16m", runs=1)
    for label, making in UNLIKE_SOURCE.items():
        print(f"{label}:")
        sh(f"rm -rf unlike; mkdir unlike; {making.format(xz=need('tree.tar.xz'), zip=need('tree.zip'))} > unlike/file")
        compare("unlike", "7z", "m0=LZMA2:d=16m")


def methods() -> None:
    """saving the kernel folder (12 MB), against 7zz a with the same switches, and 7zz t"""
    for method in METHODS:
        compare(f"{need('tree')}/kernel", *method.split())


def timed_with_disk(script: str) -> tuple[float, int]:
    """Its time, and how far the disk's use rose at most. Nameless files count, and so do other programs'."""
    sh("sync")
    start = shutil.disk_usage(".").used
    seconds, peak = timed_with_peak(script, lambda: shutil.disk_usage(".").used)
    return seconds, peak - start


def convert() -> None:
    """the tree's zip to 7z at mx=5, against 7zz x and 7zz a"""
    source = need("tree.zip")
    scripts = {
        "theirs.7z": f"7zz x -snl -snld20 -oout {source}; cd out; 7zz a -snl -mx=5 ../theirs.7z .",
        # The spill file is to be on the disk that is watched.
        "ours.7z": f"TMPDIR=$PWD packfs {source} mnt -o ro; packfs --save mnt --to ours.7z -o mx=5; packfs -u mnt",
    }
    runs: dict[str, list[tuple[float, int]]] = {name: [] for name in scripts}
    for _ in range(RUNS):
        for name, script in scripts.items():
            sh(f"rm -rf out {name}")
            runs[name].append(timed_with_disk(script))

    def note(name: str) -> str:
        size, peak = Path(name).stat().st_size, max(disk for _, disk in runs[name])
        return f"{size / 1e6:.2f} MB, at most {max(peak - size, 0) / 1e6:.0f} MB of disk beyond it"

    theirs, ours = (min(seconds for seconds, _ in runs[name]) for name in scripts)
    show("7zz x, 7zz a", theirs, note=note("theirs.7z"))
    show("mount, --save --to, unmount", ours, theirs, f"{note('ours.7z')}, {growth('ours.7z', 'theirs.7z')}")
    sh(f"7zz x -snl -snld20 -oout ours.7z; diff -r --no-dereference out {need('tree')}; rm -rf out ours.7z theirs.7z")


def memory() -> None:
    """copying 2 GB in and saving it at mx=1"""
    for name, options in (("big.7z", "mx=1"), ("big.zip", "mx=1"), ("big.xz", "mx=1"), ("bcj2.7z", "mx=1,mf=BCJ2")):
        with mounted(name, f"create,{options}"):
            seconds = timed(f"for n in $(seq 9); do cat {need('large')}; done > mnt/big; packfs --save mnt")
            show(f"{name} {options}", seconds, note=f"peak {peak_megabytes():.0f} MB")
        Path(name).unlink()
