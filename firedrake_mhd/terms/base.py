"""What the scheme asks of a term."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from firedrake import Function

from firedrake_mhd.backends.fused import FusedBackend
from firedrake_mhd.backends.launcher import Launcher
from firedrake_mhd.codegen.kernel import Kernel
from firedrake_mhd.discretisation.scheme import Scheme
from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.problem import Problem
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.stage.reference import Reference


class Term(ABC):
    """A part of the equations, or of their treatment, that a run may lack. It then costs nothing.

    Attributes
    ----------
    fields
        Any components that it adds to what is evolved.
    reference
        Any steady state whose rates it takes off all terms.
    """

    fields: tuple[Function, ...] = ()
    reference: Reference | None = None

    @abstractmethod
    def additions(self, variant: Variant) -> Additions:
        """Its operations in a stage."""

    @abstractmethod
    def launcher(self, backend: FusedBackend) -> Launcher:
        """Give a back end the arrays and the parameters that those read."""

    def weak_rate(self, problem: Problem, u: Function) -> Callable[[], Function] | None:
        """If it has a rate: a function that finds it from its weak form, for `u` as it then is."""
        return None

    def largest_kernels(self, scheme: Scheme) -> Sequence[Kernel]:
        """Any of its own that may need more local memory than a stage."""
        return ()

    def before_load(self) -> None:  # noqa: B027
        """Follow what user code has done to the state. Collective."""

    def after_store(self) -> None:  # noqa: B027
        """All that is evolved has just been copied out of the back end."""

    def take_initial(self, leaves: Discretisation, values: np.ndarray) -> None:  # noqa: B027
        """With refinement: ``[owned cell, node, component]`` on the first leaves. Collective.

        It may mend its own `fields` there.
        """

    def limit_transfer(self, old: np.ndarray, new: np.ndarray, centre: np.ndarray) -> None:  # noqa: B027
        """In a regrid: draw its `fields` in `new` towards a family's `centre`, to keep a bound.

        The arrays are ``[component, family, node]``.
        """


def reference_of(terms: Sequence[Term]) -> Reference:
    """That of whichever has one."""
    return next((term.reference for term in terms if term.reference), Reference())
