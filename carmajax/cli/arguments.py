"""The commands and their options."""

import argparse
import contextlib
from collections.abc import Callable
from typing import Any, NoReturn

import carmajax

_LIST: dict[str, Any] = {"nargs": "+", "action": "extend"}
_DRIVERS = {
    "brownian": (None, 0),
    "compound_poisson": ("CompoundPoisson", 1),
    "gamma": ("Gamma", 1),
    "variance_gamma": ("VarianceGamma", 2),
    "nig": ("NIG", 3),
    "stable": ("Stable", 2),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today could become ambiguous in a later release.
        super().__init__(**keywords, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        if "FILE --example is required" in message or "--shocks: invalid choice" in message:
            message += "; FILE must come before an option that takes a list"
        self.exit(2, f"carmajax: error: {message} (see {self.prog} --help)\n")


class _Driver(argparse.Action):
    """Stores the name of a class of `carmajax.levy`, and its arguments."""

    def __call__(  # type: ignore[override]
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: list,
        *_: object,
    ) -> None:
        name, count = _DRIVERS.get(values[0], (None, None))
        try:
            numbers = list(map(float, values[1:]))
        except ValueError:
            numbers, count = [], None
        if len(numbers) != count:
            parser.error(f"--driver must be {self.help}")
        namespace.driver = name and (name, numbers)


class _Law(_Driver):
    """Stores the same, or a lone name as that of a family."""

    def __call__(  # type: ignore[override]
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: list,
        *_: object,
    ) -> None:
        if len(values) > 1:
            super().__call__(parser, namespace, values)
        else:
            namespace.driver = ("Brownian", []) if values == ["brownian"] else values[0]


def _level(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 < float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"must lie between 0 and 1, such as 0.95; got {text}")


def _pair(text: str) -> tuple[str, str]:
    column, sign, label = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"must be a column and a label, as in id=7; got {text}")
    return column, label


def _setting(text: str) -> tuple[str, float]:
    name, _, number = text.rpartition("=")
    with contextlib.suppress(ValueError):
        return name, float(number)
    raise argparse.ArgumentTypeError(f"must be a name and a number, as in 'B[0,1]=0'; got {text}")


def _add_spelling(add: Callable[..., object]) -> None:
    add("--flags", metavar="COL", **_LIST, help="anything but zero there drops the row")
    add("--missing", metavar="TEXT", **_LIST, help="marks of a missing value, such as -99, or none")
    add("--separator", metavar="CHAR", help="one character, tab, space or none")
    add("--decimal", choices=["point", "comma"])
    add("--date-order", choices=["dmy", "mdy", "ymd"])
    add("--encoding", metavar="NAME")


def _add_file(command: argparse.ArgumentParser, per_value: bool = True) -> None:
    source = command.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "file", nargs="?", metavar="FILE", help="a table: text, xlsx, FITS, Parquet, ..."
    )
    source.add_argument(
        "--example", choices=["sunspots", "macro"], help="data that ship with the package"
    )
    add = command.add_argument_group(
        "reading the file", "A column is a name, a number from 1, or none."
    ).add_argument
    add("--time", metavar="COL", help="times or dates; 1,2,3 for year, month and day")
    add("--value", metavar="COL", **_LIST, help="one column for each series")
    unused = "none, if a column is mistaken for"
    errors = "error bars, one column for each series" if per_value else f"{unused} error bars"
    bands = "labels that split the values into series" if per_value else f"{unused} band labels"
    add("--error", metavar="COL", **_LIST, help=errors)
    add("--band", metavar="COL", help=bands)
    add("--group", metavar="COL", help="labels of the members of a panel; none joins them")
    add("--where", metavar="COL=LABEL", type=_pair, action="append", help="read only these rows")
    _add_spelling(add)
    add("--sheet", metavar="NAME")
    add("--table", metavar="N", help="one of several tables, or a FITS extension")
    add("--member", metavar="NAME", help="one of several files in a zip archive")


def _add_inspect(command: argparse.ArgumentParser) -> None:
    _add_file(command)
    command.add_argument("--json", action="store_true", help="print one JSON object")


def _add_output(command: argparse.ArgumentParser, save: bool = False) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object")
    command.add_argument("--plot", metavar="PNG", help="write a figure (png, pdf or svg)")
    if save:
        command.add_argument(
            "--save", metavar="FILE", help="write the fit, for forecast or cj.load"
        )


def _add_process(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    source = command.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--ar", type=float, nargs="+", metavar="A", help="a1 ... ap of a CARMA model"
    )
    source.add_argument("--fit", metavar="FILE", help="the model of a saved fit")
    add("--ma", type=float, nargs="+", metavar="B", help="b0 ... bq (default: 1)")
    add("--mean", type=float)
    add("-n", "--n", type=int, required=True, help="the number of rows")
    add("--dt", type=float, help="the time step (default: the fit's, or 1)")
    add("--key", type=int, default=0, help="the random seed (default: 0)")
    add(
        "--driver",
        nargs="+",
        metavar="SPEC",
        action=_Driver,
        help="brownian (default), compound_poisson RATE, gamma SHAPE, variance_gamma SHAPE SKEW, "
        "nig ALPHA BETA DELTA or stable ALPHA SKEW",
    )


def _add_criterion(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--criterion",
        choices=["aic", "aicc", "bic"],
        default="bic",
        help="for choosing the order (default: bic)",
    )


def _component(text: str) -> str | tuple[int, ...]:
    numbers = text.split(",")
    return tuple(map(int, numbers)) if all(map(str.isdigit, numbers)) else text


def _rank(text: str) -> int | str:
    if text != "auto" and not text.isdigit():
        raise argparse.ArgumentTypeError(f"must be a whole number, or auto; got {text}")
    return text if text == "auto" else int(text)


def _add_structure(command: argparse.ArgumentParser, largest: str) -> Callable[..., object]:
    """Returns the way to add another choice of a model."""
    add = command.add_mutually_exclusive_group().add_argument
    add("--order", type=int, nargs=2, metavar=("P", "Q"), help="CARMA(P, Q), for each series")
    parts = "a sum of drw, oscillator, cycle, matern32, matern52, random_walk, integrated, or "
    parts += "orders such as 2,1"
    add("--components", type=_component, nargs="+", metavar="PART", help=parts)
    add("--max-order", type=int, metavar="P", help=f"the largest order to try, {largest}")
    return add


def _add_law(add: Callable[..., object], use: str) -> None:
    families = "nig, variance_gamma, jump_diffusion, gamma or compound_poisson"
    text = f"a family to fit ({families}), or a law such as nig ALPHA BETA DELTA; {use}"
    add("--driver", nargs="+", metavar="SPEC", action=_Law, help=text)


def _add_model(add: Callable[..., object]) -> None:
    methods = "qml (default), reml, weighted, whittle, adjusted_whittle, indirect, robust or "
    methods += "non_gaussian"
    add("--method", default="qml", metavar="M", help=methods)
    add("--dt", type=float, help="the time step of rows that have no times (default: 1)")
    add("--time-unit", metavar="UNIT", help="what times count in: second, hour, day, ..., year")
    add("--periods", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the range to search")
    add("--no-mean", action="store_true", help="take the mean as zero")
    add("--trend", action="store_true", help="estimate a linear trend")
    add("--trend-degree", type=int, dest="trend", metavar="K", help="a polynomial one")
    add("--jitter", action="store_true", help="estimate extra white noise")
    shared = "the same, correlated between the series"
    add("--full-jitter", action="store_const", const="full", dest="jitter", help=shared)
    add("--factors", type=int, metavar="K", help="the series share K copies of the model")
    rank = "the number of equilibria among series that wander; for fit, auto tests for it"
    add("--cointegration", type=_rank, metavar="R", help=rank)
    add("--initial", choices=["stationary", "conditional", "free"], default="stationary")
    add("--lags", type=float, nargs=2, metavar=("LOW", "HIGH"), help="one process, delayed")
    _add_law(add, "kept with the fit")


def _add_batch(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("files", nargs="+", metavar="FILES", help="long tables, or folders of Parquet files")
    add("--by", required=True, metavar="COL", help="the labels of the objects")
    add("--out", required=True, metavar="FILE", help="the results: .parquet or .csv")
    add("--time", metavar="COL")
    add("--value", metavar="COL", **_LIST)
    add("--error", metavar="COL", **_LIST)
    add("--band", metavar="COL")
    _add_spelling(add)
    _add_structure(command, "if none is given (default: 2)")
    add("--criterion", choices=["aic", "aicc", "bic"], help="for choosing the order (default: bic)")
    add("--diagonal", action="store_true", help="one CARMA for each of several bands or values")
    _add_model(add)
    add("--features", action="store_true", help="add amplitudes and time scales, with intervals")
    add("--workers", type=int, metavar="N", help="(default: one for each core)")
    add("--chunk-size", type=int, metavar="N", help="the objects in a part of the results")
    add("--progress", action=argparse.BooleanOptionalAction, help="(default: on a terminal)")


def _add_fit(command: argparse.ArgumentParser) -> None:
    _add_file(command)
    add, structure = command.add_argument, _add_structure(command, "if none is given")
    structure(
        "--indices", type=int, nargs="+", metavar="K", help="MCARMA with these Kronecker indices"
    )
    _add_criterion(command)
    _add_model(add)
    add("--drivers", type=int, metavar="M", help="with --indices, fewer drivers than series")
    add("--steady-state", action="store_true", help="use the limiting Kalman gain throughout")
    add("--cov-lags", type=int, metavar="N", help="the order of the sandwich's autoregression")
    add("--only-band", metavar="LABEL", **_LIST, help="fit only these bands")
    add("--window-end", metavar="COL", help="each value is the mean from its time to this one")
    add("--inputs", metavar="FILE", **_LIST, help="tables of inputs, on their own times")
    add("--input", metavar="COL", **_LIST, help="the inputs' columns, by default in FILE itself")
    add("--response", type=int, metavar="P", help="the order of the inputs' own response")
    add("--hold", choices=["step", "linear", "impulse"], help="of the inputs (default: step)")
    add("--random-mean", action="store_true", help="with --group, a level for each member")
    add(
        "--posterior",
        type=int,
        nargs="?",
        const=2000,
        metavar="DRAWS",
        help="sample the posterior, which --plot and --save then write (default: 2000 draws)",
    )
    add("--key", type=int, help="the posterior's random seed (default: 0)")
    _add_output(command, save=True)


def _add_svarma(command: argparse.ArgumentParser) -> None:
    _add_file(command, per_value=False)
    add, pair = command.add_argument, {"type": int, "nargs": 2, "metavar": ("P", "Q")}
    structure: Any = command.add_mutually_exclusive_group().add_argument
    structure("--order", **pair, help="the AR and MA orders")
    structure("--max-order", **pair, help="the largest orders to try (default: 2 2)")
    _add_criterion(command)
    add(
        "--shocks",
        nargs="+",
        choices=["t", "laplace", "skewed_t", "gaussian"],
        default=["t"],
        help="one density, or one for each shock (default: t)",
    )
    add("--scheme", choices=["A", "B", "C"], default="A", help="for labelling shocks (default: A)")
    add("--non-invertible", action="store_true", help="allow MA zeros outside the unit circle")
    add("--recursive", action="store_true", help="hold B lower triangular")
    add("--no-mean", action="store_true", help="take the mean as zero")
    add("--trend", action="store_true", help="add a linear trend to each equation")
    add("--regressors", metavar="COL", **_LIST, help="add these columns to each equation")
    held = "hold entries, such as 'ar2[0,1]=0' or 'long_run[0,1]=0'"
    add("--fixed", metavar="NAME=VALUE", type=_setting, **_LIST, help=held)
    add("--horizon", type=int, default=20, help="of the responses (default: 20)")
    add("--bootstrap", type=int, metavar="N", help="replications for errors and bands")
    add("--key", type=int, default=0, help="the bootstrap's random seed (default: 0)")
    _add_output(command, save=True)


def _add_forecast(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FIT", help="a file from fit --save or svarma --save")
    when = command.add_mutually_exclusive_group()
    when.add_argument("--steps", type=int, help="how many steps ahead (default: 10)")
    when.add_argument("--at", metavar="TIME", **_LIST, help="times, or dates like 2024-01-31")
    later = "a table of the fit's regressors, with one row for each step"
    command.add_argument("--regressors", metavar="FILE", help=later)
    command.add_argument("--component", metavar="NAME", help="with --at, a part or an input")
    command.add_argument("--inputs", metavar="FILE", **_LIST, help="later values of the inputs")
    command.add_argument("--group", metavar="LABEL", help="one member of a panel")
    wider = "include the error of the estimates in the band"
    command.add_argument("--estimation-error", action="store_true", help=wider)
    _add_law(command.add_argument, "in place of the fit's own")
    command.add_argument(
        "--level", type=_level, default=0.95, help="of the intervals (default: 0.95)"
    )
    _add_output(command)


def _add_study(command: argparse.ArgumentParser) -> None:
    _add_process(command)
    command.add_argument("--replications", type=int, default=200, help="(default: 200)")
    command.add_argument("--method", default="qml", metavar="M", help="as for fit")
    command.add_argument("--features", action="store_true", help="report their intervals' coverage")
    command.add_argument(
        "--checkpoint", metavar="FOLDER", help="a folder from which a stopped study resumes"
    )
    _add_output(command)


# Each command is run by the module of its name.
_COMMANDS = {
    "batch": (_add_batch, "fit each object of a catalogue; the same command resumes"),
    "fit": (_add_fit, "fit a model to a file, choosing the order if none is given"),
    "forecast": (_add_forecast, "predict from a saved fit, as CSV"),
    "inspect": (_add_inspect, "show how a file would be read"),
    "simulate": (_add_process, "draw a sample path, as CSV"),
    "study": (_add_study, "run a Monte Carlo study of an estimator"),
    "svarma": (_add_svarma, "fit a structural VARMA model with independent shocks to a file"),
}


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="carmajax", description="Continuous-time ARMA models of time series.")
    top.add_argument("--version", action="version", version=f"carmajax {carmajax.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (add, text) in _COMMANDS.items():
        add(commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}."))
    return top
