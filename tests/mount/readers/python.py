"""Writes and extracts archives with Python's modules. Runs a call for each line of input."""

import io
import os
import signal
import sys
import tarfile
import warnings
import zipfile


def paths():
    """Everything in the model, with each folder before its contents."""
    for folder, folders, files in os.walk("model"):
        for name in sorted(folders + files):
            path = os.path.join(folder, name)
            yield path, os.path.relpath(path, "model")


class Pipe(io.FileIO):
    """A file that cannot seek, to which zipfile writes data descriptors."""

    def seek(self, *_):
        raise OSError("cannot seek")


def write_zip(method, file=io.FileIO, zip64=False):
    with file("a.zip", "w") as out, zipfile.ZipFile(out, "w") as archive:
        for path, name in paths():
            if os.path.islink(path):
                info, data = zipfile.ZipInfo(name), os.readlink(path).encode()
                info.external_attr = os.lstat(path).st_mode << 16
            elif os.path.isdir(path):
                archive.write(path, name)
                continue
            else:
                info, data = zipfile.ZipInfo.from_file(path, name), open(path, "rb").read()
                info.compress_type = getattr(zipfile, "ZIP_" + method)
            with archive.open(info, "w", force_zip64=zip64) as member:
                member.write(data)


def write_tar(name, mode, dialect, **options):
    with tarfile.open(name, mode, format=getattr(tarfile, dialect + "_FORMAT"), **options) as archive:
        for path, name in paths():
            archive.add(path, name, recursive=False)


def write_7z(*coders, **options):
    import py7zr

    filters = [{"id": getattr(py7zr, "FILTER_" + coder)} for coder in coders]
    with py7zr.SevenZipFile("a.7z", "w", filters=filters or None, **options) as archive:
        for path, name in paths():
            archive.write(path, name)


def extract_zip(name):
    with zipfile.ZipFile(name) as archive:
        archive.extractall("out", pwd=b"pw")


def extract_tar(name):
    with tarfile.open(name, errorlevel=2) as archive:
        archive.extraction_filter = lambda member, _: member
        archive.extractall("out")


def extract_7z(name):
    import py7zr

    with py7zr.SevenZipFile(name, password="pw") as archive:
        archive.extractall("out")


warnings.simplefilter("ignore")
for call in sys.stdin:
    signal.alarm(180)
    try:
        eval(call)
        print("ok", flush=True)
    except Exception as error:
        print(ascii(error), flush=True)
    signal.alarm(0)
