"""A paragraph for the methods section of a paper, filled in from a fit."""

from collections.abc import Iterator, Sequence

from bayescc_jax.results.record import Record


def methods_paragraph(record: Record) -> str:
    return " ".join([*_design(record), *_model(record), *_sampling(record)])


def _design(record: Record) -> Iterator[str]:
    counts = record.counts
    yield f"The cohort had {counts['rows']:,} members, of whom {counts['cases']:,} had the event."
    if counts.get("spells", 0) > counts["rows"]:
        yield f"Their follow-up was recorded in {counts['spells']:,} spells."
    if counts.get("dropped"):
        yield f"Another {counts['dropped']:,} had incomplete data and were excluded."
    if "subcohort" in counts:
        yield f"The subcohort had {counts['subcohort']:,} members."
    if record.has_gaps:
        partly = f", and partial for {counts['partly_measured']:,}" if counts["partly_measured"] else ""
        columns = _listed(record.expensive)
        yield f"Measurements of {columns} were complete for {counts['measured']:,} members{partly}."
    if counts.get("below_limit"):
        yield f"For {counts['below_limit']:,}, a value was known only to be at or below an assay's limit."


def _model(record: Record) -> Iterator[str]:
    strata = record.counts["strata"]
    baseline = f" and a separate baseline hazard in each of {strata:,} strata" if strata > 1 else ""
    yield (
        f"We fitted a Bayesian Cox model, {record.formula}, to the whole cohort, with Breslow's method for "
        f"ties{baseline}."
    )
    if record.competing:
        yield (
            f"Each competing cause ({_listed(record.competing)}; {record.counts['competing']:,} events) "
            "had its own cause-specific Cox model, and absolute risks are cumulative incidences."
        )
    if record.has_gaps and record.robust:
        yield (
            "Unmeasured values were assumed to be missing at random, and were multiply imputed given the "
            "covariates and the outcome. This robust estimate targets the full cohort's Cox fit, and is not "
            "the posterior of Yiu et al. (arXiv:2007.12974)."
        )
    elif record.has_gaps:
        yield (
            "Following Yiu et al. (arXiv:2007.12974), the partial likelihood was averaged over the "
            "unmeasured values, which were assumed to be missing at random."
        )
        yield f"The imputation model was: {_choice(record, 'imputation')}."
        if record.auxiliary:
            auxiliaries = _listed(record.auxiliary)
            yield f"We assumed that {auxiliaries} had no effect on the hazard given the covariates."
    yield f"The prior on the log hazard ratios was: {_choice(record, 'prior')}."


def _sampling(record: Record) -> Iterator[str]:
    settings, found = record.settings, record.diagnostics
    if record.robust:
        yield (
            f"We took {settings['chains'] * settings['draws']:,} draws in bayescc-jax {record.version} "
            f"({_choice(record, 'sampler')}; seed {settings['seed']})."
        )
        if record.failures:
            yield f"THE ESTIMATE DID NOT CONVERGE: {'; '.join(record.failures)}."
        yield "Hazard ratios are means of the draws, with central 95% intervals."
        return
    chains = "one chain" if settings["chains"] == 1 else f"each of {settings['chains']:,} chains"
    thinning = f", one in every {settings['thin']:,} iterations," if settings["thin"] > 1 else ""
    yield (
        f"We sampled the posterior by Markov chain Monte Carlo in bayescc-jax {record.version} "
        f"({_choice(record, 'sampler')}; seed {settings['seed']}), and kept {settings['draws']:,} "
        f"draws{thinning} from {chains} after {settings['warmup']:,} iterations of warm-up."
    )
    if record.failures:
        yield f"THE SAMPLER DID NOT CONVERGE: {'; '.join(record.failures)}."
    else:
        yield (
            f"The largest R-hat was {found.r_hat:.3f}, and the smallest bulk and tail effective sample "
            f"sizes were {found.ess_bulk:,.0f} and {found.ess_tail:,.0f}."
        )
    yield "Hazard ratios are posterior means, with central 95% credible intervals."


def _choice(record: Record, name: str) -> str:
    return record.choices[name].replace(" (default)", "")


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
