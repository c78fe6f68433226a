"""Write files in the format that their names promise, so that no reader sees half of one."""

import gzip
import importlib.util
import io
import os
import secrets
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsurv._data.files.table_formats import FORMATS, Format, with_numbers
from jaxsurv._exceptions import DataError

UNFINISHED = ".partial"  # the suffix of a file that is still being written


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace the file at `path` in one step. A failure leaves the old one as it was."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{secrets.token_hex(8)}{UNFINISHED}"
    try:
        if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
            Path(path).write_bytes(content)  # a pipe or a device cannot be replaced
            return
        try:
            with open(draft, "xb") as stream:
                if target.is_file():
                    os.chmod(draft, target.stat().st_mode)
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as problem:
        raise DataError(f"Cannot write {os.fspath(path)!r}: {problem.strerror}.") from None


def check_table(path: str | os.PathLike[str]) -> Format:
    """The format that the name promises; CSV if it has no ending, as a pipe has none."""
    name = Path(Path(path).name.lower())
    ending = (name.with_suffix("") if name.suffix in _COMPRESSORS else name).suffix or ".csv"
    if ending not in FORMATS:
        raise DataError(
            f"Cannot write {os.fspath(path)!r}: there is no table format {ending!r}. End the name "
            f"in one of {', '.join(FORMATS)}; to compress it, add {', '.join(_COMPRESSORS)}."
        )
    if (package := FORMATS[ending].needs) and importlib.util.find_spec(package) is None:
        raise DataError(f"Writing {os.fspath(path)!r} needs {package}: install jaxsurv[formats].")
    return FORMATS[ending]


def check_saved_fit(path: Any) -> None:
    """A saved fit is JSON. Its name may end in anything that does not promise another format."""
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in _NOT_JSON:
        raise DataError(
            f"Cannot write {os.fspath(path)!r}: a saved fit is JSON, not {Path(path).suffix!r}. "
            "End the name in .json."
        )


def write_table(
    path: str | os.PathLike[str], table: pd.DataFrame, as_written: Sequence[str] = ()
) -> None:
    """Write the format that the name promises, without the index. Text is UTF-8.

    Args:
        as_written: columns that were read as text, and may hold numbers.
    """
    chosen, name = check_table(path), Path(path)
    content = chosen.render(with_numbers(table, as_written) if chosen.is_typed else table)
    content = content.encode() if isinstance(content, str) else content
    if compress := _COMPRESSORS.get(name.suffix.lower()):
        content = compress(content, name.stem)
    write_atomically(path, content)


def _zipped(content: bytes, name: str) -> bytes:
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as writer:
        writer.writestr(name if Path(name).suffix else f"{name}.csv", content)
    return archive.getvalue()


_COMPRESSORS: dict[str, Callable[[bytes, str], bytes]] = {
    ".gz": lambda content, _: gzip.compress(content, mtime=0),
    # Python can be built without these two.
    ".bz2": lambda content, _: importlib.import_module("bz2").compress(content),
    ".xz": lambda content, _: importlib.import_module("lzma").compress(content),
    ".zip": _zipped,
}
_NOT_JSON = {
    *(FORMATS.keys() - {".json", ".txt"}),
    *_COMPRESSORS,
    *(".doc", ".docx", ".odt", ".rtf", ".pdf", ".png", ".svg", ".jpg", ".xls", ".ods"),
    *(".dta", ".sav", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".mat", ".feather"),
    *(".pkl", ".pickle", ".joblib", ".npy", ".npz", ".h5", ".hdf5", ".xml", ".toml"),
    *(".tar", ".zst", ".7z"),
}
