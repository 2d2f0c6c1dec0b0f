"""The public GDSC screen, from a folder or downloaded once."""

import os
from pathlib import Path

from bayes_fmmr.data.drugs import Drugs
from bayes_fmmr.data.screen import Screen
from bayes_fmmr.errors import InputError
from bayes_fmmr.io.reading import read_screen

_HOST = "https://raw.githubusercontent.com"
_GDSCTOOLS = "CancerRxGene/gdsctools/770be3914a04ff047cbec2a2c66e55e465176e81/gdsctools/data"
_ARCANET = "alonsocampana/ARCANet/3fcd0c60269ff79253f161322032159d800da8df/data"
# Responses, features and drugs: each file's folder on the host, and its SHA-256.
_FILES = {
    "IC50_v17.csv.gz": (_GDSCTOOLS, "db719ed21ab8725611b9c2ff74dfc0063ff657bc4758ccc97489a047ec46f9d7"),
    "genomic_features_v17.csv.gz": (
        _GDSCTOOLS,
        "1bc36a0d332b2d3d7acc14960a4c053a5b5415f78d063d488ad4808b72d4a93b",
    ),
    "screened_compounds_rel_8.4.csv": (
        _ARCANET,
        "d3cbb8b595980b36bf92d54af1da1dd995d2e2ce624c7cc70aacf2a754dce782",
    ),
}


def load_gdsc(drugs: Drugs | None = None) -> Screen:
    """GDSC release v17 (Iorio et al. 2016): ln IC50 of 265 drugs in 988 lines, with mutations and tissues.

    The files come from the folder named by the environment variable BAYES_FMMR_DATA
    (or its subfolder gdsc-v17) if that is set. Otherwise they are downloaded once, 1.5 MB in all, into the
    user's cache. GDSC's terms allow research and teaching.

    Args:
        drugs: Names or IDs. By default, all.
    """
    folder = os.environ.get("BAYES_FMMR_DATA")
    responses, features, compounds = (_find(name, folder) if folder else _fetch(name) for name in _FILES)
    return read_screen(responses, features, drug_info=compounds, drugs=drugs)


def _url(name: str) -> str:
    return f"{_HOST}/{_FILES[name][0]}/{name}"


def _find(name: str, folder: str) -> Path:
    for home in (Path(folder, "gdsc-v17"), Path(folder)):
        if (path := home.expanduser() / name).is_file():
            return path
    raise InputError(
        f"BAYES_FMMR_DATA is {folder}, but {name} is neither there nor in its folder gdsc-v17. Save it there "
        f"from {_url(name)}, or unset BAYES_FMMR_DATA to have it downloaded."
    )


def _fetch(name: str) -> Path:
    import pooch  # slow to import, and the simulators next door have no use for it

    download = pooch.HTTPDownloader(timeout=30)
    try:
        return Path(
            pooch.retrieve(
                _url(name),
                f"sha256:{_FILES[name][1]}",
                name,
                pooch.os_cache("bayes-fmmr"),
                downloader=download,
            )
        )
    except (OSError, ValueError) as error:  # pooch raises ValueError for a wrong checksum
        cause = "its checksum is wrong" if "hash of downloaded" in str(error) else type(error).__name__
        sources = "".join(f"\n  {_url(file)}" for file in _FILES)
        raise InputError(
            f"Could not download {name} ({cause}). Put these files in a folder, and set the environment "
            f"variable BAYES_FMMR_DATA to it:{sources}"
        ) from error
