"""MkDocs hooks: the pages kept at the top of the repository, and the table of settings."""

from pathlib import Path

from mkdocs.structure.files import File

from napari_robust_deconv.data._settings import DEFAULTS, PARAMETERS

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "CONTRIBUTING.md", "LICENSE": "LICENSE.md"}


def on_files(files, config):
    for source, page in PAGES.items():
        text = (ROOT / source).read_text(encoding="utf-8")
        text = (
            text.replace("](docs/", "](")
            .replace('src="docs/', 'src="')
            .replace("](LICENSE)", "](LICENSE.md)")
        )
        files.append(File.generated(config, page, content=text))
    return files


def on_page_markdown(markdown, **_):
    return markdown.replace("<!-- settings table -->", settings_table())


def settings_table():
    rows = ["| Setting | Default | Unit | Meaning | May be a list |", "|---|---|---|---|---|"]
    for name, parameter in PARAMETERS.items():
        default = "not set" if DEFAULTS[name] is None else f"`{DEFAULTS[name]}`"
        listed = "yes" if parameter.per_part or parameter.per_axis else ""
        rows.append(f"| `{name}` | {default} | {parameter.unit} | {parameter.help} | {listed} |")
    return "\n".join(rows)
