"""What runs in each case's own process."""

import importlib


def _cases(family: str) -> dict:
    import jax

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    return importlib.import_module(f"experiments.benchmarks.cases.{family}").CASES


def case_names(family: str) -> list[str]:
    return list(_cases(family))


def run_case(family: str, name: str) -> dict:
    from experiments.benchmarks.harness import measure

    return measure(_cases(family)[name]())
