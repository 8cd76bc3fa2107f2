"""docs/method.md and the switches of docs/low-beta.md in NumPy. It imports nothing of the package.

The mesh is periodic, of equal rectangles. A state is ``[cell x, cell y, node x, node y, 9]``.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import eigh
from scipy.optimize import brentq

GAMMA, FLOOR, TINY = 5 / 3, 1e-8, 1e-300
RHO, M, B, E, PSI = 0, slice(1, 4), slice(4, 7), 7, 8
#: The limits of three stages, by degree.
LIMITS = {2: 0.418, 3: 0.209}
#: Each stage's a and b.
FOUR_STAGES = (0, 1 / 2), (0, 1 / 2), (2 / 3, 1 / 6), (0, 1 / 2)


@dataclass(frozen=True)
class Constants:
    """As in the method's table."""

    decay: float = 0.2
    width: float = 0.12
    resolved_jump: float = 3e-3
    strong_shock: float = 3
    greatest_decay: float = 1.6
    reserve: float = 12
    jump_weight: float = 3
    resolved: float = 0.36
    modal_weight: float = 7
    modal_mach: float = 0.02
    incompressible: float = 0.1
    noise_share: float = 0.3
    greatest_noise: float = 5e-3
    noise_reach: float = 0.95
    least_slack: float = 1.1e-3
    heating: float = 5
    hidden_share: float = 0.75
    margin: float = 0.25
    contact: float = 4e-3
    entropy_share: float = 0.5
    density_share: float = 0.1


@dataclass(frozen=True)
class SwitchConstants:
    warm: float = 0.05
    compression: float = 0.015
    roughness: float = 0.008
    weakest_shock: float = 0.05
    strongest_shock: float = 3
    dissipation: float = 0.25


def dot(a, b):
    return (a * b).sum(axis=-1)


def velocity(u):
    return u[..., M] / u[..., :1]


def pressure(u):
    motion = dot(u[..., M], u[..., M]) / np.maximum(u[..., RHO], 1e-90)
    return (GAMMA - 1) * (u[..., E] - motion / 2 - dot(u[..., B], u[..., B]) / 2)


def adiabat(u):
    return np.maximum(u[..., RHO], 1e-90) ** GAMMA


def entropy(u):
    return pressure(u) / adiabat(u)


def fast_speed(u, axis=None):
    """Along an axis, or else across B."""
    sound = GAMMA * np.maximum(pressure(u), 0)
    both, along = sound + dot(u[..., B], u[..., B]), 0 if axis is None else u[..., 4 + axis]
    return np.sqrt((both + np.sqrt(both**2 - 4 * sound * along**2)) / (2 * u[..., RHO]))


def cleaning_speed(u):
    stiffness = np.maximum(GAMMA * pressure(u), dot(u[..., B], u[..., B]))
    return np.sqrt(stiffness / u[..., RHO]) + np.linalg.norm(velocity(u)[..., :2], axis=-1) / 2


def flux(u, axis, potential):
    """With cψ as the `potential`."""
    v, field, total = velocity(u), u[..., B], pressure(u) + dot(u[..., B], u[..., B]) / 2
    f = u * v[..., axis, None]
    f[..., M] -= field * field[..., axis, None]
    f[..., B] -= v * field[..., axis, None]
    f[..., E] += total * v[..., axis] + (potential - dot(v, field)) * field[..., axis]
    f[..., 1 + axis] += total
    f[..., 4 + axis] += potential
    f[..., PSI] = 0
    return f


def hll(left, right, axis):
    normal, jump = (left + right)[..., 4 + axis] / 2, (right - left)[..., 4 + axis]
    sides = left.copy(), right.copy()
    for u in sides:
        u[..., E] += (normal**2 - u[..., 4 + axis] ** 2) / 2
        u[..., 4 + axis] = normal
    speeds = [velocity(u)[..., axis] + s * fast_speed(u, axis) for u in sides for s in (-1, 1)]
    slow, fast = np.min(speeds, 0).clip(max=0)[..., None], np.max(speeds, 0).clip(min=0)[..., None]
    top = np.abs(speeds).max(axis=0)
    potential = (sum(cleaning_speed(u) * u[..., PSI] for u in (left, right)) - top * jump) / 2
    f, g = (flux(u, axis, potential) for u in sides)
    found = (fast * f - slow * g + slow * fast * (sides[1] - sides[0])) / (fast - slow)
    found[..., PSI] = top * (left - right)[..., PSI] / 2
    return found


def ramp(x, start):
    s = np.clip(x / start - 1, 0, 1)
    return s * s * (3 - 2 * s)


def exceeds(a, b):
    return a**4 / (a**4 + b**4 + TINY)


def nearby(values):
    return np.array([values, *(np.roll(values, s, axis) for axis in (0, 1) for s in (1, -1))])


def at_nodes(values):
    return values[:, :, None, None]


class Mesh:
    def __init__(self, degree, widths):
        self.p, self.h, top = degree, widths, legendre.Legendre.basis(degree)
        x = np.concatenate([[-1], top.deriv().roots(), [1]])
        self.nodes, self.w = (x + 1) / 2, 1 / (degree * (degree + 1) * top(x) ** 2)
        self.weights, self.modes = np.outer(self.w, self.w), legendre.legvander(x, degree)
        slopes = legendre.legval(x, legendre.legder(np.eye(degree + 1))).T
        self.derivative = 2 * slopes @ np.linalg.inv(self.modes)

    def along(self, matrix, values, axis):
        return np.moveaxis(np.tensordot(matrix, values, (1, 2 + axis)), 0, 2 + axis)

    def scaled(self, factors, values, axis):
        """With the modes along an axis multiplied by some factors."""
        return self.along(self.modes * factors @ np.linalg.inv(self.modes), values, axis)

    def mean(self, values):
        return np.tensordot(values, self.weights, ((2, 3), (0, 1)))

    def sides(self, values, axis):
        """The two of each cell's upper face."""
        return values.take(-1, 2 + axis), np.roll(values.take(0, 2 + axis), -1, axis)

    def slope(self, values, on_faces, axis):
        """The DG derivative, given values on the upper faces."""
        found = self.along(self.derivative, values, axis)
        ends, own = (np.moveaxis(a, 2 + axis, 0) for a in (found, values))
        ends[-1] += (on_faces - own[-1]) / self.w[0]
        ends[0] -= (np.roll(on_faces, 1, axis) - own[0]) / self.w[0]
        return found / self.h[axis]

    def gradient(self, values):
        return [self.slope(values, sum(self.sides(values, a)) / 2, a) for a in (0, 1)]

    def faces(self, values):
        """For each of a cell's four: its outward normal, and the values inside and outside."""
        for axis in 0, 1:
            inner, outer = self.sides(values, axis)
            yield np.eye(3)[axis], inner, outer
            yield -np.eye(3)[axis], np.roll(outer, 1, axis), np.roll(inner, 1, axis)

    def jumps(self, values):
        return np.concatenate([outer - inner for _, inner, outer in self.faces(values)], axis=2)

    def finest(self, values):
        top = np.arange(self.p + 1) == self.p
        return sum(self.mean(self.scaled(top, values, axis) ** 2) for axis in (0, 1))

    def stiffness(self):
        """Λ, from the modes that are even or odd about each face."""
        rates, mass = [], np.diag(self.w)
        for odd in product((0, 1), repeat=2):
            ends = np.zeros(self.p + 1)
            ends[[0, -1]] = odd
            slope = self.derivative + np.diag(ends * np.sign(0.5 - self.nodes) / self.w)
            rates += [eigh(slope.T @ mass @ slope + self.p * np.diag(ends), mass)[0][-1]]
        return max(rates) * sum(h**-2 for h in self.h)


def squared_motion(change, mean):
    """``δv² + δB²/ρ``."""
    push = change[..., M] - change[..., :1] * velocity(mean)
    return (dot(push, push) / mean[..., RHO] + dot(change[..., B], change[..., B])) / mean[..., RHO]


class Scheme:
    """The default with HLL and total energy. `drift` is V₀."""

    def __init__(self, mesh, u, drift, constants):
        self.mesh, self.u, self.drift, self.c = mesh, u, drift, constants
        self.lower, self.upper = entropy(u).min(axis=(2, 3)), entropy(u).max(axis=(2, 3))
        self.relaxation = self.lower / self.upper * (1 - self.lower / self.upper)
        self.jump = self.noise = np.zeros(u.shape[:2])

    def step(self, dt):
        u = start = self.u
        self.sense(u, dt / 2)
        for number, (a, b) in enumerate(FOUR_STAGES):
            rate, powell = self.l1(u)
            u = u + a * (start - u) + b * dt * (rate + self.shock_rate(u))
            if is_last := number == 3:
                u, motion, modal = self.damp(u, dt)
            u = self.add_powell(u, b * dt * powell)
            u = self.bound(u, motion, modal) if is_last else self.keep(u, 0 * self.lower)
        self.u = u

    def l1(self, u):
        mesh, c, v, field = self.mesh, cleaning_speed(u), velocity(u), u[..., B]
        rate = -sum(
            mesh.slope(flux(u, a, c * u[..., PSI]), hll(*mesh.sides(u, a), a), a) for a in (0, 1)
        )
        div = sum(slopes[..., a] for a, slopes in enumerate(mesh.gradient(field)))
        decay = self.c.decay * sum(1 / h for h in mesh.h) / LIMITS[mesh.p]
        rate[..., PSI] -= c * (div + decay * u[..., PSI])
        offset = v[..., 2] - self.drift
        across = v[..., 2] - 2 * offset.clip(-c, c) + offset.clip(-2 * c, 2 * c)
        rate[..., 6] -= across * div
        powell = np.zeros_like(u)
        powell[..., M], powell[..., B], powell[..., E] = field, v, dot(v, field) - c * u[..., PSI]
        powell[..., 6] -= across
        return rate, -div[..., None] * powell

    def sense(self, u, euler):
        mesh, c, mean = self.mesh, self.c, self.mesh.mean(u)
        jump = np.sqrt(squared_motion(mesh.jumps(u), mean[:, :, None]).mean(axis=2))
        rough = ramp(np.maximum(jump, nearby(self.jump).max(0)) / fast_speed(mean), c.resolved_jump)
        own = np.minimum(c.noise_share * jump / fast_speed(mean), c.greatest_noise)
        self.jump, self.noise = jump, np.maximum(own, c.noise_reach * nearby(self.noise).max(0))

        dx, dy = mesh.gradient(velocity(u))
        squares = dot(dx, dx), dot(dy, dy)
        across = sum(square / h**2 for square, h in zip(squares, mesh.h, strict=True))
        width = np.sqrt(sum(squares) / (across + TINY))
        curl = np.sqrt((dx[..., 1] - dy[..., 0]) ** 2 + dx[..., 2] ** 2 + dy[..., 2] ** 2)
        fall = width * np.maximum(-dx[..., 0] - dy[..., 1] - curl, 0)
        ahead = np.minimum(nearby(self.lower).min(0) * adiabat(mean), pressure(mean))
        sound = np.sqrt(GAMMA * ahead / mean[..., RHO])
        share = rough * ramp(fall.max(axis=(2, 3)) / sound, c.strong_shock)
        most = c.greatest_decay / (euler * mesh.stiffness())
        self.viscosity = at_nodes(share) * np.minimum(c.width * width * fall, most)
        self.start_mean, self.exposure = mean, c.reserve * euler * sum(1 / h for h in mesh.h)

    def shock_rate(self, u):
        def affordable(mean, loss):
            share = mean[..., RHO] / np.maximum(2 * loss[..., RHO], mean[..., RHO])
            after = pressure(mean - share[..., None] * loss)
            return share * pressure(mean) / (pressure(mean) - after.clip(max=0))

        rate, below = 0, self.start_mean[:, :, None]
        for axis, slopes in enumerate(self.mesh.gradient(u)):
            f, above = -self.viscosity[..., None] * slopes, np.roll(below, -1, axis)
            f[..., PSI], crossing = 0, 0
            for own in self.mesh.sides(f, axis):
                loss = self.exposure * own
                share = np.minimum(affordable(below, loss), affordable(above, -loss))
                crossing += share[..., None] * own / 2
            rate -= self.mesh.slope(f, crossing, axis)
        return rate

    def damp(self, u, dt):
        mesh, c, mean = self.mesh, self.c, self.mesh.mean(u)
        fast, change = fast_speed(mean), u - at_nodes(mean)
        motion = mesh.mean(squared_motion(change, at_nodes(mean)))
        density, mach = mesh.mean(change[..., RHO] ** 2) / mean[..., RHO] ** 2, motion / fast**2
        variation, finest = np.sqrt(density + mach), mesh.finest(u[..., RHO]) / mean[..., RHO] ** 2
        moving = np.sqrt(mach / (mach + c.modal_mach**2))
        moving *= density / (density + c.incompressible**2 * mach + TINY)
        modal = c.modal_weight * (mesh.p - 1) * moving * finest / (variation + TINY)
        unresolved = exceeds(self.jump, c.resolved / mesh.p**2 * np.sqrt(motion))
        signal = np.linalg.norm(velocity(mean)[..., :2], axis=-1) + fast
        of_field = c.jump_weight * self.jump * unresolved + signal * exceeds(self.noise, variation)
        speeds = np.repeat((of_field + fast * modal)[..., None], 9, axis=-1)
        speeds[..., B] = of_field[..., None]
        for axis, h in enumerate(mesh.h):
            loss = at_nodes(np.minimum(np.sqrt(2) * speeds * dt / (h * LIMITS[mesh.p]), 1))
            u = u - loss * mesh.scaled((np.arange(mesh.p + 1) / mesh.p) ** 2, u, axis)
        return u, motion, modal

    def add_powell(self, u, term):
        mean = self.mesh.mean(u)
        lacking = self.c.entropy_share * nearby(self.lower).min(0) * adiabat(mean) - pressure(mean)
        gain = pressure(mean + self.mesh.mean(term)) - pressure(mean)
        share = np.where(gain > 0, (lacking / np.maximum(gain, 1e-100)).clip(0, 1), 0)
        return u + at_nodes(share)[..., None] * term

    def bound(self, u, motion, modal):
        mesh, c, mean = self.mesh, self.c, self.mesh.mean(u)
        lower = np.minimum(nearby(self.lower).min(0), entropy(mean) / c.entropy_share**2)
        upper = np.maximum(nearby(self.upper).max(0), entropy(mean))
        least, relaxation = np.minimum(lower, entropy(mean)), nearby(self.relaxation).min(0)
        heat = c.heating * mean[..., RHO] * motion / pressure(mean)
        hidden = c.hidden_share / mesh.p * relaxation * (mesh.p > 2)
        slack = 1 + c.least_slack + heat**2 / (1 + heat) + hidden
        bound = np.maximum(c.entropy_share * least - FLOOR, 0)
        u = self.move_mass(self.keep(u, bound), least / slack - FLOOR, upper * slack + FLOOR)
        u = self.keep(u, bound)
        low, high = entropy(u).min(axis=(2, 3)), entropy(u).max(axis=(2, 3))
        margin = 1 + c.margin * relaxation
        self.lower, self.upper = np.maximum(lower, low / margin), np.minimum(upper, high * margin)
        self.relaxation = low / high * (1 - low / high) / (1 + (modal / c.contact) ** 2)
        return u

    def keep(self, u, bound):
        """Move heat, then filter."""
        least = np.maximum(FLOOR, at_nodes(bound) * adiabat(u))
        excess = pressure(u) - np.minimum(least, at_nodes(self.mesh.mean(pressure(u))))
        lacking, spare = (at_nodes(self.mesh.mean(np.maximum(s * excess, 0))) for s in (-1, 1))
        share = np.where(excess > 0, lacking / (spare + TINY), 1)
        u = u.copy()
        u[..., E] -= at_nodes(u[..., RHO].min(axis=(2, 3)) > 0) * share * excess / (GAMMA - 1)
        return self.filter(u, bound)

    def move_mass(self, u, lower, upper):
        mesh, mean = self.mesh, at_nodes(self.mesh.mean(u))
        allowed = entropy(u).clip(at_nodes(lower), at_nodes(upper))
        room = mean[..., RHO] - u[..., RHO]
        wanted = u[..., RHO] * (entropy(u) / allowed - 1) / GAMMA
        move = wanted.clip(np.minimum(room, 0), np.maximum(room, 0))
        surplus = at_nodes(mesh.mean(move))
        rest = np.where((room - move) * surplus < 0, room - move, 0)
        move += rest * abs(surplus) / (abs(at_nodes(mesh.mean(rest))) + TINY)
        u, v = u.copy(), velocity(mean)
        u[..., RHO] += move
        u[..., M] += move[..., None] * v
        u[..., E] += move * dot(v, v) / 2
        return u

    def filter(self, u, bound):
        u, degrees = u.copy(), np.arange(self.mesh.p + 1)
        basis = np.kron(self.mesh.modes, self.mesh.modes)
        powers = 2 * np.maximum.outer(degrees, degrees).reshape(-1, 1)
        for cell in np.ndindex(u.shape[:2]):
            modes = np.linalg.solve(basis, u[cell].reshape(-1, 9))

            def rooms(u, cell=cell, mean=modes[0]):
                heat = pressure(u) - np.maximum(FLOOR, bound[cell] * adiabat(u))
                density = u[..., RHO] - max(FLOOR, self.c.density_share * mean[RHO])
                return np.stack([density, np.maximum(u[..., RHO], 1e-90) * heat], axis=-1)

            def margins(f, modes=modes, rooms=rooms):
                return (rooms(basis @ (f**powers * modes)) / rooms(modes[0])).min(axis=1)

            f = 1
            while margins(f).min() < -1e-9:
                f = brentq(lambda f, n: margins(f)[n], 0, f, margins(f).argmin(), xtol=1e-15)
            u[cell] = (basis @ (f**powers * modes)).reshape(u.shape[2:])
        return u


def switches(mesh, u, c):
    """Dual energy's θ_K, θ and m."""
    v, field, p = velocity(u), u[..., B], pressure(u)
    heat, density, magnetic = (
        mesh.mean(a) for a in (p / (GAMMA - 1), u[..., RHO], dot(field, field))
    )
    stiffness = GAMMA * (GAMMA - 1) * heat
    sound, fast = np.sqrt(stiffness / density), np.sqrt((stiffness + magnetic) / density)
    b = mesh.mean(field) / np.linalg.norm(mesh.mean(field), axis=-1, keepdims=True)
    variation = surface = fall = along = 0
    for normal, inner, outer in mesh.faces(v):
        offset, area = (
            (inner + outer) / 2 - mesh.mean(v)[:, :, None],
            1 / (abs(normal[:2]) @ mesh.h),
        )
        variation += abs(offset @ normal) @ mesh.w
        surface += area * abs(offset @ normal) @ mesh.w
        fall -= area * (offset @ normal) @ mesh.w
        along -= area * (b @ normal) * (dot(offset, b[:, :, None]) @ mesh.w)
    fall, along = (a * variation / (surface + TINY) for a in (fall, along))
    of_v, of_field = (dot(mesh.jumps(a), mesh.jumps(a)).mean(axis=2) for a in (v, field))
    of_density, of_pressure = (
        np.sqrt((mesh.jumps(a) ** 2).mean(axis=2) + mesh.finest(a)) / scale
        for a, scale in ((u[..., RHO], density), (p, stiffness))
    )
    of_gas = (fall - c.dissipation * np.cbrt(fast * of_v)) / sound
    squeezing = (
        fall - along.clip(min=0) - c.dissipation * np.cbrt(fast * (of_v + of_field / density))
    )
    energy = mesh.mean(u[..., E]) - mesh.mean(u[..., 3]) ** 2 / (2 * density)
    warm, weak = ramp(heat / energy, c.warm), ramp(heat / (heat + magnetic / 2), c.warm)

    def greatest(values):
        return nearby(values).max(axis=0)

    fast_jump = np.minimum(c.weakest_shock + greatest(variation / fast), c.strongest_shock)
    gas_jump = np.maximum(greatest(variation / sound).clip(max=1), fast_jump)
    rough = (mesh.p / 3) ** 2 * greatest(np.minimum(of_density, of_pressure))
    gas = ramp(greatest(of_gas), c.compression) * ramp(rough / gas_jump, c.roughness)
    shock = ramp(greatest(squeezing / fast), c.compression) * ramp(rough / fast_jump, c.roughness)
    shock = np.maximum(shock, ramp(greatest(of_pressure), c.weakest_shock) * greatest(warm))
    warm, weak = (-greatest(greatest(-a)) for a in (warm, weak))
    kinetic = np.max([warm, greatest(shock), greatest(gas)], axis=0)
    return np.stack([kinetic, np.max([warm, greatest(shock), weak * kinetic], axis=0), weak], -1)
