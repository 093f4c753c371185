"""The record of a run's finished and half-finished sums, from which it resumes."""

import json
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from iec.errors import CannotSave, InputError
from iec.files import replacing, source_digest
from iec.units import Array
from iec.version import __version__

Entries = dict[str, list[Array]]  # the state of each sum or iteration, by its name


@dataclass
class Checkpoint:
    """`fingerprint` identifies the deck, and `source` the program. The file is due every `interval` seconds."""

    path: Path
    fingerprint: str
    interval: float
    entries: Entries = field(default_factory=dict)
    source: str = field(default_factory=source_digest)

    def save(self) -> None:
        index = {name: len(state) for name, state in self.entries.items()}
        header = json.dumps({"version": __version__, "source": self.source, "deck": self.fingerprint, "index": index})
        arrays = [array for state in self.entries.values() for array in state]
        members = {f"arr_{i}": array for i, array in enumerate(arrays)} | {"header": np.array(header)}
        try:
            # This is np.savez, but for closing the archive when the disk is full, which NumPy 2.0 fails to do.
            with replacing(self.path) as stream, zipfile.ZipFile(stream, "w") as archive:
                for name, array in members.items():
                    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
        except OSError as error:
            raise CannotSave(
                f"Cannot write the checkpoint {self.path}: {error.strerror}. "
                "Any earlier one is intact: make room, and run again with --resume."
            ) from None

    def read(self) -> Entries:
        cure = "Delete it, or run with --force in place of --resume, to start afresh."
        try:
            with np.load(self.path) as stored:
                header = json.loads(str(stored["header"]))
                arrays = iter([stored[f"arr_{i}"] for i in range(len(stored.files) - 1)])
            version = header["version"]
            deck = header["deck"]
            index = header["index"]
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            raise InputError(f"The checkpoint {self.path} is damaged or is not a checkpoint. {cure}") from None
        if header.get("source") != self.source:
            raise InputError(
                f"The program has changed since iec {version} wrote the checkpoint {self.path}, and sums from "
                f"two programs cannot be mixed. Only that program can resume it. {cure}"
            )
        if deck != self.fingerprint:
            raise InputError(f"The checkpoint {self.path} belongs to a different deck. {cure}")
        return {name: [next(arrays) for _ in range(count)] for name, count in index.items()}
