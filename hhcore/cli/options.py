"""What the command accepts, and its help."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .. import models
from .._version import __version__
from ..description.constants import DEFAULT_TEMPERATURE
from ..io.paths import checked_target
from ..io.results import SUFFIXES
from ..simulation.request import DTYPES, METHODS
from .commands import check, fi, fit_model, info, list_features, run
from .sources import MODEL_FORMATS

_PICTURES = (".png", ".svg", ".pdf")
_LIST: dict[str, Any] = {"nargs": "+", "action": "extend"}  # given again, an option adds to its list
_MODEL_HELP = f"a file ({MODEL_FORMATS}), or one of {', '.join(models.__all__)}"
_SHAPE_THRESHOLD_HELP = "for spikes; by default one that the model or run was given, else they are found by shape"
_EXAMPLES = {
    "run": ["squid --density 10 --plot run.png", "cell.swc --membrane squid --add im.mod --current 2 -o run.csv"],
    "fi": ["connor_stevens --density 0 20 41 --plot fi.png"],
    "info": ["cell.nml"],
    "check": ["naf.mod --temperature 34 --plot"],
    "features": ["cell.abf --window 147 647"],
    "fit": ["squid cell.abf --area 2000 --vary area=500:9000 --vary leak.gbar=0.01:1 -o fitted.json"],
}


def command_line() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="hhcore", description="Simulate conductance-based neurons.", **_with_examples(_EXAMPLES, 1)
    )
    top.add_argument("--version", action="version", version=f"hhcore {__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    parser = _add_command(commands, "run", run, "simulate a model and list its spikes")
    _add_shared(parser, duration="100", nargs=None, metavar="X", drive="a step of X")
    parser.add_argument("--threshold", type=float, metavar="MV", help="for spikes; default the model's")
    parser.add_argument("--start", type=float, metavar="MS", help="of the step (default 0)")
    parser.add_argument("--stop", type=float, metavar="MS", help="of the step (default never)")
    parser.add_argument("--record", **_LIST, metavar="NAME", help="such as v na.m k.current_density (default v)")
    parser.add_argument("--every", type=float, metavar="MS", help="between samples")
    parser.add_argument("--features", **_LIST, metavar="NAME", help="print these, and by default record no trace")
    parser.add_argument("--window", type=float, nargs=2, metavar=("START", "STOP"), help="for --features, ms")
    parser.add_argument("-o", "--output", type=_file_ending_in(SUFFIXES), metavar="FILE", help="save as .csv or .npz")

    parser = _add_command(commands, "fi", fi, "compute an f-I curve")
    _add_shared(parser, duration="1000", nargs=3, metavar=("LOW", "HIGH", "COUNT"), drive="COUNT even drives in")
    parser.add_argument("--threshold", type=float, metavar="MV", help=_SHAPE_THRESHOLD_HELP)
    parser.add_argument("-o", "--output", "--csv", type=_file_ending_in((".csv",)), metavar="FILE", help="save as .csv")

    parser = _add_command(
        commands, "features", list_features, "measure the spikes and the step in each sweep of a recording"
    )
    _add_data(parser)
    parser.add_argument("--dt", type=float, metavar="MS", help="between samples, for text without times")
    parser.add_argument("-o", "--output", type=_file_ending_in((".csv",)), metavar="FILE", help="save as .csv")

    parser = _add_command(commands, "fit", fit_model, "fit a model to the sweeps of a recording")
    parser.add_argument("model", help=_MODEL_HELP)
    _add_data(parser, "the time that is compared, or with --features that of the step, ms")
    parser.add_argument("--vary", action="append", required=True, metavar="NAME=LOW:HIGH", help="may be repeated")
    parser.add_argument("--features", **_LIST, metavar="NAME", help="compare these in place of the samples")
    _add_edits(parser)
    parser.add_argument("--dt", type=float, metavar="MS", help="of the simulations; by default refined from 0.025")
    parser.add_argument("--seed", type=int, help="of the search; default 0")
    parser.add_argument("--starts", type=int, metavar="N", help="points to search from")
    _add_device(parser)
    parser.add_argument("-o", "--output", type=_file_ending_in((".json",)), metavar="FILE", help="save the model")
    parser.add_argument("--plot", type=_file_ending_in(_PICTURES), metavar="FILE", help="draw to .png, .svg or .pdf")
    parser.set_defaults(current=None)

    parser = _add_command(commands, "info", info, "describe this build, or a model")
    parser.add_argument("model", nargs="?", help=_MODEL_HELP)
    _add_parts(parser)

    parser = _add_command(commands, "check", check, "say what .mod files hold, or why they are refused")
    parser.add_argument("files", nargs="+", metavar="FILE.mod")
    parser.add_argument("--pointer", action="append", metavar="NAME=TARGET", help="bind a POINTER; may be repeated")
    _add_settings(parser)
    parser.add_argument("--temperature", type=float, default=DEFAULT_TEMPERATURE, metavar="C", help="for --plot")
    parser.add_argument(
        "--plot",
        nargs="?",
        const=True,
        type=_file_ending_in(_PICTURES),
        metavar="PICTURE",
        help="draw its gates and a clamp family to .png, .svg or .pdf (default FILE.png, in this folder)",
    )
    return top


def _add_command(commands: Any, name: str, command: Any, purpose: str) -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name, help=purpose, description=purpose, **_with_examples([name])
    )
    parser.set_defaults(command=command)
    return parser


def _with_examples(names: Iterable[str], most: int | None = None) -> dict[str, Any]:
    lines = [f"  hhcore {name} {example}" for name in names for example in _EXAMPLES[name][:most]]
    return {"epilog": "\n".join(["for example:", *lines]), "formatter_class": argparse.RawDescriptionHelpFormatter}


def _add_shared(parser: argparse.ArgumentParser, duration: str, nargs: Any, metavar: Any, drive: str) -> None:
    parser.add_argument("model", help=_MODEL_HELP)
    drives = parser.add_mutually_exclusive_group()
    drives.add_argument("--density", type=float, nargs=nargs, metavar=metavar, help=f"{drive} uA/cm2")
    drives.add_argument("--current", type=float, nargs=nargs, metavar=metavar, help=f"{drive} nA")
    _add_edits(parser)
    parser.add_argument("--duration", type=float, metavar="MS", help=f"default {duration}")
    parser.add_argument("--dt", type=float, metavar="MS", help="a fixed step; by default the error is controlled")
    parser.add_argument("--method", choices=METHODS, help="default adaptive, or second_order with --dt")
    parser.add_argument("--accuracy", type=float, help="of the adaptive method")
    _add_device(parser)
    parser.add_argument("--initial", type=float, metavar="MV", help="default the model's, else its rest")
    parser.add_argument("--plot", type=_file_ending_in(_PICTURES), metavar="FILE", help="draw to .png, .svg or .pdf")


def _add_data(parser: argparse.ArgumentParser, window_help: str = "of the step, ms") -> None:
    parser.add_argument("file", metavar="FILE", help="ABF, Igor wave, NWB, text, or a result saved as .npz")
    parser.add_argument("--window", type=float, nargs=2, metavar=("START", "STOP"), help=window_help)
    parser.add_argument("--threshold", type=float, metavar="MV", help=_SHAPE_THRESHOLD_HELP)
    parser.add_argument("--channel", type=_number_or_name, help="a number from 0, or a name")
    parser.add_argument("--sweeps", type=int, **_LIST, metavar="N", help="numbers from 0; default all")
    parser.add_argument("--unit", help="of the values, if the file states none")
    parser.add_argument("--holding", type=float, metavar="X", help="the amplifier's bias (nA) or holding level (mV)")
    parser.add_argument("--time-unit", metavar="UNIT", help="of the times, if the file states none")
    parser.add_argument("--time-column", type=_number_or_name, metavar="COLUMN", help="of text")
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="for text that can be read either way")


def _add_parts(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--membrane", metavar="MODEL", help="what covers a .swc, .asc or .h5 shape")
    parser.add_argument("--add", **_LIST, metavar="FILE.mod", help="more mechanisms, everywhere")
    parser.add_argument("--temperature", type=float, metavar="C", help="of a NeuroML cell whose file states none")


def _add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", help="cpu, the default; or cuda or cuda:N, for a GPU")
    parser.add_argument("--dtype", choices=DTYPES, help="default float64; float32 needs a GPU")


def _add_edits(parser: argparse.ArgumentParser) -> None:
    _add_parts(parser)
    parser.add_argument("--area", type=float, metavar="UM2", help="give a membrane a size, for currents in nA")
    _add_settings(parser)


def _add_settings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--set", action="append", metavar="NAME=VALUE", help="change a parameter; may be repeated")


def _file_ending_in(suffixes: Sequence[str]) -> Any:
    """Checks a path before the run, so that no work is lost to a slip in it."""

    def file(name: str) -> Path:
        if Path(name).suffix.lower() not in suffixes:
            raise argparse.ArgumentTypeError(f"{name!r} must end in {' or '.join(suffixes)}")
        try:
            checked_target(name)
        except OSError as error:
            raise argparse.ArgumentTypeError(str(error)) from None
        return Path(name)

    return file


def _number_or_name(text: str) -> int | str:
    return int(text) if text.isdecimal() else text
