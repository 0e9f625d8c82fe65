"""The copulas and base correlations in job files."""

from jaxcred.engine.model import Model
from jaxcred.io.families.single_name import build_pool
from jaxcred.io.quotes import read_quotes
from jaxcred.io.saved import load
from jaxcred.io.section import Section
from jaxcred.models.copula import BaseCorrelation, GaussianCopula, StudentCopula


def _base_correlation(section: Section) -> BaseCorrelation:
    given: dict[str, object] = (
        {"quotes": section.read("quotes", read_quotes)} if "quotes" in section else {}
    )
    if "mapped_from" in section:
        given["mapped_from"] = _index(section.table("mapped_from"))
    return build_pool(BaseCorrelation, section, **given)


def _index(section: Section) -> Model:
    """The base correlations that a bespoke pool is mapped from: their keys, or a saved model."""
    section.kind({BaseCorrelation.kind: None}, BaseCorrelation.kind)
    if "file" not in section:
        return _base_correlation(section)
    model = section.read("file", load, is_table=False)
    section.close()
    return model


BUILDERS = {
    GaussianCopula.kind: lambda section: build_pool(GaussianCopula, section),
    StudentCopula.kind: lambda section: build_pool(StudentCopula, section),
    BaseCorrelation.kind: _base_correlation,
}
