"""The models: random ones, each drawn from its number, and textbook ones by name."""

import dataclasses
from typing import Any

import numpy as np

from safe_shield import ControlAffineSystem, Shield


@dataclasses.dataclass
class Model:
    """A system with its shield's settings. Inputs lie within ±limits, and starts are drawn around the box ±box."""

    states: list[str]
    inputs: list[str]
    dynamics: list[str]
    barriers: list[str]
    limits: list[float]
    box: list[float]
    dt: float
    disturbance: list[float] | float = 0.0
    integrator: str = "rk4"
    parameters: dict[str, str] = dataclasses.field(default_factory=dict)
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    family: str = "textbook"

    def _keywords(self) -> dict[str, Any]:
        limits = {"input_low": [-limit for limit in self.limits], "input_high": self.limits}
        return limits | {name: getattr(self, name) for name in ("disturbance", "integrator", "parameters")}

    def shield(self) -> Shield:
        """Build the shield."""
        system = ControlAffineSystem(self.states, self.inputs, self.dynamics, **self._keywords())
        return Shield(system, self.barriers, **self.options)

    def reproduction(self, state: list[float], nominal: list[float]) -> str:
        """Return a program that filters one step."""
        return (
            "from safe_shield import ControlAffineSystem, Shield\n"
            f"system = ControlAffineSystem({self.states}, {self.inputs}, {self.dynamics}, **{self._keywords()})\n"
            f"shield = Shield(system, {self.barriers}, **{self.options})\n"
            f"print(shield.filter({state}, {nominal}, dt={self.dt}))"
        )


# In a term, A and B stand for arguments, and K for a steepness.
TERMS = {
    "polynomial": "A; A*B; A^2; A^3/3; A^2*B/3; A^5/30",
    "smooth": "sin(K*A); cos(A)*B; tan(A/4); asin(A/5); acos(A/5); atan(K*A); sinh(A/2); cosh(A/2); tanh(K*A); "
    "exp(A/2); exp(-(K*A)^2); log(1 + A^2); log(5 + A); sin(pi*A*B); 2^A/2; (1.5 + sin(A))^B; (1 + A^2)^cos(B)",
    "kink": "abs(A); A*abs(A); min(A, B); max(A, 0); max(-1, min(1, K*A)); min(A, B, 0.5); abs(sin(K*A))",
    "jump": "sign(A); sign(A); sign(A)*B; sign(A)*sign(B); sign(sin(3*A)); atan2(A, B); sign(A)*(1 + exp(-A^2))",
    "root": "sqrt(abs(A)); sign(A)*sqrt(abs(A)); sqrt(max(A, 0)); abs(A)^(1/3); abs(A)^1.5; sqrt(A^2 + B^2); "
    "sqrt(3 + A); asin(max(-1, min(1, A))); abs(A)^(1 + sin(B)/2)",
    "quotient": "A/(1 + B^2); 1/(0.1 + A^2); A/(0.05 + abs(A)); 1/(4 + A); (2 + cos(A))^-2; 0.1/A; A/sqrt(A^2 + B^2)",
}
FAMILIES = [*TERMS, "jump", "mixed", "stiff", "unstable"]
# In a barrier, X and Y stand for states, A for an argument in them, C for a size, and R for a radius that may be tiny.
BARRIERS = (
    "C - X; C - X; C + X; C - A; C^2 - X^2; C^2 - X^2 - Y^2; (X - C)^2 + (Y - 0.2)^2 - R^2; C - abs(X); "
    "C - abs(X) - abs(A); min(C - X, C + Y); max(abs(X - C), abs(Y)) - R; C - sqrt(X^2 + Y^2 + 0.01); "
    "C - X + 0.3*sin(3*Y); cos(X) - 0.3; C^4 - X^4 - Y^4; C - exp(X) + 1; log(3 + X) - C/2; tanh(C - A); "
    "1/(1 + X^2) - 0.4; C - max(X, A)"
)
ALPHAS = ["b", "5*b", "30*b", "1000*b", "1000*b", "b + b^3", "10*tanh(b)"]


class _Draw:
    """The random choices behind one model."""

    def __init__(self, number: int) -> None:
        self.rng = np.random.default_rng(number)

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def pick(self, options: Any) -> Any:
        return options[self.rng.integers(len(options))]

    def size(self, low: float, high: float) -> float:
        """Return three digits, uniform in the logarithm. Never 1, which could turn a rate into just another state."""
        value = float(f"{low * (high / low) ** self.rng.random():.3g}")
        return 1.01 if value == 1 else value

    def argument(self, states: list[str]) -> str:
        x, y = self.rng.permutation(states)[[0, -1]]
        forms = [x, f"({x} {self.pick('+-')} {self.size(0.1, 1.2)})"]
        return self.pick(forms if x == y else [*forms, f"({x} - {y})", f"({x} + {self.size(0.2, 2)}*{y})"])

    def fill(self, templates: str, **parts: Any) -> str:
        return "".join(str(parts.get(letter, letter)) for letter in self.pick(templates.split("; ")))

    def term(self, family: str, states: list[str], first: str | None = None) -> str:
        kind = family if family in TERMS and (first or self.chance(0.7)) else self.pick(list(TERMS)[:2])
        kind = self.pick(list(TERMS)) if family == "mixed" else kind
        nested = self.chance(0.12)
        first = first or (f"({self.term(family, states)})" if nested else self.argument(states))
        return self.fill(TERMS[kind], A=first, B=self.argument(states), K=self.size(1, 20))


def random_model(number: int) -> Model:
    """Return the model with this number. Its first states may be positions, each with the next as its speed."""
    draw, family = _Draw(number), FAMILIES[number % len(FAMILIES)]
    n = draw.pick([2, 2, 2, 3] if family == "unstable" else [1, 2, 2, 2, 3, 3, 4])
    states, inputs = [f"x{i}" for i in range(n)], [f"u{j}" for j in range(draw.pick([1, 1, 2]))]
    positions = [0] if family == "unstable" else [i for i in range(0, n - 1, 2) if draw.chance(0.45)]
    free = [i for i in range(n) if i not in positions]
    driven = [i for i in free if i == free[0] or i - 1 in positions or draw.chance(0.5)]
    dt, box = draw.size(0.005, 1), [2.0] * n
    strength = min(1.0, 0.15 / dt)  # Long steps get gentler terms, or hardly any would be safe.
    rates: list[list[str]] = [[states[i + 1]] if i in positions else [] for i in range(n)]
    for i in range(n):
        for _ in range(draw.pick([1, 1, 2]) if i in free else draw.chance(0.15)):
            rates[i].append(
                f"{draw.pick(['', '-'])}{draw.size(0.1 * strength, 2 * strength)}*{draw.term(family, states)}"
            )
    for turn in range(max(len(driven), len(inputs))):
        gain = draw.pick(["", "", f"(1.5 + sin({draw.argument(states)}))*", f"(1 + 0.3*{draw.term(family, states)})*"])
        rates[driven[turn % len(driven)]].append(gain + inputs[turn % len(inputs)])
    if len(free) > 1 and draw.chance(0.5):  # Two states exchange something, as through friction or a valve.
        i, j = draw.rng.permutation(free)[:2]
        exchange = f"{draw.size(0.3, 2)}*{draw.term(family, states, f'(x{i} - x{j})')}"
        rates[i].append(f"-{exchange}")
        rates[j].append(exchange)
    limits = [draw.size(1, 10) for _ in inputs]
    watched = [states[i] for i in (positions if positions and draw.chance(0.7) else driven)]
    barriers = []
    for _ in range(draw.pick([1, 1, 2])):
        x, y = draw.rng.permutation(watched)[[0, -1]]
        y = draw.pick(states) if draw.chance(0.2) else y
        sizes = {"C": draw.size(0.5, 1.5), "R": draw.size(0.02, 0.6)}
        barriers.append(draw.fill(BARRIERS, X=x, Y=y, A=draw.argument(watched), **sizes))
    options = {"alpha": draw.pick(ALPHAS), "chain_gains": draw.pick([1, 3, 10, 100, 1000])}
    if family == "stiff":
        i, speed = draw.pick(free), draw.size(3 / dt, 400 / dt)
        target = draw.pick([f"0.5*sin({state})" for state in states])
        rates[i].append(f"-{speed}*({draw.pick([f'x{i}', f'x{i} + x{i}^3/9'])} - {target})")
    if family == "unstable":  # A hilltop at x0 = 0, whose errors grow by up to e^25 in a step.
        dt = draw.size(0.2, 1)
        speed = draw.size(5 / dt, 25 / dt)
        hill = draw.pick(["sin(x0)", "sin(x0)", "(x0 - x0^3/6)", "x0/(1 + x0^2)"])
        rates[:2] = [["x1"], [f"{speed**2:.4g}*{hill}", *(rates[1] if draw.chance(0.4) else inputs)]]
        barriers, box[:2] = [f"{draw.size(0.5, 2.5)} - x0"], [3.0, 2.2 * speed]
        options = {"alpha": "1000*b", "chain_gains": draw.pick([100, 1000])}
    elif draw.chance(0.2):
        options["lyapunov"] = " + ".join(f"{state}^2" for state in states)
    disturbance = [0.0] * n
    if draw.chance(0.15 if family == "unstable" else 0.55):
        for i in draw.rng.permutation(n)[: draw.pick([1, 1, 1, 2, 2, 3])]:
            disturbance[i] = draw.size(0.02, 0.5 if i in positions else 1 if i in driven else 3)
    integrator = "rk4" if family in ("stiff", "unstable") else draw.pick(["rk4"] * 6 + ["euler", "semi-implicit"])
    dynamics = [" + ".join(terms).replace("+ -", "- ") for terms in rates]
    return Model(states, inputs, dynamics, barriers, limits, box, dt, disturbance, integrator, {}, options, family)


def _textbook(
    states: str, inputs: str, dynamics: str, barriers: str, *sizes: Any, gain: float = 5, **rest: Any
) -> Model:
    lists = (states.split(), inputs.split(), dynamics.split("; "), barriers.split("; "))
    return Model(*lists, *sizes, options={"chain_gains": gain}, **rest)


# fmt: off
TEXTBOOK = {
    "arm": _textbook(
        "p q a b", "t1 t2", "a; b; ((t1 + r1)/3 - m*(t2 + r2))/det; ((5/3 + cos(q))*(t2 + r2) - m*(t1 + r1))/det",
        "sin(p) + sin(p + q) + 0.5; 9 - a^2 - b^2", [40, 15], [1.5, 2, 3, 3], 0.1,
        parameters={"r1": "0.5*sin(q)*(2*a*b + b^2) - 14.7*cos(p) - 4.9*cos(p + q)",
                    "r2": "-0.5*sin(q)*a^2 - 4.9*cos(p + q)", "m": "1/3 + 0.5*cos(q)", "det": "4/9 - 0.25*cos(q)^2"}),
    "pendulum": _textbook("x v", "u", "v; 15*sin(x) + 3*u", "0.25 - x^2", [3], [0.7, 3], 0.05, [0, 0.5]),
    "cart-pole": _textbook(
        "p v q w", "u", "v; (u + r)/m; w; 19.6*sin(q) - 2*cos(q)*(u + r)/m", "1 - abs(p); 0.09 - q^2",
        [10], [1.2, 2, 0.4, 2], 0.05, parameters={"m": "1 + 0.1*sin(q)^2", "r": "0.1*sin(q)*(0.5*w^2 - 9.8*cos(q))"}),
    "unicycle": _textbook(
        "x y h", "v w", "v*cos(h); v*sin(h); w", "(x + 0.2*cos(h))^2 + (y + 0.2*sin(h))^2 - 1", [1, 2], [2, 2, 3], 0.2,
        [0.1, 0.1, 0]),
    "dry friction": _textbook("x v", "u", "v; u - sign(v) - 0.2*v", "1 - x; 1 - v^2", [3], [1.5, 1.5], 0.1, [0, 0.3]),
    "clutch": _textbook("v w", "u", "u - sign(v - w); sign(v - w)", "1 - v", [3], [2, 2], 0.1, [0, 3]),
    "tanks": _textbook(
        "g h", "u", "0.5 + 0.5*u - 0.5*sign(g - h)*sqrt(abs(g - h)); 0.5*sign(g - h)*sqrt(abs(g - h)) - 0.3*sqrt(h)",
        "1.5 - g; h - 0.2", [1], [2, 2], 0.5, [0.05, 0], gain=1),
    "cruise": _textbook("d v", "u", "-v; u - 0.002*(v + 14)^2", "d + 5 - 1.8*v", [3], [20, 8], 0.2, [1, 0.2]),
    "van der Pol": _textbook("x v", "u", "v; 3*(1 - x^2)*v - x + u", "4 - x^2 - v^2", [6], [2.5, 2.5], 0.2),
    "motor": _textbook("w i", "u", "10*i - w; 500*(u - i - 0.1*w)", "9 - w^2; 1 - i^2", [3], [4, 1.5], 0.05, gain=20),
    "drone": _textbook(
        "x vx y vy", "a b", "vx; a - 0.3*vx*abs(vx); vy; b - 0.3*vy*abs(vy)", "x^2 + y^2 - 1", [2, 2], [2] * 4, 0.1,
        [0, 0.3, 0, 0.3], gain=2),
}
# fmt: on


def load(name: str) -> Model:
    """Return a textbook model by name, or a random one by number."""
    return TEXTBOOK[name] if name in TEXTBOOK else random_model(int(name))
