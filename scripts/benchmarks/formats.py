"""Benchmarks of the formats that are only read."""

import os
import shutil
from dataclasses import dataclass
from shlex import quote

from reading import IN_ORDER
from tools import DATA, RECIPES, RUNS, mounted, need, peak_megabytes, sh, show, timed

RARS_VERSION = "0.12.3"
RAR = "cd linkless; rars add --progress never --level 1 --no-filter {0} ../$out *"

RECIPES |= {
    "tree.iso": (["tree"], "xorriso -report_about SORRY -outdev $out -joliet on -map tree / 2> /dev/null"),
    "tree.cpio.zst": (["tree"], "(cd tree; find . | sort | cpio --quiet -o -H newc) | zstd -q > $out"),
    "tree.squashfs": (["tree"], "mksquashfs tree $out -quiet -no-progress"),
    "tree.zstd.squashfs": (["tree"], "mksquashfs tree $out -quiet -no-progress -comp zstd"),
    # rars refuses symbolic links.
    "linkless": (["tree"], "cp -al tree $out; find $out -type l -delete"),
    "solid.rar": (["linkless"], RAR.format("--solid")),
    "plain.rar": (["linkless"], RAR.format("")),
    # unar 1.10 fails on many of the files in rars's RAR 5, and on none in this.
    "plain3.rar": (["linkless"], RAR.format("--format rar29")),
}


@dataclass
class Row:
    """An archive, the command that extracts it into `out`, and the program that mounts it besides packfs."""

    name: str
    extract: str
    other: str | None = None


BSDTAR = "bsdtar -C out -xf {0}"
UNSQUASHFS = "unsquashfs -quiet -no-progress -force -dest out {0}"
UNAR = "unar -quiet -no-directory -output-directory out {0}"
ROWS = [
    Row("tree.iso", BSDTAR),
    Row("tree.cpio.zst", BSDTAR),
    Row("tree.squashfs", UNSQUASHFS, "squashfuse"),
    Row("tree.zstd.squashfs", UNSQUASHFS, "squashfuse"),
    Row("solid.rar", UNAR),
    Row("plain.rar", UNAR),
    Row("plain3.rar", UNAR),
]


def tree() -> None:
    """reading everything from the mount command on, against extracting and the same read"""
    for row in ROWS:
        if row.name.endswith(".rar") and not (DATA / row.name).exists():
            install_rars()
        archive = need(row.name)
        (folder,), _ = RECIPES[row.name]
        with mounted(archive, "ro"):
            sh(f"diff -r --no-dereference {need(folder)} mnt")
            peak = f"peak {peak_megabytes():.0f} MB"
        # The machine's speed drifts, so each round times everything.
        rounds = [read_round(row, archive) for _ in range(RUNS)]
        took = {case: min(times[case] for times in rounds) for case in rounds[0]}
        extracted = took["extract"] + took["plain"]
        fault = "it FAILED on some files, so this is no fair measure" if took["status"] else ""
        show(f"{row.name}: {row.extract.split()[0]}, read all", extracted, note=fault)
        show("  read all", took["packfs"], extracted, peak)
        if row.other:
            show(f"  {row.other}: read all", took["other"], extracted)
            show(f"  read all, against {row.other}", took["packfs"], took["other"])


def read_round(row: Row, archive: str) -> dict[str, float]:
    """The seconds that each way of reading takes, and the extractor's exit status."""
    extract = f"mkdir out; status=0; {row.extract.format(archive)} &> /dev/null || status=$?; echo $status > status"
    times = {"extract": timed(extract), "status": float(sh("cat status; sync"))}
    times["plain"] = timed(IN_ORDER.format("out"))
    # With no index, a compressed cpio is scanned as at its first mount.
    sh("chmod -R u+w out; rm -rf out cache; sync")
    times["packfs"] = timed(f"packfs {archive} mnt -o ro; {IN_ORDER.format('mnt')}")
    sh("packfs -u mnt")
    if row.other:
        times["other"] = timed(f"{row.other} {archive} mnt; {IN_ORDER.format('mnt')}")
        sh("fusermount3 -u mnt")
    return times


def install_rars() -> None:
    """Puts `rars` on the PATH, and builds it beside the data if it is nowhere."""
    root = DATA / "rars"
    os.environ["PATH"] += f"{os.pathsep}{root / 'bin'}"
    if not shutil.which("rars"):
        print(f"(installing rars-cli {RARS_VERSION} with cargo, into {root})", flush=True)
        sh(f"cargo install --quiet --root {quote(str(root))} --version {RARS_VERSION} rars-cli")
