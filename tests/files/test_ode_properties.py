"""Seeded random expressions and damaged files."""

import math
import operator
import random
import re
from pathlib import Path

import jax
import pytest

import jaxneuro as jn
from jaxneuro.files.ode import read_ode

BINARY = {
    "|": (1, lambda a, b: float(bool(a or b))),
    "&": (2, lambda a, b: float(bool(a and b))),
    "<": (3, lambda a, b: float(a < b)),
    ">=": (3, lambda a, b: float(a >= b)),
    "+": (4, operator.add),
    "-": (4, operator.sub),
    "*": (5, operator.mul),
    "/": (5, operator.truediv),
}


def expression(rng, depth):
    """Its text with as few brackets as mathematics allows, its value, and how tightly it binds."""

    def part(least):
        text, value, level = expression(rng, depth - 1)
        return (text if level >= least and rng.random() < 0.9 else f"({text})"), value

    kind, space = rng.random(), rng.choice(["", " "])
    if depth == 0 or kind < 0.1:
        return (*rng.choice([("X", 0.7), ("a", -1.3), ("2.5", 2.5), (".3", 0.3), ("17E-1", 1.7), ("pi", math.pi)]), 9)
    if kind < 0.2:
        text, value = part(6)
        return f"-{text}", -value, 5
    if kind < 0.3:
        text, value = part(7)
        return f"{text}{rng.choice(['^', '**'])}2", value**2, 6
    if kind < 0.4:
        (text, value), name = part(0), rng.choice(["sin", "atan", "tanh"])
        return f"{name}{space}({text})", getattr(math, name)(value), 9
    if kind < 0.45:
        (c, test), (a, yes), (b, no) = part(0), part(0), part(0)
        return f"if({c}){space}then({a})else({b})", yes if test else no, 9
    sign, (level, function) = rng.choice(list(BINARY.items()))
    (left, a), (right, b) = part(level + (level == 3)), part(level + 1)
    return f"{left}{space}{sign}{space}{right}", function(a, b or (2.23e-15 if sign == "/" else 0)), level


def test_printed_expressions_parse_back_to_their_values():
    rng = random.Random(0)
    cases = [expression(rng, 4) for _ in range(300)]
    text = "x'=0\ninit x=.7\npar a=-1.3\n" + "".join(f"aux y{i}={case[0]}\n" for i, case in enumerate(cases))
    model = read_ode(text, Path("a.ode"))
    for (formula, value, _), got in zip(cases, model.auxiliary(0.0, model.starting_state()).values(), strict=True):
        assert float(got) == pytest.approx(value, rel=1e-9, abs=1e-12), formula


WHOLE = """# a cell
par gk=2, i=1.5 k=3
number c=1
!d=2*c
f(u,w)=.1*(u+40)/(1-exp(-(u+40)/w))
s=if(t>1&v<0)then(heav(v))else(mod(t,2))
table q % 5 0 1 t*k
dv/dt=(i-gk*f(v,10)^k+s+q(v))/d
x[1..3]'=sum(0,2)of(shift(x1,i'))-x[j]
init v=-1
x1(0)=2
aux z=v*v
global 1 v-1 {v=0; i=2}
@ meth=euler, dt=.1, total=5
done
"""
PIECES = [
    *"()[]{}=,;'^*/-+#%@!\\\n .0129txv",
    "..",
    "1e999",
    "if",
    "sum",
    "shift",
    "é",
    "²",
    "٣",
    "\x00",
    "d ",
    "(0)",
    "nan",
]


def test_a_damaged_file_gives_a_model_or_a_located_error():
    rng, models = random.Random(1), 0
    for number in range(4000):
        text = WHOLE
        for _ in range(rng.randint(1, 3)):
            i = rng.randrange(len(text))
            text = (
                text[:i]
                + rng.choice(["", rng.choice(PIECES), text[rng.randrange(len(text)) :][:8]])
                + text[i + rng.randrange(4) :]
            )
        try:
            model = read_ode(text, Path("a.ode"))
        except jn.InputError as error:
            assert re.match(r"a\.ode, line \d+: \S", str(error)), text
            continue
        models += 1
        if number % 40 == 0 and isinstance(model, jn.Flow):
            assert len(jax.eval_shape(model.field, 0.0, model.starting_state())) >= len(model.initial)
    assert 400 < models < 3600
