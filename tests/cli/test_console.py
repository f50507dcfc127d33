import pytest

from bayescc_jax.cli.console import in_options


@pytest.mark.parametrize(
    ("python", "options"),
    [
        ("Pass id='person', or name it in id=.", "Pass --id person, or name it in --id."),
        ("Pass id='person nr'.", "Pass --id 'person nr'."),
        ("pass below_limit={'il 6': 0.2}.", "pass --below-limit 'il 6=0.2'."),
        ('as in competing="status == 2"', 'as in --competing "status == 2"'),
        ("Use robust=True. Use robust=False.", "Use --robust. Leave out --robust."),
        ("Try imputation=Regression(log=['crp']).", "Try --log-scale crp."),
        ("Try imputation='flexible'.", "Try --imputation flexible."),
        ("use weighted_cox(..., method='prentice').", "use bayescc weighted --method prentice."),
        ("the column 'valid=1', and id == 3", "the column 'valid=1', and id == 3"),
    ],
)
def test_arguments_are_respelt_as_options(python, options):
    assert in_options(python) == options
