"""What a format declares about itself, and how the declarations are found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module
from typing import get_args

from opfd.grid.model import Grid
from opfd.schemas.formats import FormatName, PowsyblFormat
from opfd.schemas.options import ReadOptions


@dataclass(frozen=True)
class Format:
    """An input format. Detection tries every format's `recognises_bytes` before any format's `recognises_text`."""

    title: str  # completes the sentence "This option is for …"
    read: Callable[[bytes, ReadOptions], Grid]
    why_no_taps: str  # completes the sentence "taps=optimised has no effect: …"
    why_no_switches: str = "the grid has no line or switch in service"  # likewise for switches=optimised
    why_no_controls: str = "the format has no local controls"  # likewise for controls=followed
    recognises_bytes: Callable[[bytes], object] = lambda _: False  # gets the unpacked file
    recognises_text: Callable[[str], object] = lambda _: False  # gets the file's start, left-stripped
    options: tuple[str, ...] = ()  # which of `control=sgens`, `master`, `storage=devices` and `shapes` it takes
    advice: Mapping[str, str] = field(default_factory=dict)  # what to do instead of an option that it does not take


@cache
def all_formats() -> dict[str, Format]:
    """Import the declaration of every format in the registry, and return them by name."""
    return {
        name: import_module("opfd.formats.powsybl.format").FORMATS[name]
        if name in get_args(PowsyblFormat)
        else import_module(f"opfd.formats.{name}.format").FORMAT
        for name in get_args(FormatName)
    }
