"""Runs the sections of scripts/bench, which has set up the folder and PATH."""

import sys

import disks
import formats
import nesting
import reading
import saving

SECTIONS = {
    "read": reading.tree,
    "large": reading.large_files,
    "restarts": reading.restarts,
    "latency": reading.latency,
    "scale": reading.scale,
    "nesting": nesting.nesting,
    "formats": formats.tree,
    "edit": saving.edits,
    "large-edits": saving.large_edits,
    "rounds": saving.rounds,
    "encode": saving.encode,
    "methods": saving.methods,
    "convert": saving.convert,
    "memory": saving.memory,
    "write": disks.writes,
    "sharing": disks.sharing,
}

for name in sys.argv[1:] or SECTIONS:
    if name not in SECTIONS:
        sys.exit(f"no section {name!r}; choose from {', '.join(SECTIONS)}")
    print(f"\n== {name}: {SECTIONS[name].__doc__}", flush=True)
    SECTIONS[name]()
