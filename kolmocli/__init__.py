"""Periodic normal and log-normal approximations of stochastic differential equations.

    model = kolmocli.load("seir.yaml")
    result = kolmocli.approximate(model)

Each name is imported on first use, so that a command loads only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from kolmocli.version import __version__ as __version__

if TYPE_CHECKING:
    from kolmocli.api.approximate import Approximation as Approximation
    from kolmocli.api.approximate import approximate as approximate
    from kolmocli.api.density import density as density
    from kolmocli.api.examples import example as example
    from kolmocli.api.examples import examples as examples
    from kolmocli.api.import_sbml import import_sbml as import_sbml
    from kolmocli.api.probability import probability as probability
    from kolmocli.api.sensitivity import sensitivity as sensitivity
    from kolmocli.api.simulate import simulate as simulate
    from kolmocli.api.sweep import sweep as sweep
    from kolmocli.api.transient import transient as transient
    from kolmocli.api.validate import validate as validate
    from kolmocli.api.verify_pd import check_certificate as check_certificate
    from kolmocli.api.verify_pd import verify_pd as verify_pd
    from kolmocli.errors import AccuracyError as AccuracyError
    from kolmocli.errors import InputError as InputError
    from kolmocli.errors import KolmoError as KolmoError
    from kolmocli.errors import Notice as Notice
    from kolmocli.errors import TheoryError as TheoryError
    from kolmocli.spec import configure as configure
    from kolmocli.spec import load as load
    from kolmocli.spec import loads as loads
    from kolmocli.spec.model import Model as Model

_HOMES = {
    "AccuracyError": "errors",
    "Approximation": "api.approximate",
    "InputError": "errors",
    "KolmoError": "errors",
    "Model": "spec.model",
    "Notice": "errors",
    "TheoryError": "errors",
    "approximate": "api.approximate",
    "check_certificate": "api.verify_pd",
    "configure": "spec",
    "density": "api.density",
    "example": "api.examples",
    "examples": "api.examples",
    "import_sbml": "api.import_sbml",
    "load": "spec",
    "loads": "spec",
    "probability": "api.probability",
    "sensitivity": "api.sensitivity",
    "simulate": "api.simulate",
    "sweep": "api.sweep",
    "transient": "api.transient",
    "validate": "api.validate",
    "verify_pd": "api.verify_pd",
}

if not TYPE_CHECKING:  # a checker that saw __getattr__ would accept any misspelt name
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'kolmocli' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"kolmocli.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return [*_HOMES, "__version__"]
