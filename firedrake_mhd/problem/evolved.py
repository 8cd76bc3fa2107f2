"""All that a run evolves, as the ``Function``s that users and checkpoints see."""

from collections.abc import Mapping

from firedrake import Function

from firedrake_mhd.meshes.spaces import nodal_space
from firedrake_mhd.problem import Problem


class Evolved:
    """The gas's state, and the system's further components beside it.

    Parameters
    ----------
    auxiliary
        Values to start from, by name. Any other auxiliary field starts at zero.

    Attributes
    ----------
    state
        ``(ρ, ρv, B, E)``.
    auxiliary
        A scalar ``Function`` for each of the system's auxiliary fields.
    """

    def __init__(
        self, problem: Problem, state: Function, auxiliary: Mapping[str, Function] | None = None
    ) -> None:
        d, self.state = problem.discretisation, state
        self.auxiliary = {
            name: Function(nodal_space(d.mesh, d.degree), name=name)
            for name in problem.equations.auxiliary
        }
        for name, function in self.auxiliary.items():
            if auxiliary and name in auxiliary:
                function.assign(auxiliary[name])

    @property
    def parts(self) -> tuple[Function, ...]:
        """In the order of the system's components, as back ends load and store them."""
        return self.state, *self.auxiliary.values()
