"""MkDocs hooks. The site mirrors the repository, so that a relative link works in both."""

import inspect
import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

import bayes_fmmr as bf
from bayes_fmmr.results.answers import Results

ROOT = Path(__file__).parents[1]
PUBLISHED = ["README.md", "CHANGELOG.md", "docs/**/*", "reports/**/*", "models/*.toml", "notebooks/*.ipynb"]
LISTED = {"models": "Model files", "notebooks": "Notebooks"}
# Results that users meet without importing them.
RETURNED = [
    "analysis.result.Analysis",
    "selection.Choice",
    "fitting.validation.Validation",
    "results.checks.diagnostics.Diagnostics",
]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, the repository's under their own paths, and the generated pages."""
    paths = sorted(path for pattern in PUBLISHED for path in ROOT.glob(pattern) if path.is_file())
    own = [
        File(path.relative_to(ROOT).as_posix(), str(ROOT), config.site_dir, config.use_directory_urls)
        for path in paths
        if path.suffix not in (".py", ".pyc")
    ]
    generated = {f"{folder}/README.md": listing(folder, paths) for folder in LISTED}
    generated |= {"docs/reference.md": reference(), "code.css": HtmlFormatter().get_style_defs(".highlight")}
    own += [File.generated(config, name, content=text) for name, text in generated.items()]
    return Files([*(file for file in files if file.src_dir != config.docs_dir), *own])


def on_page_markdown(markdown: str, page: Page, files: Files, **_: object) -> str:
    """Lead a link to a folder to its first page. Name, without a link, a source file that the site lacks."""

    def redirect(link: re.Match[str]) -> str:
        text, target = link.groups()
        path = Path(os.path.normpath(Path(page.file.src_uri).parent / target)).as_posix()
        for index in ("README.md", "index.html"):
            if files.get_file_from_path(f"{path}/{index}"):
                return f"[{text}]({target.rstrip('/')}/{index})"
        return text if (ROOT / path).exists() and not files.get_file_from_path(path) else link[0]

    return re.sub(r"\[([^\]]+)\]\((?!https?:)([^)#]+)\)", redirect, markdown)


def listing(folder: str, paths: list[Path]) -> str:
    links = (f"- [{path.name}]({path.name})\n" for path in paths if path.parent == ROOT / folder)
    return f"# {LISTED[folder]}\n\nFollow a link to download the file.\n\n{''.join(links)}"


def reference() -> str:
    """A page of everything public, which mkdocstrings fills from the signatures and docstrings."""
    modules = ["datasets", "plot", "baselines"]
    sections = {"bayes_fmmr": [name for name in bf.__all__ if name not in modules], "Results": RETURNED}
    for module in modules:
        sections[f"bayes_fmmr.{module}"] = [f"{module}.{name}" for name in getattr(bf, module).__all__]
    text = (
        "# API reference\n\nLook up any signature here. [API at a glance](api.md) sorts the names by task.\n"
    )
    for title, names in sections.items():
        text += f"\n## {title}\n" + "".join(f"\n::: bayes_fmmr.{name}\n" for name in names)
    # These are functions of the fit's record, which mkdocstrings cannot follow from the class.
    text += "\n## A fit's tables\n\nEach is a method of `Fit`, which supplies `record`.\n"
    for name, method in vars(Results).items():
        if inspect.isfunction(method) and method.__module__ != Results.__module__ and name[0] != "_":
            options = f"    options: {{heading: Fit.{name}, toc_label: Fit.{name}}}"
            text += f"\n::: {method.__module__}.{method.__name__}\n{options}\n"
    return text
