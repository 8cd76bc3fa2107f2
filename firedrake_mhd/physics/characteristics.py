"""The part of a small difference of states that waves carry in through a face."""

from ufl import as_vector, conditional, dot, exp, ge, ln, max_value, min_value, sqrt
from ufl.core.expr import Expr

from firedrake_mhd.physics.equations import State, conserved

#: A wave that leaves at under this share of the fast speed counts partly as entering, so that
#: round-off does not decide the fate of one that stands still.
STANDING = 1e-3
#: A field under this share of the fast speed has no direction.
NO_FIELD = 1e-9


class Waves:
    """The waves that a state carries along a unit normal.

    They act on *offsets*: changes of ``(ln ρ, v, B, ln P)``. No offset makes a state inadmissible.
    """

    def __init__(self, state: State, normal: Expr) -> None:
        self._state, self._normal = state, normal
        self._fast = state.fast_speed(normal)
        self._alfven = abs(dot(state.magnetic_field, normal)) * sqrt(state.specific_volume)
        self._slow = _sound_speed(state) * self._alfven / self._fast

    def offset_to(self, other: State) -> Expr:
        """The offset that turns the state into another.

        A jump in ``B·n`` is a sheet of monopoles, so it is left out unless gas really flows in.
        """
        state, n = self._state, self._normal
        field = other.magnetic_field - state.magnetic_field
        left_out = 1 - self._share_entering(STANDING * self._fast)
        return conserved(
            ln(other.density * state.specific_volume),
            other.velocity - state.velocity,
            field - left_out * dot(field, n) * n,
            ln(other.pressure / state.pressure),
        )

    def moved_by(self, offset: Expr, least_density: Expr | None = None) -> State:
        """The state, with an offset. Its own gas makes up for any lack of density."""
        state, (density, velocity, field, pressure) = self._state, _parts(offset)
        density, pressure = state.density * exp(density), state.pressure * exp(pressure)
        if least_density is not None:
            added = max_value(least_density - density, 0)
            density, velocity = density + added, (1 - added / (density + added)) * velocity
            pressure += added * state.pressure * state.specific_volume
        return state.with_primitives(
            density, state.velocity + velocity, state.magnetic_field + field, pressure
        )

    def squared_size(self, offset: Expr) -> Expr:
        """Of order one for an offset that is no longer small."""
        density, velocity, field, pressure = _parts(offset)
        speeds = dot(velocity, velocity) + dot(field, field) * self._state.specific_volume
        return (density * density + pressure * pressure) / 2 + speeds / (self._fast * self._fast)

    def entering(self, offset: Expr, state: State) -> Expr:
        """The part of an offset that travels against the normal, split as it would be at a `state`.

        In units of speed the equations are symmetric. Each pair of waves then couples a direction
        of the velocity to a direction of pressure and field, and all these are orthonormal even
        where two speeds meet.
        """
        n, root_volume = self._normal, sqrt(state.specific_volume)
        sound, fast = _sound_speed(state), state.fast_speed(n)
        log_density, velocity, field, log_pressure = _parts(offset)
        adiabatic = log_pressure / state.adiabatic_index
        compression, field = sound * adiabatic, root_volume * field
        alfven = root_volume * state.magnetic_field
        along, tiny = dot(alfven, n), (NO_FIELD * fast) ** 2
        across = alfven - along * n
        tangent = across / sqrt(dot(across, across) + tiny)
        strength, sign = dot(across, tangent), conditional(ge(along, 0), 1.0, -1.0)

        # The fast wave's shares of gas pressure and of field, then of normal and tangential motion.
        gap, coupling = sound * sound - dot(alfven, alfven), 2 * sound * strength
        major = abs(gap) + sqrt(gap * gap + coupling * coupling) + tiny
        length = sqrt(major * major + coupling * coupling)
        gas = conditional(ge(gap, 0), major, coupling) / length
        magnetic = conditional(ge(gap, 0), coupling, major) / length
        push, shear = (sound * gas + strength * magnetic) / fast, -along * magnetic / fast

        v_n, v_t = dot(velocity, n), dot(velocity, tangent)
        b_n, b_t = dot(field, n), dot(field, tangent)
        fast_v, fast_z = self._pair(
            self._fast, push * v_n + shear * v_t, gas * compression + magnetic * b_t
        )
        slow_v, slow_z = self._pair(
            self._slow,
            sign * (push * v_t - shear * v_n),
            magnetic * compression - gas * b_t,
        )
        alfven_v, alfven_z = self._pair(
            self._alfven,
            -sign * (velocity - v_n * n - v_t * tangent),
            field - b_n * n - b_t * tangent,
        )
        carried = self._share_entering(0)
        log_compression = (gas * fast_z + magnetic * slow_z) / sound
        motion = (push * fast_v - sign * shear * slow_v) * n - sign * alfven_v
        bending = alfven_z + (magnetic * fast_z - gas * slow_z) * tangent
        return conserved(
            log_compression + carried * (log_density - adiabatic),
            motion + (shear * fast_v + sign * push * slow_v) * tangent,
            (bending + carried * b_n * n) / root_volume,
            state.adiabatic_index * log_compression,
        )

    def _pair(self, speed: Expr, motion: Expr, stress: Expr) -> tuple[Expr, Expr]:
        """What enters of the two waves ``motion ± stress``, which outrun the gas by ``± speed``."""
        forward, backward = self._share_entering(speed), self._share_entering(-speed)
        # In this form a gas without a field gets none from round-off.
        both, one = (forward + backward) / 2, (forward - backward) / 2
        return both * motion + one * stress, one * motion + both * stress

    def _share_entering(self, speed: Expr | float) -> Expr:
        leaving = (self._state.normal_velocity(self._normal) + speed) / (STANDING * self._fast)
        return min_value(max_value(1 - leaving, 0), 1)


def _sound_speed(state: State) -> Expr:
    return sqrt(state.adiabatic_index * state.pressure * state.specific_volume)


def _parts(offset: Expr) -> tuple[Expr, Expr, Expr, Expr]:
    velocity, field = (as_vector([offset[i + axis] for axis in range(3)]) for i in (1, 4))
    return offset[0], velocity, field, offset[7]
