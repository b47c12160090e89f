"""Independent truth by mpmath: the paper's G, and walls solved in the Laplace domain."""

import mpmath as mp


def geometric_factor(dimension, inner, outer):
    with mp.workdps(60):
        d, a, b = dimension, mp.mpf(inner), mp.mpf(outer)
        if a == 0:
            return float(b**2 / (2 * (d + 2)))
        integral = {1: b - a, 2: mp.log(b / a), 3: 1 / a - 1 / b}[d]
        return float(
            (b ** (d + 2) - a ** (d + 2) - (d + 2) * (a * b) ** d * integral) / (2 * (d + 2) * (b**d - a**d))
        )


def _solutions(dimension, q, x, origin):
    """Two solutions of the radial equation and their slopes, as the columns of a matrix."""
    if dimension == 2:
        return mp.matrix(
            [
                [mp.besseli(0, q * x), mp.besselk(0, q * x)],
                [q * mp.besseli(1, q * x), -q * mp.besselk(1, q * x)],
            ]
        )
    up, down = mp.exp(q * (x - origin)), mp.exp(-q * (x - origin))
    if dimension == 1:
        return mp.matrix([[up, down], [q * up, -q * down]])
    return mp.matrix([[up / x, down / x], [up * (q - 1 / x) / x, -down * (q + 1 / x) / x]])


def wall_rise(dimension, inner, layers, biot, peak_time, time):
    """Outward, under an exponential pulse. A layer is (thickness, diffusivity, heat capacity, contact)."""
    loss = biot / sum(width / (alpha * capacity) for width, alpha, capacity, _ in layers)

    def transform(s):
        x, carry, held = mp.mpf(inner), mp.eye(2), 0
        for width, alpha, capacity, contact in layers:
            q, to_flux = mp.sqrt(s / alpha), mp.diag([1, -alpha * capacity])
            start, end = (to_flux * _solutions(dimension, q, where, x) for where in (x, x + width))
            inverse = mp.matrix([[start[1, 1], -start[0, 1]], [-start[1, 0], start[0, 0]]])
            inverse /= start[0, 0] * start[1, 1] - start[0, 1] * start[1, 0]
            carry = mp.matrix([[1, -contact], [0, 1]]) * end * inverse * carry
            held += capacity * ((x + width) ** dimension - x**dimension) / dimension
            x += width
        # Carry the rear's (1, loss) back to the front. The determinant is the ratio of the areas.
        front, flux = carry[1, 1] - loss * carry[0, 1], loss * carry[0, 0] - carry[1, 0]
        return held / x ** (dimension - 1) / (flux + loss * front) / (1 + s * peak_time) ** 2

    with mp.workdps(20):
        return float(mp.invertlaplace(transform, time, method="talbot", degree=20))


def penetrated_slab_rise(time_scale, depth_ratio, peak_time, time):
    """A loss-free slab that absorbs as exp(−x/δ), with δ/L = `depth_ratio`."""

    def transform(s):
        q = mp.sqrt(s * time_scale)
        absorbed = mp.quad(lambda x: mp.exp(-x / depth_ratio) * mp.cosh(q * x), [0, 0.1, 1])
        norm = depth_ratio * (1 - mp.exp(-1 / depth_ratio))
        return time_scale * absorbed / norm / (q * mp.sinh(q)) / (1 + s * peak_time) ** 2

    return float(mp.invertlaplace(transform, time, method="talbot", degree=20))
