"""Where an analysis keeps its files."""

import json
import shutil
import tempfile
import weakref
from contextlib import AbstractContextManager
from pathlib import Path

from bayes_fmmr.system.files import Drafts, PathLike, check_writable, locked


class Folder:
    """The user's `out`, or else a temporary folder that lasts as long as this object."""

    def __init__(self, out: PathLike | None) -> None:
        self.kept = out is not None
        if out is None:
            self.path = Path(tempfile.mkdtemp(prefix="bayes-fmmr-"))
            weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
        else:
            check_writable(out, folder=True)
            self.path = Path(out).expanduser().resolve()
        self.fits = self.path / "fits"

    @classmethod
    def at(cls, path: Path) -> "Folder":
        """An existing one, which may be read-only."""
        folder = cls.__new__(cls)
        folder.kept, folder.path, folder.fits = True, path.resolve(), path.resolve() / "fits"
        return folder

    def held(self) -> AbstractContextManager[None]:
        """Keep other runs out of the folder."""
        check_writable(self.fits, folder=True)
        return locked(self.fits / ".lock", self.path)

    def make_way_for(self, pages: list[str], drafts: Drafts) -> None:
        """Remove the pages that an earlier run listed, and nothing else: the user's files may be here too.

        Version 0.1.0 listed its pages in pages.json. They stay, as its groups cannot be found again.
        """
        register = self.fits / "written.json"
        stale = _listed(register) - _listed(self.fits / "pages.json") - set(pages)
        for file in [*self.path.glob("*.html"), *self.path.glob("*/*.html")]:
            if file.relative_to(self.path).as_posix() in stale:
                drafts.remove(file)
        drafts.path_for(register).write_text(json.dumps(pages), encoding="utf-8")


def _listed(register: Path) -> set[str]:
    try:
        return set(json.loads(register.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return set()
