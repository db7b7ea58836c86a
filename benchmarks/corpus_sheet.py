"""Draw the real and the synthetic windows that the bundled model trains on."""

import argparse
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from pretrain.corpus import CorpusStream
from pretrain.recipe import load_pretrain_recipe

ROWS, POINTS = 10, 500
LONG, SHORT = 1024, 128  # Contexts of the recipe.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", help="the folder of real sets (docs/data.md)")
    parser.add_argument("output", type=Path, help="a PNG file")
    arguments = parser.parse_args()
    data = load_pretrain_recipe("bundled").data
    *real, synthetic = data.sources
    shapes = [shape for shape in data.windows if shape.members == 1 and shape.context in (LONG, SHORT)]
    shapes.sort(key=lambda shape: -shape.context)
    real = [
        replace(source, path=arguments.corpus, contexts=[shape.context])
        for shape in shapes
        for source in real
        if source.serves(shape)
    ]
    figure = Figure(figsize=(14, 8), layout="constrained")
    columns = figure.subplots(ROWS, 4).T
    for index, (kind, sources) in enumerate({"synthetic": [synthetic], "real": real}.items()):
        with closing(CorpusStream(replace(data, windows=shapes, sources=sources))) as stream:
            long, short = (next(stream)["past_values"][:, 0, -POINTS:] for _ in shapes)
        for panels, size, windows in zip(columns[index::2], ("long", "short"), (long, short), strict=True):
            panels[0].set_title(f"{kind}, {size}")
            for panel, values in zip(panels, windows[:: len(windows) // ROWS], strict=False):
                panel.plot(values, linewidth=0.7, color=f"C{index}")
                panel.set_axis_off()
    figure.savefig(arguments.output, dpi=80)


if __name__ == "__main__":
    main()
