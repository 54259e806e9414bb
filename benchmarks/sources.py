"""Seeded synthetic source problems, for comparing priors.

The prior "auto" was designed on the suites "development" and "stress". The suite "held-out" shares no seed, shape
of source or equation with them. Readings come from a finer mesh than the one that inverts them.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np

from fem_inverse import Result, SourceProblem

KINDS = ("narrow", "broad", "level", "ramp", "block", "mixed")
NOISES = ("rounded", "uniform", "gaussian")
Field = Callable[[np.ndarray], np.ndarray]  # of coordinates, one row for each axis


@dataclass(frozen=True)
class Case:
    name: str
    kind: str
    dimension: int
    source: Field
    equation: dict
    sensors: int
    noise: str
    level: float  # the step, bound or deviation, as a share of the largest reading
    seed: int
    bent: bool = False
    refinement: float = 1.0

    def place(self, x: np.ndarray) -> np.ndarray:
        """From the unit square or cube to the domain, one row for each point. The side x = 0 stays flat."""
        x = x.copy()
        if self.bent:
            x[:, 1] = x[:, 1] * (1 - 0.2 * x[:, 0]) + 0.15 * np.sin(np.pi * x[:, 0])
            x[:, 0] = 1.2 * x[:, 0] * (0.75 + 0.25 * x[:, 0])
        return x

    def mesh(self, fine: bool = False) -> dolfinx.mesh.Mesh:
        cells = round(self.refinement * {2: (48, 101), 3: (16, 25)}[self.dimension][fine])
        create = dolfinx.mesh.create_unit_square if self.dimension == 2 else dolfinx.mesh.create_unit_cube
        mesh = create(MPI.COMM_WORLD, *[cells] * self.dimension)
        mesh.geometry.x[:] = self.place(mesh.geometry.x)
        return mesh

    def points(self) -> np.ndarray:
        return self.place(np.random.default_rng([self.seed, 0]).uniform(0.03, 0.97, (self.sensors, self.dimension)))

    def model(self, fine: bool = False, **options: object) -> SourceProblem:
        return SourceProblem(self.mesh(fine), self.points(), **self.equation, **options)

    def readings(self) -> np.ndarray:
        with self.model(fine=True) as model:
            exact = model.range.gather(model(model.domain.vector(self.source)))
        size, random = self.level * np.abs(exact).max(), np.random.default_rng([self.seed, 1])
        if self.noise == "rounded":
            noisy = size * np.rint(exact / size)
        else:
            draw = random.uniform(-1, 1, len(exact)) if self.noise == "uniform" else random.normal(size=len(exact))
            noisy = exact + size * draw
        return noisy

    def error(self, result: Result) -> float:
        """Relative, in L²."""
        model, solution = result.model, result.solution
        truth, weights = model.domain.vector(self.source), model.domain.weights
        squares = model.comm.allreduce(np.array([weights @ (solution - truth) ** 2, weights @ truth**2]))
        return float(np.sqrt(squares[0] / squares[1]))


def _distance(x: np.ndarray, centre: np.ndarray, widths: object = 1.0, order: float = 2) -> np.ndarray:
    return np.linalg.norm((x[: len(centre)].T - centre) / widths, order, axis=1)


def _hump(centre: object, width: object) -> Field:
    return lambda x: np.exp(-0.5 * _distance(x, np.asarray(centre), width) ** 2)


def _sum(fields: list[Field], heights: object) -> Field:
    return lambda x: sum(height * field(x) for field, height in zip(fields, heights, strict=False))


def _source(kind: str, d: int, random: np.random.Generator, unseen: bool) -> Field:
    uniform, variant = random.uniform, random.integers(3)
    centres, heights = uniform(0.22, 0.78, (4, d)), uniform(0.5, 1, 4)
    turn = np.linalg.qr(random.normal(size=(d, d)))[0]
    thin = uniform(0.04, 0.07, 4) * (1.6 if d == 3 else 1)
    wide, half, slope = uniform(0.15, 0.3, d), uniform(0.12, 0.25, d), uniform(0.3, 1)

    def turned(x: np.ndarray, k: int = 0) -> np.ndarray:
        return turn @ (x[:d] - centres[k][:, None])

    spills, zero = [_hump(c, w) for c, w in zip(centres, thin, strict=True)], np.zeros(d)
    boxes = [lambda x, c=c: 1.0 * (_distance(x, c, half, np.inf) < 1) for c in centres]
    discs = [lambda x, c=c, r=r: 1.0 * (_distance(x, c, 2.5 * r) < 1) for c, r in zip(centres, thin, strict=True)]
    cones = [lambda x, c=c, r=r: (1 - _distance(x, c, 2.5 * r)).clip(0) for c, r in zip(centres, thin, strict=True)]
    waves, phases = random.normal(0, 5, (12, d)), uniform(0, 2 * np.pi, (12, 1))
    seen = {
        "narrow": [spills[0], _sum(spills[:2], heights), _sum(spills[:3], -heights)],
        "broad": [
            _hump(centres[0], wide[0]),
            _hump(centres[0], wide),
            _sum([_hump(c, wide) for c in centres[:2]], heights),
        ],
        "level": [
            lambda x: 1 + 0 * x[0],
            lambda x: 1 + slope * _hump(centres[0], wide)(x),
            lambda x: 1 + 3 * spills[0](x),
        ],
        "ramp": [lambda x: 1 + slope * turned(x)[0], lambda x: x[0], lambda x: 0.2 + turned(x)[0]],
        "block": [boxes[0], _sum(boxes[:2], heights), lambda x: 0.3 + boxes[0](x)],
        "mixed": [
            _sum(spills[:2], [1, -slope]),
            _sum([_hump(c, 0.7 * wide) for c in centres[:3]], heights * [1, -1, 1, 1]),
            lambda x: np.sin(2 * np.pi * x[0]) * np.prod(np.sin(np.pi * x[1:d]), axis=0),
        ],
    }
    other = {
        "narrow": [
            _sum(cones, heights),
            lambda x: _hump(zero, [0.2, *thin[1:d]])(turned(x)),
            lambda x: np.exp(-0.5 * ((_distance(x, 0.25 + centres[0] / 2) - 0.25) / thin[0]) ** 2),
        ],
        "broad": [
            lambda x: 1 / (1 + _distance(x, centres[0], wide) ** 2),
            lambda x: -_hump(centres[0].round(), 1.5 * wide)(x),
            lambda x: (1 - _distance(turned(x), zero, 2 * wide) ** 2).clip(0),
        ],
        "level": [
            lambda x: -2 + 0 * x[0],
            lambda x: 1 + 0.1 * np.cos(waves @ x[:d] + phases).sum(axis=0),
            lambda x: 1 - 0.8 * _hump(centres[0], 0.5 * wide)(x),
        ],
        "ramp": [
            lambda x: np.exp(2 * turned(x)[0]),
            lambda x: turned(x)[0].clip(0),
            lambda x: 1 + np.tanh(5 * turned(x)[0]),
        ],
        "block": [
            _sum(discs[:2], heights),
            lambda x: 1.0 * (turned(x)[0] > 0),
            lambda x: 1.0 * (np.abs(turned(x)[0]) < half[0]),
        ],
        "mixed": [
            _sum(boxes[:2], [1, -slope]),
            lambda x: np.cos(waves @ x[:d] + phases).sum(axis=0),
            lambda x: _hump(centres[1], wide)(x) - 2 * spills[0](x),
        ],
    }
    return (other if unseen else seen)[kind][variant]


def _equations(d: int, unseen: bool) -> list[dict]:
    def flow(*parts: float) -> tuple[float, ...]:
        return parts[:d]

    if unseen:
        return [
            {"diffusion": 0.2, "velocity": flow(1, -1, 0.5), "reaction": 1.0},
            {"diffusion": 2.0, "dirichlet": {"xmin": 0.0}},
            {"diffusion": 0.03, "velocity": flow(1, 0.3, 0), "reaction": 0.5, "dirichlet": {"xmin": 0.0}},
            {"diffusion": np.diag([1.0, 0.3, 0.5][:d])},
            {"diffusion": 0.05, "reaction": 1.0, "dirichlet": {}},
        ]
    return [
        {},
        {"velocity": flow(3, 0, 0)},
        {"diffusion": 0.05, "velocity": flow(1, 0, 0), "dirichlet": {"xmin": 0.0}},
        {"reaction": 10.0, "dirichlet": {"xmin": 0.0, "xmax": 0.0}},
    ]


def _classics() -> list[Case]:
    """Four sources for which no one fixed prior wins, and a smooth one in a cube."""
    sources = {
        "narrow": _sum([_hump((0.3, 0.6), 0.07), _hump((0.7, 0.3), 0.06)], [1, 0.7]),
        "broad": _hump((0.45, 0.55), 0.2),
        "ramp": lambda x: 1 + x[0],
        "block": lambda x: 1.0 * (_distance(x, np.array([0.45, 0.5]), [0.2, 0.15], np.inf) < 1),
    }
    square = [
        Case(f"classic-{kind}-{noise}", kind, 2, source, {"velocity": (3, 0)}, 150, noise, 0.03, seed)
        for seed, ((kind, source), noise) in enumerate(itertools.product(sources.items(), NOISES))
    ]
    hump = _hump((0.45, 0.55, 0.5), 0.18)
    return [
        *square,
        Case("classic-cube-1", "broad", 3, hump, {}, 600, "uniform", 0.01, 20),
        Case("classic-cube-4", "broad", 3, hump, {}, 600, "uniform", 0.04, 21, refinement=1.4),
    ]


def _hard() -> list[Case]:
    """Where the prior l2 is at its best or a smooth one at its worst: modes of the equation, points, rough fields."""

    def mode(k: int, d: int) -> Field:
        return lambda x: np.prod(np.sin(k * np.pi * x[:d]), axis=0)

    random = np.random.default_rng(7)
    waves, phases = random.normal(0, 15, (40, 3)), random.uniform(0, 2 * np.pi, (40, 1))
    sources = [
        *((f"mode{k}", d, mode(k, d)) for k, d in [(1, 2), (2, 2), (4, 2), (1, 3), (2, 3)]),
        ("points", 2, _sum([_hump(centre, 0.02) for centre in random.uniform(0.2, 0.8, (3, 2))], [1, 1, 0.5])),
        ("rough", 2, lambda x: np.cos(waves @ x + phases).sum(axis=0)),
        ("checks", 2, lambda x: np.sign(mode(3, 2)(x + 0.01))),
    ]
    readings = [(20, "gaussian", 0.1), (30, "uniform", 0.01), (100, "rounded", 0.2), (300, "uniform", 0.1)]
    readings += [(400, "gaussian", 0.001), (1000, "rounded", 0.1)]
    return [
        Case(f"{kind}-{d}d-{sensors}-{noise}", kind.rstrip("124"), d, source, {}, sensors, noise, level, seed)
        for seed, ((kind, d, source), (sensors, noise, level)) in enumerate(itertools.product(sources, readings))
    ]


def cases(suite: str = "development", seed: int = 0) -> list[Case]:
    """Another `seed` draws other cases from the same families."""
    if suite == "stress":
        return _hard()
    unseen = {"development": False, "held-out": True}[suite]
    random = np.random.default_rng([seed, unseen])
    sizes = [(2, 20), (2, 50), (2, 100), (2, 300), (2, 1000), (3, 40), (3, 200), (3, 600)]
    if unseen:
        sizes = [(2, 20), (2, 35), (2, 70), (2, 150), (2, 400), (2, 1000), (3, 20), (3, 100), (3, 300), (3, 1000)]
    found = [] if unseen or seed else _classics()
    for number, (kind, (d, sensors)) in enumerate(itertools.product(KINDS, sizes)):
        source, noise = _source(kind, d, random, unseen), NOISES[number % 3]
        equation = random.choice(_equations(d, unseen))
        level = float(random.choice([0.003, 0.01, 0.03, 0.05])) * (2 if noise == "rounded" else 1)
        name = f"{kind}-{d}d-{sensors}-{noise}"
        draws, bent = int(random.integers(2**31)), unseen and bool(random.integers(2))
        found.append(Case(name, kind, d, source, equation, sensors, noise, level, draws, bent))
    return found
