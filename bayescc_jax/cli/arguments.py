"""The commands' options and help."""

import argparse
from importlib.metadata import version
from typing import Any, NoReturn

_OVERVIEW = """\
examples:
  bayescc demo
  bayescc fit cohort.csv --formula "Surv(time, event) ~ crp + age" --out results

exit status: 0 good, 2 bad input, 3 not converged, 130 interrupted"""

_FIT = """\
example:
  bayescc fit cohort.dta --formula "Surv(time, event) ~ crp + age + C(centre)" \\
      --expensive crp --auxiliary diet --subcohort subcohort --out results

Put a name such as `C15:0` in backticks, and the formula then in single quotes.

priors:
  default                        Student t(3, 0, 1) per SD, or per unit of a 0/1 term
  flat
  normal(loc, scale)             in the data's own units, like the next four
  student-t(df, loc, scale)
  cauchy(loc, scale)
  laplace(loc, scale)
  uniform(low, high)
  shrinkage(scale)               normal with a learnt scale, on the expensive terms
  horseshoe(scale, slab_scale, slab_df)
by term:
  --prior "age=normal(0, 0.1)" --prior "crp,il6,tnf=horseshoe\""""

_WEIGHTED = """\
example:
  bayescc weighted cohort.csv --formula "Surv(time, event) ~ crp + age" --method lin-ying

methods: prentice, self-prentice, barlow, kalbfleisch-lawless, lin-ying, chen-lo, borgan-i,
  borgan-ii, calibrated, nested-case-control, npmle, full-cohort"""

_SCAN = """\
example:
  bayescc scan cohort.csv --formula "Surv(time, event) ~ per_sd(marker) + age" \\
      --markers "protein_*" --subcohort subcohort --checkpoint scan.jsonl --out results

The word marker stands for each in turn. If any fails, the table says why, and the exit status is 3."""

_COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would stop working when an option is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        if message.endswith("required: FILE"):
            message += ". Put it before any option that takes several columns."
        self.exit(2, f"{self.prog}: error: {message}\nSee '{self.prog} --help' for an example.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bayescc", description="Bayesian Cox regression for case-cohort studies.", epilog=_OVERVIEW
    )
    parser.add_argument("--version", action="version", version=f"bayescc {version('bayescc-jax')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, epilog: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", epilog=epilog
        )

    fit = command("fit", "fit the Bayesian model to a whole cohort", _FIT)
    _add_study(fit, subcohort=None)
    _add_model(fit)
    _add_sampling(fit)
    _add_output(fit, saves_fit=True)
    _add_cache(fit)

    weighted = command("weighted", "fit a classical weighted estimator", _WEIGHTED)
    _add_study(weighted, subcohort="subcohort")
    _add_weighting(weighted)
    _add_format(weighted)

    scan = command("scan", "fit one model to each of many markers", _SCAN)
    _add_study(scan, subcohort=None)
    _add_model(scan)
    _add_scanning(scan)
    _add_cache(scan)

    summary = command("summary", "print a saved fit", "example:\n  bayescc summary results --format csv")
    summary.add_argument("saved", metavar="SAVED", help="a saved fit, or the folder that --out wrote")
    summary.add_argument("--cause", metavar="NAME", help="give the table of this competing event")
    _add_output(summary, saves_fit=False)

    demo = command(
        "demo", "fit a simulated study whose truth is known", "example:\n  bayescc demo --out demo"
    )
    demo.add_argument("--seed", type=_count, default=0, metavar="N", help="of the cohort and the chains")
    _add_output(demo, saves_fit=True)
    _add_cache(demo)
    return parser


def _add_study(parser: argparse.ArgumentParser, subcohort: str | None) -> None:
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, gzip, xlsx, Parquet, Stata, SAS or SPSS")
    add = parser.add_argument_group("study").add_argument
    add("--formula", required=True, help='"Surv([entry,] time, event) ~ terms"')
    add(
        "--subcohort",
        default=subcohort,
        metavar="COLUMN",
        help="marks the subcohort" + (f" (default: {subcohort})" if subcohort else ""),
    )
    add("--auxiliary", **_COLUMNS, default=[], help="predict the expensive columns; not in the Cox model")
    add("--sampling-strata", **_COLUMNS, default=[], help="within whose levels rows were sampled")
    add("--drop-incomplete", action="store_true", help="drop, and count, rows with gaps in cheap columns")
    add("--id", metavar="COLUMN", help="says whose each row is, if people have several (entry, time] rows")
    add(
        "--competing",
        **_COLUMNS,
        help='marks a competing event: a column, or a comparison such as "status == 2"; may be repeated',
    )

    add = parser.add_argument_group("reading FILE").add_argument
    add("--sheet", metavar="NAME", help="of a workbook (default: the one with the formula's columns)")
    add("--encoding", metavar="NAME", help="of its text, such as cp1250 (default: detected)")


def _add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add("--expensive", **_COLUMNS, help="to impute (default: the covariates that have gaps)")
    add(
        "--below-limit",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=NUMBER|COLUMN",
        help="values of NAME at or below the number, or marked in the column, are only known to be that low",
    )
    add(
        "--imputation",
        choices=["regression", "flexible", "bootstrap"],
        help="default: regression, by column type",
    )
    add("--robust", action="store_true", help="give the robust estimate in place of the paper's posterior")
    add("--log-scale", **_COLUMNS, default=[], help="regress these expensive columns on the log scale")
    add("--within", **_COLUMNS, default=[], help="bootstrap within the levels of these columns")
    add("--prior", action="append", default=[], metavar="[TERMS=]PRIOR", help="see below; may be repeated")


def _add_sampling(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--sampler", choices=["auto", "nuts", "pseudo-marginal"], help="default: auto")
    add("--chains", type=_count, default=4, metavar="N", help="default: 4")
    add("--draws", type=_count, default=1000, metavar="N", help="kept from each chain (default: 1000)")
    add("--warmup", type=_count, metavar="N", help="iterations (default: as many as are needed)")
    add("--seed", type=_count, default=0, metavar="N", help="the same seed gives the same draws (default: 0)")
    add("--checkpoint", metavar="FILE", help="keep progress here; repeating the command resumes")
    add("--precision", choices=["float64", "float32"], default="float64", help="of the work on each row")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: a bar in terminals only")

    add = parser.add_argument_group(
        "the paper's algorithms (these imply --sampler pseudo-marginal)"
    ).add_argument
    add("--B", type=_count, metavar="N", help="completed cohorts in each estimate (default: 1)")
    add("--rho", type=float, metavar="R", help="correlation of successive imputations (default: 0)")
    add("--rho-gamma", type=float, metavar="R", help="that of the imputation parameters (default: 0)")
    add("--thin", type=_count, metavar="N", help="iterations for each draw kept (default: 1)")


def _add_scanning(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("scanning").add_argument
    add("--markers", **_COLUMNS, default=[], help='names, or patterns in quotes such as "protein_*"')
    add("--markers-file", metavar="FILE", help="a text file with one of them on each line")
    add("--chains", type=_count, default=4, metavar="N", help="for a marker that is sampled (default: 4)")
    add("--draws", type=_count, default=1000, metavar="N", help="from each of those chains (default: 1000)")
    add("--seed", type=_count, default=0, metavar="N", help="default: 0")
    add("--checkpoint", metavar="FILE", help="keep finished markers here; repeating the command resumes")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: a bar in terminals only")

    add = _add_format(parser).add_argument
    add("--out", metavar="DIR", help="write the whole table and a volcano plot here")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")


def _add_weighting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("estimator").add_argument
    add("--method", default="prentice", help="see below (default: prentice)")
    add(
        "--cohort-size",
        nargs="+",
        action="extend",
        metavar="[LEVEL=]N",
        help="if FILE holds only the sample; with sampling strata, one for each level",
    )
    add("--ties", choices=["efron", "breslow"], default="efron", help="default: efron")
    add("--controls", type=_count, metavar="N", help="for each case, in a nested case-control sample")
    add("--weights", metavar="COLUMN", help="sampling weights of your own, in place of a method")


def _add_format(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("output")
    group.add_argument("--format", choices=["table", "csv", "json"], default="table", help="default: table")
    return group


def _add_output(parser: argparse.ArgumentParser, saves_fit: bool) -> None:
    add = _add_format(parser).add_argument
    add("--out", metavar="DIR", help=f"write the table{', the fit' * saves_fit} and an HTML report here")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    if saves_fit:
        add("--include-data", action="store_true", help="keep participants' data in the saved fit")


def _add_cache(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-cache", action="store_true", help="neither keep nor reuse compiled code")


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)
