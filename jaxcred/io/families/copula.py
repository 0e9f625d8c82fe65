"""The Gaussian copula and base correlations in job files."""

from jaxcred.io.families.single_name import build_pool
from jaxcred.io.quotes import read_quotes
from jaxcred.io.section import Section
from jaxcred.models.copula import BaseCorrelation, GaussianCopula


def _base_correlation(section: Section) -> BaseCorrelation:
    given = {"quotes": section.read("quotes", read_quotes)} if "quotes" in section else {}
    return build_pool(BaseCorrelation, section, **given)


BUILDERS = {
    GaussianCopula.kind: lambda section: build_pool(GaussianCopula, section),
    BaseCorrelation.kind: _base_correlation,
}
