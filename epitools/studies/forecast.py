"""`epitools forecast`: four weeks of critical care occupancy, in the forecast hubs' format."""

from __future__ import annotations

import argparse
import itertools
import math
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from epitools.checks import InputError
from epitools.studies.critical_care import people
from epitools.studies.reading_options import add_reading_arguments, read_chosen_series

if TYPE_CHECKING:
    import pandas as pd

SHOWN = 84  # days of reports in the chart
SHORT = 14  # days of reports, below which the starting guess still shows in the forecast
SETTLING = 42  # days that the filter needs to get over a break in the series
CROWDED = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the arguments of `epitools forecast`."""
    add_reading_arguments(parser)
    add = parser.add_argument
    add("--population", required=True, type=people, metavar="N", help="such as 60,000,000 or 6e7")
    add("--out", default="results", type=Path, metavar="DIR", help="default: %(default)s")
    add("--seed", type=int, default=0, metavar="N", help="seed of the ensemble")
    scored = "also score forecasts from earlier dates of the file"
    add("--backtest", action="store_true", help=scored)


def run(args: argparse.Namespace) -> int:
    """Forecast, print a summary, and write forecast.csv, forecast.png and perhaps backtest.csv."""
    from epitools.display.fans import plot_fan
    from epitools.display.plots import png_of
    from epitools.files.atomic import write_atomically
    from epitools.studies import tracking

    if args.out.exists() and not args.out.is_dir():
        raise InputError(f"{args.out} is a file. Give --out a folder.")
    seen, later = read_chosen_series(args)
    seen = tracking.recent(seen)
    first = tracking.start_filter(seen, args.population, args.seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # `_doubts` words them
        today, scores = tracking.backtest(first, seen) if args.backtest else (first, None)
        today = today.update({"C": seen})
    forecast = tracking.quantiles(today)

    title = f"Forecast from {_label(seen.index[-1])}"
    held_out = later[later.index <= forecast.index[-1]]
    figure = plot_fan(forecast, seen.iloc[-SHOWN:], held_out, "People in critical care", title)
    files: dict[str, str | bytes] = {
        "forecast.csv": _hub_table(forecast, seen).to_csv(index=False, lineterminator="\n"),
        "forecast.png": png_of(figure),
    }
    if scores is not None:
        files["backtest.csv"] = scores.round(4).to_csv(lineterminator="\n")
    for name, content in files.items():
        write_atomically(args.out / name, content)

    print(f"{seen.count()} reports, {_label(seen.index[0])} to {_label(seen.index[-1])}")
    weekly = forecast.iloc[6::7][[0.025, 0.25, 0.5, 0.75, 0.975]].rename_axis(None)
    header = ["2.5%", "25%", "median", "75%", "97.5%"]
    print(weekly.to_string(float_format="{:,.0f}".format, header=header))
    if scores is not None:
        print(_summary(scores))
    print(f"Wrote {', '.join(files)} to {args.out}")
    for doubt in _doubts(seen, today.samples["C"].median(), args.population):
        print(f"Warning: {doubt}", file=sys.stderr)
    return 0


def _label(when: pd.Timestamp | int) -> str:
    return str(when).removesuffix(" 00:00:00")


def _hub_table(forecast: pd.DataFrame, seen: pd.Series) -> pd.DataFrame:
    """One row for each day ahead and each quantile."""
    import pandas as pd

    from epitools.files.plans import FORMULA_MARKS

    name = str(seen.name)
    rows = [
        {
            "reference_date": _label(seen.index[-1]),
            "target": "'" + name if name.startswith(FORMULA_MARKS) else name,
            "horizon": horizon,
            "target_end_date": _label(when),
            "output_type": "quantile",
            "output_type_id": level,
            "value": round(value, 2),
        }
        for horizon, (when, values) in enumerate(forecast.iterrows(), start=1)
        for level, value in values.items()
    ]
    return pd.DataFrame(rows)


def _summary(scores: pd.DataFrame) -> str:
    """Coverage and loss for each week ahead, and in all."""
    weeks = (scores.index.get_level_values("horizon") + 6) // 7
    parts = {f"week {week}": part for week, part in scores.groupby(weeks)} | {"all": scores}
    dates = scores.index.get_level_values("reference_date").nunique()
    row = "{:<8}{:>9}{:>13}{:>13}{:>8}{:>10}"
    lines = [
        f"Backtest from {dates} earlier dates",
        row.format("ahead", "reports", "in 95% band", "in 50% band", "loss", "baseline"),
    ]
    for name, part in parts.items():
        held = [f"{part[column].mean():.0%}" for column in ("in_95%_band", "in_50%_band")]
        losses = [f"{part[column].mean():.3f}" for column in ("loss", "baseline_loss")]
        lines.append(row.format(name, len(part), *held, *losses))
    return "\n".join(lines)


def _far_apart(one: float, other: float, share: float) -> bool:
    """Whether two counts differ by more than a `share`, beyond what chance explains."""
    return abs(math.log1p(one) - math.log1p(other)) > share + 3 / math.sqrt(1 + max(one, other))


def _doubts(seen: pd.Series, occupied: float, population: float) -> list[str]:
    """Reasons to distrust the forecast, given the filter's estimate of the fraction `occupied`."""
    from epitools.data.periods import looks_cumulative

    doubts, last, estimate = [], seen.iloc[-1], population * occupied
    if looks_cumulative(seen.dropna(), is_flow=False):
        doubts.append(
            "The series hardly ever falls. If it is a running total, the forecast is wrong: choose "
            "the column of people who are in critical care on each day."
        )
    if len(seen) < SHORT or seen.count() < 3:
        doubts.append(
            "There are few reports since the first patient, so the forecast rests largely on a "
            "starting guess that the epidemic is growing."
        )
    if _far_apart(last, estimate, 0.1):
        doubts.append(
            f"The last report is {last:,.0f}, but the earlier ones point to {estimate:,.0f}, and "
            "the forecast starts from there. Check the last reports."
        )
    for (_, before), (when, after) in itertools.pairwise(seen.iloc[-SETTLING:].items()):
        if _far_apart(before, after, 0.4):
            doubts.append(
                f"The reports leap from {before:,.0f} to {after:,.0f} on {_label(when)}, which "
                "the filter may take for a change in transmission. Delete a wrong report, or, if "
                "what is counted has changed, all the rows before the change."
            )
            break
    if seen.max() > CROWDED * population:
        doubts.append(
            "Over one person in a thousand is in critical care, so the model runs short of people "
            "to infect, and expects a fall. Check the column and the population."
        )
    if (seen.dropna() % 1).any():
        doubts.append(
            "Some reports are not whole numbers. The forecast takes them for head counts: if they "
            "are rates, its bands are wrong."
        )
    return doubts
