"""`jaxsurv split`."""

from functools import partial
from typing import Annotated

import typer

import jaxsurv
from jaxsurv._cli import options as shared
from jaxsurv._cli.options import option
from jaxsurv._cli.output import check_writable, plain_messages, show_table

_column = partial(option, "Columns of the result", metavar="NAME")


def split(
    file: shared.DataFile,
    formula: Annotated[str, typer.Argument(help='The outcome, such as "Surv(time, event)".')],
    cut: Annotated[str, option("Periods", "The times at which a period ends.", "X,Y")],
    id: Annotated[str, _column("The subjects; id by default, and made if absent.")] = "id",
    period: Annotated[str, _column("The period's number; period by default.")] = "period",
    start: Annotated[str | None, _column("By default the formula's, or tstart.")] = None,
    stop: Annotated[str | None, _column("By default the formula's, or tstop.")] = None,
    event: Annotated[str | None, _column("By default the formula's, or event.")] = None,
    missing: shared.Missing = None,
    no_timefix: shared.NoTimefix = None,
    encoding: shared.Encoding = None,
    separator: shared.Separator = None,
    decimal: shared.Decimal = None,
    day_first: shared.DayFirst = None,
    keep_case: shared.KeepCase = None,
    sheet: shared.Sheet = None,
    out: shared.Out = None,
    json: shared.JsonRows = False,
) -> None:
    """Split follow-up at given times. Fit the result with --cluster id."""
    given = dict(locals())
    from jaxsurv._cli import values
    from jaxsurv._data.missing_codes import read_missing_option

    with plain_messages():
        check_writable(out, inputs=[file])
        table = shared.call(
            jaxsurv.split_follow_up,
            formula=formula,
            data=shared.read_file(given),
            cut=values.numbers(cut),
            missing=read_missing_option(missing or []),
            timefix=not no_timefix,
            **{name: given[name] for name in ("id", "period", "start", "stop", "event")},
        )
        show_table(table, out, json)
