"""Benchmarks of nested archives, merged ones, and folders of them."""

import io
import os
import random
import subprocess
import time
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

from tools import DATA, RUNS, mounted, need, peak_megabytes, sh, show, status, timed, timed_with_peak

# BENCH_SCALE shrinks the counts, for trying the benchmark out.
SCALE = float(os.environ.get("BENCH_SCALE", "1"))
JARS = max(2, round(1_000 * SCALE))
ZIPS = max(2, round(10_000 * SCALE))
MERGED = 50
ENTRIES_EACH = max(2, round(1_000 * SCALE))
WORDS = [f"word{number}" for number in range(2_000)]


def nesting() -> None:
    """archives in an archive, in a folder, and merged"""
    jars()
    folder()
    merged()
    slow_neighbour()


def zip_of(members: Iterable[tuple[str, bytes]]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return buffer.getvalue()


def texts(seed: int, count: int, words: int) -> list[tuple[str, bytes]]:
    """Files in folders that all seeds share, under names that none do."""
    generator = random.Random(seed)
    return [(f"folder-{n % 20}/file-{seed}-{n}.txt", " ".join(generator.choices(WORDS, k=words)).encode() + b"\n") for n in range(count)]


def made(name: str, fill: Callable[[Path], None]) -> Path:
    """A folder of data, which `fill` writes the first time."""
    path, new = DATA / name, DATA / f"new.{name}"
    if not path.exists():
        print(f"(making {name})", flush=True)
        new.mkdir(parents=True, exist_ok=True)
        fill(new)
        new.rename(path)
    return path


def mount_and_list(arguments: list[str | Path], lists: bool) -> float:
    """With no shell around it, whose start would hide much of a difference."""
    start = time.perf_counter()
    subprocess.run(["packfs", *arguments, "mnt"], check=True, timeout=600)
    if lists:
        subprocess.run(["ls", "-l", "mnt"], check=True, timeout=600, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - start
    sh("packfs -u mnt")
    return seconds


def best_of_both(one: list[str | Path], other: list[str | Path], lists: bool) -> tuple[float, float]:
    """The machine's speed drifts, so they take turns."""
    rounds = [(mount_and_list(one, lists), mount_and_list(other, lists)) for _ in range(3 * RUNS)]
    return min(first for first, _ in rounds), min(second for _, second in rounds)


def jars() -> None:
    def fill(out: Path) -> None:
        (out / "app.zip").write_bytes(zip_of((f"lib-{n}.jar", zip_of(texts(n, 20, 200))) for n in range(JARS)))

    archive = made(f"jars-{JARS}", fill) / "app.zip"
    plain, nested = best_of_both([archive], [archive, "-o", "nested"], lists=True)
    show(f"{JARS} jars in a zip: mount and ls -l", plain)
    show("  with nested", nested, plain)


def folder() -> None:
    def fill(out: Path) -> None:
        for n in range(ZIPS):
            (out / f"{n:05}.zip").write_bytes(zip_of((name.replace("/", "-"), data) for name, data in texts(n, 5, 500)))

    zips = made(f"zips-{ZIPS}", fill)
    with open("folder.log", "w") as log:
        daemon = subprocess.Popen(["packfs", "-f", "-v", zips, "mnt"], stderr=log)
    while daemon.poll() is None and not os.path.ismount("mnt"):
        time.sleep(0.01)
    seconds = timed("ls -l mnt > /dev/null")
    opened = Path("folder.log").read_text().count(": opened as ")
    sh("ls mnt/00000.zip; grep ': opened as ' folder.log; packfs -u mnt")
    daemon.wait()
    show(f"a folder of {ZIPS} zips: ls -l", seconds, note=f"{opened} opened")

    loops, greps, descriptors, peak = [], [], 0, 0.0
    for _ in range(RUNS):
        loops.append(timed(f"for zip in '{zips}'/*.zip; do unzip -p \"$zip\" | grep 'word7 word8 ' || true; done > by-unzip"))
        with mounted(f"'{zips}'", "ro"):
            seconds, most = timed_counting_descriptors("grep -rh 'word7 word8 ' mnt > by-packfs || true")
            greps.append(seconds)
            descriptors, peak = max(descriptors, most), max(peak, peak_megabytes())
            limit = status()["cache"]["limit"] / 1e6
        sh("cmp <(sort by-unzip) <(sort by-packfs)")
    show("  a loop of unzip -p | grep", min(loops))
    show("  grep -r", min(greps), min(loops), f"{descriptors} descriptors, peak {peak:.0f} MB with a cache of {limit:.0f} MB")


def timed_counting_descriptors(script: str) -> tuple[float, int]:
    """Also gives the most descriptors that the daemon was seen to have meanwhile."""
    table = f"/proc/{status()['pid']}/fd"
    return timed_with_peak(script, lambda: len(os.listdir(table)))


def merged() -> None:
    def fill(out: Path) -> None:
        parts = [texts(n, ENTRIES_EACH, 20) for n in range(MERGED)]
        for n, members in enumerate(parts):
            (out / f"part-{n:02}.zip").write_bytes(zip_of(members))
        (out / "whole.zip").write_bytes(zip_of(member for members in parts for member in members))

    data = made(f"merged-{ENTRIES_EACH}", fill)
    one, all_parts = best_of_both([data / "whole.zip"], [*sorted(data.glob("part-*.zip"))], lists=False)
    show(f"one zip of {MERGED * ENTRIES_EACH} entries: mount", one)
    show(f"  the same entries in {MERGED} zips, merged", all_parts, one)


def slow_neighbour() -> None:
    sh(f"rm -rf mixed; mkdir mixed; cp {need('tree.tar.xz')} mixed/slow.tar.xz")
    for n in range(200):
        Path(f"mixed/{n}.zip").write_bytes(zip_of([("file", b"text")]))
    with mounted("mixed", "ro,noindex"):
        start, times = time.perf_counter(), []
        scan = subprocess.Popen(["ls", "mnt/slow.tar.xz"], stdout=subprocess.DEVNULL)
        while scan.poll() is None and len(times) < 200:
            time.sleep(0.01)
            before = time.perf_counter()
            Path(f"mnt/{len(times)}.zip/file").read_bytes()
            times.append(time.perf_counter() - before)
        scan.wait()
        scanning = time.perf_counter() - start
    show("a first scan of a tar.xz in a folder", scanning)
    show("  meanwhile, open a zip and read from it: worst", max(times), scanning, f"of {len(times)}")
