"""Approximate Riemann solvers. Each maps two states and a unit normal to a flux."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ufl import And, conditional, dot, ge, gt, max_value, min_value, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.physics.equations import State, centred_field, conserved

RiemannSolver = Callable[[State, State, Expr], Expr]

#: HLLD gives way to HLL when an Alfvén wave's speed, squared, is this close to a fast wave's.
DEGENERACY = 1e-4
#: And when a star state's pressure is under this share of the total pressure. Beside a node at the
#: floor, round-off would decide its sign, and the face's two cells might take different fluxes.
LEAST_PRESSURE = 1e-10
#: E depends on the observer, so it adds only what its round-off may hide: this share of it.
ENERGY_NOISE = 1e-13


def flux_rusanov(left: State, right: State, normal: Expr) -> Expr:
    """Local Lax–Friedrichs flux: the centred flux, damped at the fastest wave speed."""
    speed = max_value(left.signal_speed(normal), right.signal_speed(normal))
    return left.flux(normal, -speed, 0.5) + right.flux(normal, speed, 0.5)


def flux_fallback(left: State, right: State, normal: Expr) -> Expr:
    """Rusanov's flux, damped further at the Alfvén speed of the jump in B.

    A jump in B can drive waves faster than those of either side. This is the flux of last
    resort, for a step that smaller steps did not rescue.
    """
    jump = right.magnetic_field - left.magnetic_field
    speed = sqrt(dot(jump, jump)) / (sqrt(left.density) + sqrt(right.density))
    return flux_rusanov(left, right, normal) - 0.5 * speed * (right.vector - left.vector)


def flux_hll(left: State, right: State, normal: Expr) -> Expr:
    """Harten–Lax–van Leer flux: one mean state between the two fastest waves."""
    slowest, fastest = _davis_speeds(left, right, normal)
    sl, sr = min_value(slowest, 0), max_value(fastest, 0)
    return (1 / (sr - sl)) * (left.flux(normal, sl, sr) + right.flux(normal, sr, -sl))


def flux_hllc(left: State, right: State, normal: Expr) -> Expr:
    """HLLC flux of Li (2005): HLL with the contact wave restored.

    An isothermal gas has no contact, and takes HLLD.
    """
    return _sharpened_hll(_isothermal_hlld if left.is_isothermal else _hllc, left, right, normal)


def flux_hlld(left: State, right: State, normal: Expr) -> Expr:
    """HLLD flux of Miyoshi and Kusano (2005): HLL with the contact and Alfvén waves restored.

    For an isothermal gas it is that of Mignone (2007).
    """
    return _sharpened_hll(_isothermal_hlld if left.is_isothermal else _hlld, left, right, normal)


RIEMANN_SOLVERS: dict[str, RiemannSolver] = {
    "rusanov": flux_rusanov,
    "hll": flux_hll,
    "hllc": flux_hllc,
    "hlld": flux_hlld,
}


@dataclass(frozen=True, kw_only=True)
class OwnRiemannSolver(ABC):
    """One from a user's script, and what the scheme has found out about it.

    Attributes
    ----------
    resolves_contacts
        Whether it leaves a contact at rest standing.
    keeps_pressure_apart
        Whether it takes each state's `pressure`, rather than finding one from E.
    """

    resolves_contacts: bool = False
    keeps_pressure_apart: bool = True

    @abstractmethod
    def __call__(self, left: State, right: State, normal: Expr) -> Expr: ...


def resolves_contacts(riemann: RiemannSolver) -> bool:
    """Whether a solver leaves a contact at rest standing."""
    if isinstance(riemann, OwnRiemannSolver):
        return riemann.resolves_contacts
    return riemann in (flux_hllc, flux_hlld)


def with_normal_field(state: State, normal: Expr, value: Expr) -> State:
    """The state with another ``B·n``, and the same gas pressure."""
    own = dot(state.magnetic_field, normal)
    field = state.magnetic_field + (value - own) * normal
    energy = state.energy + 0.5 * (value - own) * (value + own)
    changed = state.with_vector(conserved(state.density, state.momentum, field, energy))
    changed.pressure = state.pressure
    return changed


def _davis_speeds(left: State, right: State, normal: Expr) -> tuple[Expr, Expr]:
    vl, vr = left.normal_velocity(normal), right.normal_velocity(normal)
    cl, cr = left.fast_speed(normal), right.fast_speed(normal)
    return min_value(vl - cl, vr - cr), max_value(vl + cl, vr + cr)


def _sharpened_hll(solver: RiemannSolver, left: State, right: State, normal: Expr) -> Expr:
    """``HLL(l, r) + (solver − HLL)(l′, r′)``, where ``l′`` and ``r′`` share the mean ``B·n``.

    The sharper solvers assume a continuous ``B·n``, which DG does not give them. Applied
    directly, they make negative pressures at low β.
    """
    mean = centred_field(left, right, normal)
    shared = with_normal_field(left, normal, mean), with_normal_field(right, normal, mean), normal
    return flux_hll(left, right, normal) + (solver(*shared) - flux_hll(*shared))


class _Fan:
    """The outer waves of a Riemann problem with continuous ``B·n``, and the contact between."""

    def __init__(self, left: State, right: State, normal: Expr) -> None:
        self.normal = normal
        self.bn = dot(left.magnetic_field, normal)
        self.sl, self.sr = _davis_speeds(left, right, normal)
        vl, vr = left.normal_velocity(normal), right.normal_velocity(normal)
        ml, mr = left.density * (self.sl - vl), right.density * (self.sr - vr)
        self.contact = (mr * vr - ml * vl + left.total_pressure - right.total_pressure) / (mr - ml)
        self.total_pressure = left.total_pressure + ml * (self.contact - vl)
        self.left, self.right = left, right

    def upwind(self, on_left: Expr, on_right: Expr) -> Expr:
        """Choose the side of the contact on which the face lies."""
        return conditional(ge(self.contact, 0), on_left, on_right)

    def behind(self, state: State, speed: Expr, field: Expr, work: Expr) -> State:
        """The state behind an outer wave, from the jump conditions, given its B and ``v·B``."""
        vn = state.normal_velocity(self.normal)
        inflow, scale = speed - vn, 1 / (speed - self.contact)
        push = (self.total_pressure - state.total_pressure) * self.normal
        momentum = inflow * state.momentum + push - self.bn * (field - state.magnetic_field)
        energy = (
            inflow * state.energy
            + (self.total_pressure * self.contact - state.total_pressure * vn)
            + self.bn * (dot(state.velocity, state.magnetic_field) - work)
        )
        vector = conserved(scale * inflow * state.density, scale * momentum, field, scale * energy)
        return State(vector, state.gamma)

    def flux(self, left_star: State, right_star: State) -> Expr:
        """The flux at the face, given the states behind the two outer waves."""
        left, right = self.left, self.right
        return self.upwind(
            left.flux(self.normal) + min_value(self.sl, 0) * (left_star.vector - left.vector),
            right.flux(self.normal) + max_value(self.sr, 0) * (right_star.vector - right.vector),
        )


def _hllc(left: State, right: State, normal: Expr) -> Expr:
    fan = _Fan(left, right, normal)
    swept = fan.sr * right.vector - fan.sl * left.vector - right.flux(normal) + left.flux(normal)
    mean = State((1 / (fan.sr - fan.sl)) * swept, left.gamma)
    field, work = mean.magnetic_field, dot(mean.velocity, mean.magnetic_field)
    return fan.flux(fan.behind(left, fan.sl, field, work), fan.behind(right, fan.sr, field, work))


def _hlld(left: State, right: State, normal: Expr) -> Expr:
    fan = _Fan(left, right, normal)
    bn, contact = fan.bn, fan.contact

    def star(state: State, speed: Expr) -> tuple[State, Expr]:
        """The state between a fast wave and its Alfvén wave, and whether it can be trusted."""
        vn = state.normal_velocity(normal)
        mass_flux = state.density * (speed - vn)
        gap = mass_flux * (speed - contact) - bn * bn
        distinct = gt(gap, DEGENERACY * bn * bn)
        turn = (contact - vn) / conditional(distinct, gap, mass_flux * (speed - vn))
        across = state.magnetic_field - bn * normal
        field = state.magnetic_field + (mass_flux * turn) * across
        velocity = state.velocity + (contact - vn) * normal - (bn * turn) * across
        behind = fan.behind(state, speed, field, dot(velocity, field))
        least = LEAST_PRESSURE * state.total_pressure + ENERGY_NOISE * state.energy
        is_warm = gt(behind.pressure, least)
        return behind, And(distinct, And(gt(behind.density, 0), is_warm))

    (sl, left_sound), (sr, right_sound) = star(left, fan.sl), star(right, fan.sr)
    rl, rr = sqrt(abs(sl.density)), sqrt(abs(sr.density))
    sign, scale = conditional(ge(bn, 0), 1.0, -1.0), 1 / (rl + rr)
    field_jump, velocity_jump = sr.magnetic_field - sl.magnetic_field, sr.velocity - sl.velocity
    velocity = scale * (rl * sl.velocity + rr * sr.velocity + sign * field_jump)
    field = scale * (
        rl * sr.magnetic_field + rr * sl.magnetic_field + (sign * rl * rr) * velocity_jump
    )

    near = State(fan.upwind(sl.vector, sr.vector), left.gamma)
    root = fan.upwind(-rl, rr)
    alfven = contact + abs(bn) / root
    work = dot(near.velocity, near.magnetic_field) - dot(velocity, field)
    inner = conserved(
        near.density, near.density * velocity, field, near.energy + root * sign * work
    )
    crossed = fan.upwind(min_value(alfven, 0), max_value(alfven, 0))
    flux = fan.flux(sl, sr) + crossed * (inner - near.vector)
    return conditional(And(left_sound, right_sound), flux, flux_hll(left, right, normal))


def _isothermal_hlld(left: State, right: State, normal: Expr) -> Expr:
    """ρ and ``ρv·n`` are those of HLL. Two Alfvén waves turn what lies along the face."""
    sl, sr = _davis_speeds(left, right, normal)
    bn, hll = dot(left.magnetic_field, normal), flux_hll(left, right, normal)
    ml, mr = (s.density * (w - s.normal_velocity(normal)) for s, w in ((left, sl), (right, sr)))
    density = (mr - ml) / (sr - sl)
    volume, root = 1 / density, sqrt(density)
    flow, alfven = sl - ml * volume, abs(bn) * root * volume

    def across(vector: Expr) -> Expr:
        return vector - dot(vector, normal) * normal

    def star(state: State, speed: Expr) -> tuple[Expr, Expr, Expr]:
        """ρv and B along the face, between a fast wave and its Alfvén wave, if they are apart."""
        vn, field = state.normal_velocity(normal), across(state.magnetic_field)
        gap = (speed - flow) ** 2 - alfven * alfven
        distinct = gt(gap, DEGENERACY * alfven * alfven)
        inverse = 1 / conditional(distinct, gap, (speed - vn) ** 2)
        momentum = density * across(state.velocity) - (bn * (flow - vn) * inverse) * field
        growth = (state.density * (speed - vn) ** 2 - bn * bn) * volume * inverse
        return momentum, growth * field, distinct

    (m_left, b_left, left_apart), (m_right, b_right, right_apart) = star(left, sl), star(right, sr)
    signed = conditional(ge(bn, 0), root, -root)
    m_inner = 0.5 * (m_left + m_right + signed * (b_right - b_left))
    b_inner = 0.5 * (b_left + b_right + (signed * volume) * (m_right - m_left))

    def at_face(on_left: Expr, between: Expr, on_right: Expr) -> Expr:
        return conditional(
            ge(flow - alfven, 0), on_left, conditional(gt(flow + alfven, 0), between, on_right)
        )

    momentum, field = at_face(m_left, m_inner, m_right), at_face(b_left, b_inner, b_right)
    outer = left.with_vector(hll)
    stress = dot(outer.momentum, normal) * normal + flow * momentum - bn * field
    flux = conserved(outer.density, stress, flow * field - (bn * volume) * momentum, outer.energy)
    is_inside = And(And(gt(sr, 0), gt(0, sl)), And(left_apart, right_apart))
    return conditional(is_inside, flux, hll)
