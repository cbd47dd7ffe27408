"""Benchmarks of reading."""

import os
import random
import shutil
import subprocess
import time
from pathlib import Path
from shlex import quote

from tools import DATA, RUNS, best, mounted, need, peak_megabytes, sh, show, shuffled_files, status, timed

# Through `cat`, since tar reads nothing when it writes to /dev/null.
IN_ORDER = "tar -C {0} -c . | cat > /dev/null"
SHUFFLED = "(cd {0}; xargs -d '\\n' cat) < shuffled > /dev/null"
READS = {"list": "find {0} -printf '%s\\n'", "one file": "cat {0}/kernel/fork.c", "in order": IN_ORDER, "shuffled": SHUFFLED}
OTHERS = {"archivemount": (".7z", ".zip", ".xz", ".gz"), "fuse-zip": (".zip",), "ratarmount": (".7z", ".zip", ".xz", ".gz")}


def tree() -> None:
    """from the mount command on, against extracting and the same read"""
    files = shuffled_files("tree")
    Path("shuffled").write_text("\n".join(files) + "\n")
    for name in ["solid.7z", "tree16.7z", "tree.zip", "tree.tar.xz", "tree.tar.gz"]:
        archive = need(name)
        extract = f"mkdir out; tar -C out -xf {archive}" if ".tar" in name else f"7zz x -snl -snld20 -oout {archive}"
        with mounted(archive):
            sh(f"diff -r --no-dereference {need('tree')} mnt")
            peak = f"peak {peak_megabytes():.0f} MB"
        # The machine's speed drifts, so each round times everything.
        rounds = [read_round(name, extract) for _ in range(RUNS)]
        took = {case: min(times[case] for times in rounds) for case in rounds[0]}
        in_order, shuffled = (took["extract"] + took[read] for read in ("plain in order", "plain shuffled"))
        show(f"{name}: extract, read all", in_order)
        show("  list", took["list"], in_order)
        show("  one file", took["one file"], in_order)
        show("  read all", took["in order"], in_order, peak)
        show("  read shuffled", took["shuffled"], shuffled)
        if "decoded" in took:
            show("  read shuffled, with the decoding done before", took["decoded"], shuffled)
        if ".tar" in name:
            first, again = took["first mount"], took["next mount"]
            show("  mount from the index, against the first", again, first, f"{first / again:.0f} times as fast")
        for other, suffixes in OTHERS.items():
            if shutil.which(other) and name.endswith(suffixes):
                try:
                    show(f"  {other}: read all", timed(f"{other} {archive} mnt; timeout 60 {IN_ORDER.format('mnt')}"), in_order)
                except subprocess.CalledProcessError:
                    print(f"  {other}: failed, or took over a minute")
                sh("fusermount3 -uzq mnt || true")


def read_round(name: str, extract: str) -> dict[str, float]:
    times = {"extract": timed(extract)}
    sh("sync")
    times |= {"plain in order": timed(IN_ORDER.format("out")), "plain shuffled": timed(SHUFFLED.format("out"))}
    sh("rm -rf out; sync")
    for case, read in READS.items():
        sh("rm -rf cache")
        times[case] = timed(f"packfs {need(name)} mnt; {read.format('mnt')}")
        sh("packfs -u mnt")
    if name == "solid.7z":
        with mounted(need(name), "noindex"):
            sh("cat mnt/sound/xen/*")
            times["decoded"] = timed(SHUFFLED.format("mnt"))
    if ".tar" in name:
        times |= {"first mount": mount_time(name, "rm -rf cache"), "next mount": mount_time(name, ":")}
    return times


def mount_time(name: str, before: str) -> float:
    """With no shell around it, whose start would be a tenth of a mount from the index."""
    sh(before)
    start = time.perf_counter()
    subprocess.run(["packfs", DATA / name, "mnt"], check=True, timeout=600, capture_output=True)
    seconds = time.perf_counter() - start
    sh("packfs -u mnt")
    return seconds


def large_files() -> None:
    """one file, against its decoder on one thread"""
    for name in ["one-block.xz", "blocks.xz", "chunks.7z", "bzip2.7z"]:
        archive = need(name)
        bare = best(f"7zz t -mmt=1 {archive}")
        show(f"{name}: 7zz t -mmt=1", bare)
        read = f"packfs {archive} mnt -o noindex; cat mnt/* > /dev/null"
        show("  cat on one core", one := best(f"taskset -c 0 bash -c '{read}'", after="packfs -u mnt"), bare)
        both = best(read, after="packfs -u mnt")
        show("  cat", both, bare, f"{one / both:.2f} times as fast as on one core")
    with mounted(need("huge.zip"), "spill=0"):
        sh("cat mnt/- > /dev/null")
        file, times = os.open("mnt/-", os.O_RDONLY), []
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        for offset in random.Random(1).sample(range(os.fstat(file).st_size), 300):
            start = time.perf_counter()
            os.pread(file, 4096, offset)
            times.append(time.perf_counter() - start)
        os.close(file)
        show("random 4 KiB reads in 2 GB of Deflate: median", sorted(times)[150], note=f"worst {max(times):.3f} s")


def restarts() -> None:
    """restart points inside one long LZMA stream: what they gain, and what they cost"""
    for name in ["one-stream.7z", "chunked.7z", "solid.7z", "tree.tar.xz"]:
        archive = need(name)
        is_tar = ".tar" in name
        listing = f"tar -tf {archive} | grep -v '/$'" if is_tar else f"7zz l -ba -slt {archive} | sed -n 's/^Path = //p'"
        files = sh(listing).splitlines()
        last, test = quote(files[-1]), f"xz -t {archive}" if is_tar else f"7zz t {archive}"
        bare = best(test)
        show(f"{name}: {test.removesuffix(archive).strip()}", bare)
        read, unmount = f"cat mnt/{last} > /dev/null", "packfs -u mnt"
        # With no index and room to spill, no restart points are taken, and liblzma decodes.
        plain = best(f"packfs {archive} mnt -o noindex,spill=4g; {read}", after=unmount)
        first = best(f"packfs {archive} mnt -o spill=4g; {read}", before="rm -rf cache", after=unmount)
        show("  first mount, read the last file", first, bare, f"{first / plain:.2f} of the same with noindex")
        index = int(sh("find cache -type f -printf '%s\\n' | awk '{ sum += $1 } END { print sum + 0 }'"))
        again = best(f"packfs {archive} mnt; {read}", after=unmount)
        show("  second mount, the same", again, bare, f"the index is {index / (DATA / name).stat().st_size:.1%} of the archive")
        with mounted(archive, "spill=0"):
            sample = [path for file in random.Random(1).sample(files, 40) if (path := Path("mnt", file)).is_file()]
            times = sorted(timed(f"cat {quote(str(path))} > /dev/null") for path in sample)
        show("  a random file with spill=0: median", times[len(times) // 2], bare, f"worst {times[-1]:.3f} s")
    whole = f"packfs {need('one-block.xz')} mnt; cat mnt/* > /dev/null"
    first = best(whole, before="rm -rf cache", after="packfs -u mnt")
    show("one-block.xz: cat again, against the first time", best(whole, after="packfs -u mnt"), first)


def latency() -> None:
    """other calls while a reader waits on a deep block, and the cost of being idle"""
    with mounted(need("solid.7z"), "noindex"):
        early = [str(path) for path in Path("mnt/Documentation/ABI/testing").iterdir()]
        folders = [str(path) for path in Path("mnt/Documentation").iterdir() if path.is_dir()]
        sh("cat mnt/Documentation/index.rst")
        deep, times = subprocess.Popen(["cat", "mnt/sound/sound_core.c"], stdout=subprocess.DEVNULL), []
        while deep.poll() is None and early and folders:
            start = time.perf_counter()
            os.listdir(folders.pop())
            os.stat(early[-1])
            Path(early.pop()).read_bytes()
            times.append(time.perf_counter() - start)
            time.sleep(0.01)
        deep.wait()
        show("ls, stat and a cached read together: worst", max(times), note=f"of {len(times)}")
        time.sleep(3)
        ticks = f"cut -d' ' -f14,15 /proc/{status()['pid']}/stat"
        before = sum(map(int, sh(ticks).split()))
        time.sleep(3)
        print(f"clock ticks in 3 idle seconds: {sum(map(int, sh(ticks).split())) - before}")
    Path("shuffled").write_text("\n".join(shuffled_files("tree")) + "\n")
    with mounted(need("tree16.7z")):
        seconds = timed("(cd mnt; xargs -d '\\n' -P16 -n500 cat) < shuffled > /dev/null")
        size = sum(map(int, sh("find mnt ! -type d -printf '%s\\n'").split()))
        show("sixteen readers", seconds, note=f"each byte decoded {status()['cache']['decoded_bytes'] / size:.3f} times")


def scale() -> None:
    """many entries, and ten times the data"""
    listing = best(f"7zz l {need('many.zip')} > /dev/null")
    with mounted(need("many.zip")):
        peak = peak_megabytes()
    mounting = best(f"packfs {need('many.zip')} mnt", after="packfs -u mnt")
    show("500,000 entries: mount, against 7zz l", mounting, listing, f"{peak * 2:.0f} bytes an entry")
    small = None
    for count in (20_000, 200_000):
        with mounted("flat.7z", "create"):
            seconds = timed(f"cd mnt; seq {count} | xargs touch; ls -l > /dev/null")
        show(f"fill and list a folder of {count}", seconds, small)
        small = seconds
    for label, read in (("in order", IN_ORDER), ("shuffled", SHUFFLED)):
        small = None
        for name, source in (("onefold.7z", "tree"), ("tenfold.7z", "tenfold")):
            Path("shuffled").write_text("\n".join(shuffled_files(source)) + "\n")
            runs = []
            for _ in range(RUNS):
                with mounted(need(name), "cache=32m"):
                    runs.append((timed(read.format("mnt")), peak_megabytes()))
                    size = sum(map(int, sh("find mnt ! -type d -printf '%s\\n'").split()))
                    times = status()["cache"]["decoded_bytes"] / size
            seconds, peak = min(run[0] for run in runs), max(run[1] for run in runs)
            show(f"{name} with cache=32m, {label}", seconds, small, f"peak {peak:.0f} MB; each byte decoded {times:.3f} times")
            small = seconds
