"""Running, timing and mounting, and the data that the benchmarks share."""

import json
import os
import random
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from shlex import quote
from typing import Any

DATA = Path(os.environ["BENCH_DATA"])
RUNS = int(os.environ.get("BENCH_RUNS", "3"))
FOLDERS = "Documentation fs include kernel mm net sound"

# Each is run in DATA and makes $out; `need` makes what it builds on.
RECIPES = {
    "tree": ([], f"mkdir $out; tar -C $out -xf /usr/src/linux-source-6.1.tar.xz --strip-components=1 "
                 f"$(printf 'linux-source-6.1/%s ' {FOLDERS})"),
    "solid.7z": (["tree"], "cd tree; 7zz a -snl ../$out ."),
    "tree16.7z": (["tree"], "cd tree; 7zz a -snl -ms=16m ../$out ."),
    "tree.zip": (["tree"], "cd tree; zip -qry ../$out ."),
    "tree.tar": (["tree"], f"tar -C tree -cf $out {FOLDERS}"),
    "tree.tar.gz": (["tree.tar"], "gzip < tree.tar > $out"),
    "tree.tar.xz": (["tree.tar"], "xz -T1 < tree.tar > $out"),
    # One byte in front keeps packfs from seeing the tar in it.
    "large": (["tree.tar"], "(echo; cat tree.tar) > $out"),
    "one-block.xz": (["large"], "xz -1 -T1 < large > $out"),
    "blocks.xz": (["large"], "xz -1 -T2 --block-size=8m < large > $out"),
    "chunks.7z": (["large"], "7zz a -mx1 -m0=LZMA2:c=8m $out large"),
    "bzip2.7z": (["large"], "7zz a -m0=BZip2 -mx3 $out large"),
    "huge.zip": (["large"], "for n in $(seq 9); do cat large; done | zip -q1 $out -"),
    # 500 files of 2 MB that do not compress.
    "photos.zip": ([], "mkdir $out.d; head -c 1GB /dev/urandom | split -b 2MB - $out.d/; zip -qjm0 $out $out.d/*; rmdir $out.d"),
    "eightfold": (["tree"], "mkdir $out; for n in $(seq 8); do cp -al tree $out/$n; done"),
    "chunked.7z": (["eightfold"], "cd eightfold; 7zz a -snl -mx=1 -md=8m -mmt=8 ../$out ."),
    "one-stream.7z": (["eightfold"], "cd eightfold; 7zz a -snl -mx=1 -md=8m -m0=lzma ../$out ."),
    "tenfold": (["tree"], "mkdir $out; for n in $(seq 10); do cp -al tree $out/$n; done"),
    "onefold.7z": (["tree"], "cd tree; 7zz a -snl -mx1 ../$out ."),
    "tenfold.7z": (["tenfold"], "cd tenfold; 7zz a -snl -mx1 ../$out ."),
    "many.zip": ([], "python3 -c \"import zipfile; z = zipfile.ZipFile('$out', 'w'); "
                     "[z.writestr(f'folder-{n // 500}/file-number-{n}.txt', b'x') for n in range(500_000)]; z.close()\""),
}


def sh(script: str, folder: Path | None = None) -> str:
    command = ["timeout", "3600", "bash", "-euo", "pipefail", "-c", script]
    return subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True).stdout


def timed(script: str) -> float:
    start = time.perf_counter()
    sh(script)
    return time.perf_counter() - start


def timed_with_peak(script: str, measure: Callable[[], int]) -> tuple[float, int]:
    """Its time, and the most that `measure` was seen to give meanwhile."""
    samples, done = [measure()], threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            samples.append(measure())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        seconds = timed(script)
    finally:
        done.set()
        watcher.join()
    return seconds, max(*samples, measure())


def best(script: str, before: str = ":", after: str = ":") -> float:
    """The shortest of a few runs, as noise only ever adds time."""
    times = []
    for _ in range(RUNS):
        sh(before)
        times.append(timed(script))
        sh(after)
    return min(times)


def need(name: str) -> str:
    """The path of a piece of data, quoted for the shell."""
    if not (DATA / name).exists():
        parts, recipe = RECIPES[name]
        for part in parts:
            need(part)
        print(f"(making {name})", flush=True)
        DATA.mkdir(parents=True, exist_ok=True)
        sh(f"out=new.{name}; rm -rf $out; ({recipe}); mv $out {name}", DATA)
    return quote(str(DATA / name))


def shuffled_files(name: str) -> list[str]:
    files = sorted(sh(f"find {need(name)} -type f -printf '%P\\n'").splitlines())
    random.Random(1).shuffle(files)
    return files


@contextmanager
def mounted(archive: str, options: str = "rw") -> Iterator[None]:
    sh(f"packfs {archive} mnt -o {options}")
    yield
    sh("packfs -u --discard mnt")


def status() -> dict[str, Any]:
    return json.loads(sh("packfs --status --json mnt"))["mounts"][0]


def peak_megabytes() -> float:
    return int(sh(f"grep VmHWM /proc/{status()['pid']}/status").split()[1]) / 1000


def show(label: str, seconds: float, against: float | None = None, note: str = "") -> None:
    ratio = f"{seconds / against:6.2f} x" if against else ""
    print(f"{label:<52}{seconds:8.3f} s {ratio:>8}  {note}".rstrip(), flush=True)
