"""Where an analysis keeps its files."""

import json
import shutil
import tempfile
import weakref
from pathlib import Path

from bayes_fmmr.files import PathLike, atomic_path, check_writable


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

    def make_way_for(self, pages: list[str]) -> None:
        """Remove the pages that an earlier run listed, and nothing else: the user's files may be here too."""
        register = self.fits / "pages.json"
        try:
            earlier = set(json.loads(register.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            earlier = set()
        for file in [*self.path.glob("*.html"), *self.path.glob("*/*.html")]:
            if file.relative_to(self.path).as_posix() in earlier:
                file.unlink()
        with atomic_path(register) as draft:
            draft.write_text(json.dumps(pages), encoding="utf-8")
