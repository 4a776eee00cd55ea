"""The table, the page and the contact sheets, made from saved records.

A record has `name`, `about` and `figures`. It has `skipped` or `failed` if there is no result.
`earlier` holds another run's records by name.
"""

from html import escape

import numpy as np

from .figures import COLUMNS, FIGURES, faults, text, worse
from .pictures import LEGEND, contact_sheet

MARKS = "! is beyond its limit (for the error: behind the input or RL20); ^ is worse than before."
SHORT = {"over best": "/best", "rejected": "reject", "peaks lost": "peaks", "hits found": "hits"}
SHORT |= {
    "over RL": "/RL",
    "resolution": "FWHM",
    "worst flux": "worst",
    "seconds": "s",
    "advice": "adv",
}
WIDTHS = dict.fromkeys(COLUMNS, 7) | {"rejected": 8, "lambda": 8, "seconds": 4, "advice": 4}
STYLE = """body{font:14px sans-serif;margin:1em} img{max-width:100%} small{color:#666}
table{border-collapse:collapse} td,th{border:1px solid #ccc;padding:2px 6px;text-align:right}
td:first-child{text-align:left} th{position:sticky;top:0;background:#eee}
.fault{color:#c00;font-weight:bold} .worse{background:#fd8} pre{white-space:pre-wrap}"""


def _before(record, earlier):
    return earlier.get(record["name"], {}).get("figures", {})


def _marked(record, earlier):
    figures = record["figures"]
    bad, fallen = faults(figures), worse(figures, _before(record, earlier))
    return {
        name: text(name, figures[name]) + "!" * (name in bad) + "^" * (name in fallen)
        for name in FIGURES
        if name in figures
    }


def _trouble(record):
    for state in ("skipped", "failed"):
        if state in record:
            return f"{state}: {record[state].strip().splitlines()[-1]}"
    return None


def heading():
    return f"{'case':34}" + "".join(f"{SHORT.get(n, n):>{WIDTHS[n]}}" for n in COLUMNS)


def row(record, earlier):
    if trouble := _trouble(record):
        return f"{record['name']:34} {trouble}"
    cells, before = _marked(record, earlier), _before(record, earlier)
    line = "".join(f" {cells.get(name, '-'):>{WIDTHS[name] - 1}}" for name in COLUMNS)
    notes = [f"{name} {cell}" for name, cell in cells.items() if name not in COLUMNS]
    recalled = [n for n in before if n in cells and ("^" in cells[n] or n == "error")]
    notes += [f"[{name} was {text(name, before[name])}]" for name in recalled]
    if before and earlier[record["name"]]["fingerprint"] != record["fingerprint"]:
        notes.append("[the input differs]")
    return f"{record['name']:34}{line}  {' '.join(notes)}".rstrip()


def summary(records, earlier):
    done = [r for r in records if r["figures"]]
    counts = {state: sum(state in r for r in records) for state in ("failed", "skipped")}
    lines = [
        f"{len(done)} restored in {sum(r['figures']['seconds'] for r in done):.0f} s, "
        f"{sum(bool(faults(r['figures'])) for r in done)} of them with a fault; "
        f"{counts['failed']} failed, {counts['skipped']} skipped."
    ]
    judged = [r for r in done if "error" in r["figures"]]
    for label, others in {
        "RL20's": [r["figures"]["RL20"] for r in judged],
        "the earlier run's": [_before(r, earlier).get("error") for r in judged],
    }.items():
        if ratios := [r["figures"]["error"] / e for r, e in zip(judged, others, strict=True) if e]:
            mean = np.exp(np.mean(np.log(ratios)))
            lines.append(f"Error over {label}: geometric mean {mean:.3f}, worst {max(ratios):.2f}.")
    real = [r for r in done if r["name"].startswith(("sky", "micro", "pair"))]
    if real:
        lines.append(
            f"{sum(bool(r['advice']) for r in real)} of {len(real)} real images get advice."
        )
    kinds = {}
    for record in judged:
        parts = record["name"].split("-")
        kind = "-".join(parts[: 1 + parts[-1].isdigit() * (parts[0] != "sim")])
        kinds.setdefault(kind, []).append(record["figures"])
    for kind, figures in kinds.items():
        ratios = [f["over RL"] for f in figures]
        lines.append(
            f"{kind}: error over the best Richardson-Lucy's {np.exp(np.mean(np.log(ratios))):.3f}, "
            f"worst {max(ratios):.2f}; {sum(f['error'] > f['input'] for f in figures)} of "
            f"{len(figures)} behind the input."
        )
    if earlier:
        fallen = [
            r["name"]
            for r in records
            if worse(r["figures"], _before(r, earlier)) or ("failed" in r and _before(r, earlier))
        ]
        lines.append(f"Worse than before: {', '.join(fallen) or 'none'}.")
    return lines


def _html_table(records, earlier):
    head = "".join(f'<th title="{escape(FIGURES[n].meaning)}">{n}</th>' for n in COLUMNS)
    rows = []
    for record in records:
        cells, before, name = {}, _before(record, earlier), escape(record["name"])
        for figure, cell in _marked(record, earlier).items():
            kind = "fault " * ("!" in cell) + "worse" * ("^" in cell)
            was = f" <small>({text(figure, before[figure])})</small>" if figure in before else ""
            cells[figure] = f'<span class="{kind}">{cell}</span>{was}'
        others = [f"{figure} {cell}" for figure, cell in cells.items() if figure not in COLUMNS]
        line = [f'<a href="#{name}">{name}</a>', *(cells.get(n, "") for n in COLUMNS)]
        line.append(escape(_trouble(record) or "") + ", ".join(others))
        rows.append("<tr>" + "".join(f"<td>{cell}</td>" for cell in line) + "</tr>")
    return f"<table><tr><th>case</th>{head}<th>other</th></tr>{''.join(rows)}</table>"


def write_page(folder, records, earlier):
    parts = [f'<!doctype html><meta charset="utf-8"><title>Field suite</title><style>{STYLE}']
    parts.append("</style><h1>Field suite</h1>")
    notes = [*summary(records, earlier), f"{MARKS} An earlier run's figures are in brackets."]
    parts += [f"<p>{escape(line)}</p>" for line in notes]
    parts += [_html_table(records, earlier), "<ul>"]
    parts += [f"<li><b>{name}</b>: {escape(f.meaning)}</li>" for name, f in FIGURES.items()]
    parts.append(f"</ul><p>{LEGEND} Click a picture for a close-up.</p>")
    for record in records:
        name = escape(record["name"])
        parts.append(f'<h2 id="{name}">{name}</h2><p>{escape(record["about"])}</p>')
        if record["figures"]:
            parts.append(_html_table([record], earlier))
            parts.append(f'<a href="cases/{name}.png"><img src="strips/{name}.png" alt=""></a>')
            parts += [f"<p><i>{escape(line)}</i></p>" for line in record["advice"]]
        detail = record.get("failed") or record.get("skipped") or record["summary"]
        parts.append(f"<pre>{escape(detail)}</pre>")
    (folder / "index.html").write_text("\n".join(parts), encoding="utf-8")


def write_sheets(folder, records, earlier, cases_each=6):
    for stale in folder.glob("sheet-[0-9][0-9].png"):
        stale.unlink()
    strips = [
        (
            folder / "strips" / f"{record['name']}.png",
            f"{record['name']}: {record['about']}",
            ",  ".join(f"{name} {cell}" for name, cell in _marked(record, earlier).items()),
        )
        for record in records
        if record["figures"]
    ]
    for number, start in enumerate(range(0, len(strips), cases_each), 1):
        contact_sheet(strips[start : start + cases_each]).save(folder / f"sheet-{number:02}.png")
