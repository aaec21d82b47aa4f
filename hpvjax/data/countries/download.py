"""Finding a source on disk, or downloading it. No file is used unless its checksum is right."""

import os
from pathlib import Path

import platformdirs
import pooch

from hpvjax.core.errors import InputError
from hpvjax.data.countries.sources import Source
from hpvjax.runtime.progress import track

SERVER = "https://raw.githubusercontent.com"
_RETRIES = 4
_SECONDS = (10, 60)
"""To connect, and then to wait for more."""


def cache_folder() -> Path:
    return Path(platformdirs.user_cache_dir("hpvjax"))


def data_folder(named: Path | None = None) -> Path:
    return Path(named or os.environ.get("HPVJAX_DATA") or cache_folder() / "sources").expanduser()


def fetch(source: Source, folder: Path) -> Path:
    """The source's file in `folder`. One that differs is an error, and is left alone."""
    path, server = folder / source.path, (os.environ.get("HPVJAX_DATA_URL") or SERVER).rstrip("/")
    present = path.exists()
    pooch.get_logger().setLevel("WARNING")
    store = pooch.Pooch(
        folder, f"{server}/", {source.path: source.sha256}, None, _RETRIES, allow_updates=False
    )
    try:
        with track(f"{'Checking' if present else 'Downloading'} {path.name}"):
            store.fetch(source.path, None, pooch.HTTPDownloader(timeout=_SECONDS, chunk_size=2**16))
        if not present:
            # pooch's files are private, and a folder of public data is often shared.
            path.chmod(0o644)
    except (OSError, ValueError) as error:
        if present and isinstance(error, ValueError):
            raise InputError(
                f"{path} has the wrong checksum: it is damaged, incomplete or edited, so was not "
                "used. Remove it, and run `hpvjax data fetch`. To use figures of your own, edit "
                "the files that `hpvjax init --country` writes."
            ) from None
        reason = error if isinstance(error, OSError) else "what arrived has the wrong checksum"
        raise InputError(
            f"Cannot get {path} from {server}: {reason}.\nTry again; or run `hpvjax data fetch "
            "--out FOLDER` on a machine with a network, copy that folder here, and name it in "
            "HPVJAX_DATA."
        ) from None
    return path
