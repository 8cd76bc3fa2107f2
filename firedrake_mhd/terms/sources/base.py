"""Entries of ``sources`` that are more than a function of the state at a point."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from firedrake import Function
from ufl.core.expr import Expr

from firedrake_mhd.meshes.discretisation import Discretisation
from firedrake_mhd.physics.equations import State
from firedrake_mhd.physics.system import IdealMHD
from firedrake_mhd.problem.boundary_faces import Boundary
from firedrake_mhd.stage.additions import Additions, Variant
from firedrake_mhd.terms.base import Term


class Setting(NamedTuple):
    """The run that a source is to act in."""

    discretisation: Discretisation
    equations: IdealMHD
    boundaries: tuple[Boundary, ...]
    state: Function  #: the gas, which is current whenever user code runs
    kept: Mapping[str, Function]  #: what a checkpoint has of `SourceTerm.kept`
    place: int = 0  #: the source's, in the user's list


class SourceTerm(Term):
    """A `SourceModel` in one run. It is called as any source is, and has launches of its own.

    Attributes
    ----------
    is_explicit
        Whether a stage takes an Euler step of its rate. Otherwise its `additions` integrate that.
    needs_steps
        Whether it is defined only by the solver's own steps, and has no rate outside them.
    is_approximate
        Whether its force is found on the mesh, with an error that an equilibrium is to cancel.
    is_balanced
        With refinement: whether an equilibrium cancels such a force anew on each forest.
    changing
        Any ``Function``s in its rate that its launcher changes. That must then call
        `SourceLauncher.refill`.
    """

    is_explicit: ClassVar[bool] = True
    needs_steps: ClassVar[bool] = False
    is_approximate: ClassVar[bool] = False
    is_balanced = False
    changing: tuple[Function, ...] = ()

    @abstractmethod
    def __call__(self, state: State, t: Expr) -> Expr:
        """The rate of ``(ρ, ρv, B, E)`` at a point."""

    def additions(self, variant: Variant) -> Additions:
        return Additions()

    def follow(self, u: Function, t: float) -> None:
        """Outside a step: make the rate that of some state, for a weak form. Collective."""

    def kept(self) -> Mapping[str, Function]:
        """For a checkpoint: scalar functions with the state's nodes, under frozen names."""
        return {}


class SourceModel(ABC):
    """What the user makes. It holds settings alone, so several runs may share it."""

    @abstractmethod
    def term(self, setting: Setting) -> SourceTerm:
        """It raises ``ValueError`` on all ranks if it cannot act in that run."""
