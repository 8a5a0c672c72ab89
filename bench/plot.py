"""Draws the ratios to the peers, from the measurements that `run.py --json` wrote."""

import argparse
import json
from pathlib import Path

from run import load_case, pairs
from spmarket.plotting import ACCENT, new_figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measurements", type=Path)
    parser.add_argument("picture", type=Path)
    options = parser.parse_args()
    rows = [
        (ratio, {backend: slow["seconds"] / fast["seconds"] for backend, slow, fast in found})
        for name, runs in json.loads(options.measurements.read_text()).items()
        for ratio in load_case(name, small=False).ratios
        if ratio.label and (found := pairs(runs, ratio.slow, ratio.fast))
    ]
    if not rows:
        print("No peer was timed, so there is nothing to draw.")
        return
    figure, (axes,) = new_figure(size=(9.0, 1.3 + 0.34 * len(rows)))
    for place, (ratio, values) in enumerate(rows):
        value = values.get("cholmod") or next(iter(values.values()))
        axes.barh(place, value - 1, 0.62, left=1, color=ACCENT, label="measured")
        axes.plot([ratio.at_least] * 2, [place - 0.42, place + 0.42], c="#e69500", label="target")
        if "cholmod" in values and "superlu" in values:
            axes.plot(
                values["superlu"], place, "o", c="white", mec="black", label="without CHOLMOD"
            )
        text = f"{value:,.0f}" if value >= 10 else f"{value:.1f}"
        axes.text(1.12 * max(*values.values(), ratio.at_least), place, text, va="center")
    axes.set_yticks(range(len(rows)), [ratio.label for ratio, _ in rows])
    axes.set(xscale="log", xlabel="the peer's time over spmarket's", ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlim(0.9, 2 * axes.get_xlim()[1])
    axes.xaxis.set_major_formatter("{x:,.0f}")
    handles = dict(zip(*reversed(axes.get_legend_handles_labels()), strict=True))
    figure.legend(handles.values(), handles, loc="outside lower right", ncols=3, frameon=False)
    figure.savefig(options.picture, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
