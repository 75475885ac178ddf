"""Standard multi-fidelity test functions. Each maps `n x d` points of the unit cube to a list
of value arrays, least accurate first.
"""

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt

from mfgp_torch.problems import forrester as forrester_problem


def columns(U, lower, upper):
    return (np.array(lower) + U * (np.array(upper) - np.array(lower))).T


def forrester(U):
    return [forrester_problem.low(U).numpy(), forrester_problem.high(U).numpy()]


def perdikaris(U):
    """The top level is quadratic in the low one, which no linear model can express."""
    low = sin(8 * pi * U[:, 0])
    return [low, (U[:, 0] - sqrt(2)) * low**2]


def branin(U):
    def high(a, b):
        valley = b - 5.1 * a**2 / (4 * pi**2) + 5 * a / pi - 6
        return valley**2 + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10

    def middle(a, b):
        return 10 * sqrt(high(a - 2, b - 2)) + 2 * (a - 0.5) - 3 * (3 * b - 1) - 1

    a, b = columns(U, [-5, 0], [10, 15])
    return [middle(1.2 * (a + 2), 1.2 * (b + 2)) - 3 * b + 1, middle(a, b), high(a, b)]


def camel(U):
    def high(a, b):
        return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4

    a, b = columns(U, -2, 2)
    return [high(0.7 * a, 0.7 * b) + a * b - 15, high(a, b)]


def currin(U):
    def high(a, b):
        ratio = np.polyval([2300, 1900, 2092, 60], a) / np.polyval([100, 500, 4, 20], a)
        return (1 - exp(-0.5 / np.maximum(b, 1e-12))) * ratio

    a, b = U.T
    return [sum(high(a + i, b + j) for i in (-0.05, 0.05) for j in (-0.05, 0.05)) / 4, high(a, b)]


def himmelblau(U):
    def high(a, b):
        return (a**2 + b - 11) ** 2 + (b**2 + a - 7) ** 2

    a, b = columns(U, -4, 4)
    return [high(0.5 * a, 0.8 * b) + b**3 - (a + 1) ** 2, high(a, b)]


def hartmann(U, widths, centres, shifts):
    bumps = exp(-(np.array(widths) * (U[:, None] - 1e-4 * np.array(centres)) ** 2).sum(-1))
    return [-bumps @ (np.array([1, 1.2, 3, 3.2]) + shift) for shift in shifts]


def hartmann3(U):
    widths = 2 * [[3, 10, 30], [0.1, 10, 35]]
    centres = [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]]
    return hartmann(U, widths, centres, np.outer([2, 1, 0], [0.01, -0.01, -0.1, 0.1]))


def park_a(U):
    a, b, c, d = np.maximum(U, 1e-8).T
    high = a / 2 * (sqrt(1 + (b + c**2) * d / a**2) - 1) + (a + 3 * d) * exp(1 + sin(c))
    return [(1 + sin(a) / 10) * high - 2 * a + b**2 + c**2 + 0.5, high]


def park_b(U):
    a, b, c, d = U.T
    high = 2 / 3 * exp(a + b) - d * sin(c) + c
    return [1.2 * high - 1, high]


def rosenbrock(U):
    x = columns(U, -2, 2)
    high = (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(0)
    middle = (50 * (x[1:] - x[:-1] ** 2) ** 2 + (2 + x[:-1]) ** 2).sum(0) - 0.5 * x.sum(0)
    return [(high - 4 - 0.5 * x.sum(0)) / (10 + 0.25 * x.sum(0)), middle, high]


def hartmann6(U):
    widths = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return hartmann(U, widths, centres, [np.array([-0.5, -0.7, -1, 0.8]), 0])


def borehole(U):
    well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conductivity = columns(
        U,
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
    )
    spread = log(reach / well)
    drag = 2 * length * upper_flow / (spread * well**2 * conductivity) + upper_flow / lower_flow
    drive = upper_flow * (upper_head - lower_head) / spread
    return [5 * drive / (1.5 + drag), 2 * pi * drive / (1 + drag)]


def trid(U):
    x = columns(U, -100, 100)
    products = x[1:] * x[:-1]
    low = ((x - 0.5) ** 2).sum(0) + 0.15 * np.arange(2, len(x) + 1) @ products
    return [low, ((x - 1) ** 2).sum(0) - products.sum(0)]


def wing(U):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = columns(
        U,
        [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025],
        [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08],
    )
    lean = cos(np.radians(sweep))
    shape = (aspect / lean**2) ** 0.6 * taper**0.04 * (100 * thickness / lean) ** -0.3
    frame = 0.036 * shape * fuel**0.0035 * pressure**0.006 * (load * gross) ** 0.49
    return [frame * area**0.9, frame * area**0.8 + paint, frame * area**0.758 + area * paint]


def gramacy_lee(U):
    (a,) = columns(U, [0.5], [2.5])
    ripple = sin(10 * pi * a) / (2 * a)
    return [0.7 * ripple + 0.5 * (a - 1) ** 2, ripple + (a - 1) ** 4]


def shifted_sine(U):
    """The top level is the exponential of a cheap level that is slightly out of phase."""
    return [cos(15 * U[:, 0]), U[:, 0] * exp(cos(15 * U[:, 0] - 0.2)) - 1]


def bohachevsky(U):
    def high(a, b):
        return a**2 + 2 * b**2 - 0.3 * cos(3 * pi * a) - 0.4 * cos(4 * pi * b) + 0.7

    a, b = columns(U, -5, 5)
    return [high(0.7 * a, b) + a * b - 12, high(a, b)]


def franke(U):
    a, b = 9 * U.T
    bumps = [
        0.75 * exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4),
        0.75 * exp(-((a + 1) ** 2) / 49 - (b + 1) / 10),
        0.5 * exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4),
        -0.2 * exp(-((a - 4) ** 2) - (b - 7) ** 2),
    ]
    return [sum(bumps[:2]), sum(bumps[:3]), sum(bumps)]


def ishigami(U):
    a, b, c = columns(U, -pi, pi)
    return [sin(a) + p * sin(b) ** 2 + q * c**4 * sin(a) for p, q in [(4.2, 0.08), (7, 0.1)]]


def friedman(U):
    a, b, c, d, e = U.T
    high = 10 * sin(pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return [10 * sin(2.5 * a * b) + 14 * (c - 0.4) ** 2 + 11 * d, high]


def circuit(U):
    """The output voltage of a push-pull circuit; the cheap model has an infinite current gain."""
    b1, b2, f, c1, c2, gain = columns(U, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300])
    base, load = 12 * b2 / (b1 + b2) + 0.74, gain * (c2 + 9)
    return [base, (base * load + 11.35 * f + 0.74 * f * load / c1) / (load + f)]


def piston(U):
    """A piston's cycle time; the cheap model underrates the stiffness of the gas."""
    mass, area, start, spring, pressure, outside, gas = columns(
        U, [30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 1.1e5, 296, 360]
    )
    force = pressure * area + 19.62 * mass - spring * start / area
    energy = pressure * start * outside / gas
    volume = area / (2 * spring) * (sqrt(force**2 + 4 * spring * energy) - force)
    stiffness = area**2 * energy / volume**2
    return [2 * pi * sqrt(mass / (spring + share * stiffness)) for share in (0.3, 1)]


def xiong(U):
    """Waves that die away along the input; the cheap model is tilted and unevenly scaled."""
    a = U[:, 0]
    high = sin(30 * (a - 0.9) ** 4) * cos(2 * (a - 0.9)) + (a - 0.9) / 2
    return [(high - 1 + a) / (1 + 0.25 * a), high]


def higdon(U):
    """The cheap model resolves the long wave, and damps and delays the short one."""
    long, phase = sin(2 * pi * U[:, 0]), 8 * pi * U[:, 0]
    return [long + 0.1 * sin(phase - 0.5), long + 0.2 * sin(phase)]


def lim(U):
    """The cheap model is the polynomial that Lim et al. give as a likeness of their function."""
    a, b = U.T
    quadratic = 9 + 2.5 * a - 17.5 * b + 2.5 * a * b + 19 * b**2
    low = quadratic - 7.5 * a**3 - 2.5 * a * b**2 - 5.5 * b**4 + a**3 * b**2
    return [low, ((30 + 5 * a * sin(5 * a)) * (4 + exp(-5 * b)) - 100) / 6]


def pipe_friction(U):
    """Darcy's friction factor by Blasius (smooth walls), by Moody, and by Colebrook's equation."""
    reynolds, roughness = columns(U, [4e3, 0], [2e5, 0.005])
    root = np.full(len(U), 7.0)
    for _ in range(30):
        root = -2 * np.log10(roughness / 3.7 + 2.51 * root / reynolds)
    moody = 0.0055 * (1 + (2e4 * roughness + 1e6 / reynolds) ** (1 / 3))
    return [0.3164 / reynolds**0.25, moody, root**-2]


def springs(U):
    """Where one of two coupled unit masses is after 6 s, by Runge-Kutta in 10 or 600 steps."""
    outer, inner = columns(U, 1, 4)

    def position(steps):
        # Each normal mode holds half of the first displacement, and is multiplied at every step.
        z = 6j / steps * sqrt([outer, outer + 2 * inner])
        return ((1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) ** steps).real.mean(0)

    return [position(10), position(600)]


def dette(U):
    """Dette and Pepelyshev's curved valley, which the cheap model bends less."""
    a, b, c = U.T
    return [
        4 * (a - 2 + bend * b * (1 - b)) ** 2 + (3 - 4 * b) ** 2 + 16 * wall * (2 * c - 1) ** 2
        for bend, wall in [(6, 1), (8, sqrt(c + 1))]
    ]


def spill(U):
    """Bliznyuk's pollutant at place 1.5 and time 40; the cheap model has both spills at once."""
    mass, diffusion, place, delay = columns(U, [7, 0.02, 0.01, 30.01], [13, 0.12, 3, 30.295])

    def plume(distance, age):
        return mass / sqrt(diffusion * age) * exp(-(distance**2) / (4 * diffusion * age))

    return [plume(1.5, 40) + plume(1.5 - place, age) for age in (40, 40 - delay)]


def short_column(U):
    """A column's margin against yield; the cheap model takes the axial force for the moment."""
    width, depth, strength, moment, force = columns(
        U, [5, 15, 3, 1200, 300], [15, 25, 7, 2800, 700]
    )
    squash = width * depth * strength
    return [1 - 4 * load / (squash * depth) - (force / squash) ** 2 for load in (force, moment)]


def oscillator(U):
    """An undamped oscillator's margin under a pulse: a static load, a short impulse, and exact."""
    mass, first, second, reach, force, time = columns(
        U, [0.85, 0.7, 0.07, 0.35, 0.4, 0.4], [1.15, 1.3, 0.13, 0.65, 1.6, 1.6]
    )
    static, angle = force / (first + second), sqrt((first + second) / mass) * time / 2
    return [3 * reach - static * factor for factor in (1, 2 * angle, 2 * abs(sin(angle)))]


def robot_arm(U):
    """The reach of four segments whose joints turn by up to pi; the cheap last one by half."""
    lengths, turns = U[:, :4], pi * U[:, 4:]
    return [
        abs((lengths * exp(1j * np.cumsum(turns * free, axis=1))).sum(1))
        for free in ([1, 1, 1, 0.5], 1)
    ]


def steel_column(U):
    """Kuschel and Rackwitz's margin of stress; in the cheap model, bending does not amplify."""
    strength, dead, snow, wind, breadth, thickness, height, bow, modulus = columns(
        U,
        [330, 4e5, 4.2e5, 4.2e5, 200, 10, 250, 10, 1.7e5],
        [470, 6e5, 7.8e5, 7.8e5, 400, 30, 500, 50, 2.5e5],
    )
    load, flange = dead + snow + wind, breadth * thickness
    buckling = pi**2 * modulus * flange * height**2 / (2 * 7500**2)
    return [
        strength - load / flange * (0.5 + amplification * bow / height)
        for amplification in (1, buckling / (buckling - load))
    ]


def sobol_g(U):
    """Sobol's product of kinks; the cheap model knows only the three inputs that matter most."""
    weights = np.array([0, 1, 2, 4.5, 9, 9, 99, 99, 99, 99])
    factors = (abs(4 * U - 2) + weights) / (1 + weights)
    return [factors[:, :3].prod(1), factors.prod(1)]
