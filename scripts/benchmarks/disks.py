"""Benchmarks of what edits cost the disk."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tools import RUNS, need, sh, show, timed

WRITERS = {
    "dd bs=1M": "dd if={source} of={target} bs=1M status=none",
    "cp": "cp --reflink=never {source} {target}",
    "cat |": "cat {source} | cat > {target}",
}


def writes() -> None:
    """writing a file of 1 GB into a mount, against writing it beside"""
    sh(f"for n in $(seq 5); do cat {need('large')}; done > gigabyte; truncate -s 1GB gigabyte")
    for label, writer in WRITERS.items():
        plain, mounted = [], []
        for _ in range(RUNS):
            sh("rm -f plain; sync")
            plain.append(timed(writer.format(source="gigabyte", target="plain")))
            sh("rm plain; packfs written.zip mnt -o create; sync")
            mounted.append(timed(writer.format(source="gigabyte", target="mnt/file")))
            sh("cmp gigabyte mnt/file; packfs -u --discard mnt; rm written.zip")
        show(label, min(mounted), min(plain))
    sh("rm gigabyte")


@contextmanager
def loop_disk(filesystem: str) -> Iterator[Path]:
    """Mounts a new filesystem at `disk`, and gives the file with its device's statistics."""
    sh(f"truncate -s 3G image; mkfs.{filesystem} -q image; mkdir disk; mount image disk")
    try:
        yield Path("/sys/block") / Path(sh("findmnt -no SOURCE disk").strip()).name / "stat"
    finally:
        sh("umount -l disk; rmdir disk; rm image")


def sharing() -> None:
    """editing a zip's first file on XFS and btrfs, while a link keeps the old archive's blocks in use"""
    if os.geteuid() != 0:
        return print("only root can mount these filesystems")
    for filesystem in ("xfs", "btrfs"):
        for name in ("tree.zip", "photos.zip"):
            with loop_disk(filesystem) as statistics:
                sh(f"cp {need(name)} disk/a.zip; ln disk/a.zip disk/old.zip; sync -f disk")
                sh("dd if=disk/a.zip iflag=nocache count=0 status=none")
                first = sh("unzip -Z1 disk/a.zip | grep -v '/$' | sed -n 1p").strip()
                size, used = Path("disk/a.zip").stat().st_size, shutil.disk_usage("disk").used
                sectors = int(statistics.read_text().split()[2])
                seconds = timed(f"packfs disk/a.zip mnt; echo line >> 'mnt/{first}'; packfs -u mnt 2>/dev/null")
                read = (int(statistics.read_text().split()[2]) - sectors) * 512
                sh("sync -f disk")
                new = shutil.disk_usage("disk").used - used
                note = f"of {size / 1e6:.0f} MB, {100 * new / size:.2f}% is new, and {read / 1e6:.0f} MB was read"
                show(f"{filesystem}, {name}", seconds, note=note)
                sh("unzip -tq disk/a.zip")
