"""matplotlib is an extra, imported only when something is drawn."""

from typing import Any


def new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(6, 3.5), layout="constrained")[1]
