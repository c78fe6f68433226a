"""A sweep on disk: `study.json`, and a file in `chunks` for each finished chunk."""

import io
import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxsurv._data.files.output import UNFINISHED, write_atomically
from jaxsurv._exceptions import DataError
from jaxsurv._simulation.sweeps.results import STATUSES, Block

FORMAT, VERSION = "jaxsurv-sweep", 1
_ARRAYS = ("truth", "estimate", "se", "status")
_STUDY = ("scenario", "values", "cells", "estimators", "seed", "terms")


class Folder:
    """The folder of one study."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._manifest, self._chunks = self.path / "study.json", self.path / "chunks"

    def claim(self, study: Mapping[str, Any], terms: Sequence[str], replicates: int) -> None:
        """Start the folder, or make sure that it holds this very study."""
        manifest = {"format": FORMAT, "version": VERSION, **study, "terms": list(terms)}
        stored = self.manifest() if os.path.exists(self._manifest) else None
        for name in _STUDY:
            if stored is not None and stored[name] != manifest[name]:
                raise self.refusal(
                    f"its {name!r} is {_brief(stored[name])}, not {_brief(manifest[name])}"
                )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if stored is None and any(file.suffix != UNFINISHED for file in self.path.iterdir()):
                raise DataError(
                    f"The folder {str(self.path)!r} holds files, but no sweep. Name a new one."
                )
            if stored is None:
                self._write_manifest(manifest, replicates)
            self._chunks.mkdir(exist_ok=True)
        except OSError as problem:
            raise DataError(f"Cannot use the folder {str(self.path)!r}: {problem}.") from None

    def grow_to(self, replicates: int) -> None:
        """Record that this many replicates are wanted, unless more already were."""
        stored = self.manifest()
        if stored["replicates"] < replicates:
            self._write_manifest(stored, replicates)

    def refusal(self, reason: str) -> DataError:
        return DataError(
            f"The folder {str(self.path)!r} holds a different study: {reason}. Name another "
            "folder, or delete this one to start again."
        )

    def manifest(self) -> dict[str, Any]:
        """The description of the stored study."""
        try:
            stored = json.loads(self._manifest.read_bytes())
            is_sweep = stored["format"] == FORMAT
            is_newer = stored["version"] > VERSION
            is_sweep &= is_newer or all(name in stored for name in (*_STUDY, "replicates"))
        except (OSError, ValueError, KeyError, TypeError):
            is_sweep = False
        if not is_sweep:
            raise DataError(f"The folder {str(self.path)!r} has no readable study.json of a sweep.")
        if is_newer:
            raise DataError(f"A newer jaxsurv wrote {str(self.path)!r}. Upgrade to open it.")
        return stored

    def write(self, block: Block) -> None:
        content = io.BytesIO()
        np.savez(content, **{name: getattr(block, name) for name in _ARRAYS})
        name = f"{block.cell}-{block.start}-{block.stop}.npz"
        write_atomically(self._chunks / name, content.getvalue())

    def blocks(self) -> list[Block]:
        """Every finished chunk, in order."""
        manifest = self.manifest()
        blocks = [self._read(path, manifest) for path in self._chunks.glob("[0-9]*.npz")]
        return sorted(blocks, key=lambda block: block[:2])

    def _write_manifest(self, manifest: dict[str, Any], replicates: int) -> None:
        text = json.dumps(manifest | {"replicates": replicates}, indent=1)
        write_atomically(self._manifest, text.encode())

    def _read(self, path: Path, manifest: Mapping[str, Any]) -> Block:
        try:
            cell, start, stop = map(int, path.stem.split("-"))
            with np.load(path, allow_pickle=False) as stored:
                arrays = [stored[name] for name in _ARRAYS]
            shape = (stop - start, len(manifest["estimators"]), len(manifest["terms"]))
            is_whole = [array.shape for array in arrays] == [shape[::2], shape, shape, shape[:2]]
            is_whole &= bool(np.isin(arrays[-1], range(len(STATUSES))).all())
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
            is_whole = False
        if not is_whole or cell >= len(manifest["cells"]):
            raise DataError(f"The chunk {str(path)!r} is damaged. Delete it, and run the sweep.")
        return Block.of(cell, start, arrays, {})


def _brief(value: Any) -> str:
    text = json.dumps(value)
    return text if len(text) < 200 else f"{text[:200]}..."
