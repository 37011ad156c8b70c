"""Small random functions mean on every path what they mean in torch for one member.

Each is a few statements of the kind that users write. Most hold only in some span of time, so that nothing at the
start gives them away. The reference is a plain loop that calls the function on copies of each member's values.
"""

import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from problems import normal

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.polynomials.taylor import SMOOTH, taylor_algebra
from torchda.solve.compiled.interpreted import InterpretedRK4
from torchda.solve.integrator import Interval, Plan
from torchda.solve.kernels.equations import equations_of
from torchda.solve.kernels.operations import Evaluation
from torchda.solve.kernels.program import Untraceable
from torchda.solve.kernels.tape import Player, Tape
from torchda.solve.kernels.trace import trace
from torchda.solve.propagator import Propagator
from torchda.solve.system import System

TIMES, MEMBERS, DRIVE = (0.0, 0.7, 1.0, 1.25, 1.75, 2.0, 3.1), 4, 0.8
KNOWN = {"c": 0.75, "w": [[0.5, -1.0], [2.0, 0.25]]}

# In these, S is a scalar, M a 2 × 2 array, B a condition on the time and Q one on anything. `a`, `b`, `m` and `n`
# are local names, and `row` is a view.
RULES = {
    "B": ["(t > 1)", "(t >= 2)", "((t > 1) & (t < 1.5))", "(t % 2 > 1.1)", "(t * p.drive > 1.2)", "(t == 1)"],
    "Q": ["B", "B", "(S > 1)", "(B + B)", "(Q * B)", "(Q | B)", "(~Q)", "(torch.stack([B, B]) + B)[1]"],
    "S": [
        *("x.a", "x.b", "p.k", "p.c", "p.drive", "t", "a", "b", "a", "b", "(S + S)", "(S * S)", "(1 - S)", "S.sin()"),
        *("torch.where(B, S, 0.0)", "(Q * S)", "S.where(B, S)", "(S if B else S)", "max(t - 1, 0 * t)"),
        *("(B * torch.stack([S, S]).sum())", "(B * torch.stack([S, S]).mean())", "(B * torch.stack([S, S]).max())"),
        *("(B * torch.stack([S, S]).flatten()[1])", "(S * (B + B + 1))", "(S * ((Q * 7) // 2))", "(t // 0.1 / 8)"),
        *("(B.double() // 0.1)", "(-t % 0.3)", "S.clamp(0.2, 1.1)", "torch.where(t > 1, S * (t - 1).sqrt(), 0.0)"),
        *("(S * torch.stack([B, B]).sum())", "(B * S.numel() * x.a)"),
    ],
    "M": [
        *("x.u", "m", "n", "m", "n", "p.w", "(M * S)", "(M - M)", "M.T", "M.roll(1, 0)", "M.clone()", "(M @ p.w)"),
        *("M.reshape(4).reshape(2, 2)", "torch.zeros_like(x.u)", "torch.stack([row, row])", "M.flip(1)"),
    ],
}
WITH_ARRAYS = {"S": ["M[0, 1]", "M.sum()", "row[0]", "(B * M.mean(0)[1])"]}
STATEMENTS = [
    *("a = S + x.a", "b = a", "b = p.k", "a = x.b", "a += B * S", "b *= 1 + 0.5 * B", "if B: b *= 0.5"),
    *("if B: a = a + S", "if B: x.a.mul_(2)", "if B: p.c.add_(1)", "if B: t += 0.25", "a.clamp_(max=9 - 8.5 * B)"),
    "b = p.c; b -= B * x.b",
]
ARRAY_STATEMENTS = [
    *("m = M + x.u", "n = m", "n = m.T", "n = x.u", "n = m.T.reshape(4).reshape(2, 2)", "row = m[1]", "row = n[:, 0]"),
    *("row = m.flatten()[1:3]", "row = m[[1, 0]][0]", "a = m[1, 1]", "m[0][1] += B * S", "row += B * S", "m[1] = S"),
    *("n[0][1] = n[0][1] + t * S", "n *= 1 + B", "if B: row[0] = S", "if B: row.zero_()", "m[:, 1] -= B * x.a"),
    "if B: p.w[0].mul_(2)",
]


def source_of(seed):
    """Every second function has an array among its states."""
    rng, arrays = random.Random(seed), seed % 2

    def expanded(text, depth):
        def part(letter):
            rules = RULES[letter] + (WITH_ARRAYS.get(letter, []) if arrays else [])
            simple = [rule for rule in rules if not set(rule.replace("B", "")) & set(RULES)]
            return expanded(rng.choice(rules if depth < 2 else simple), depth + 1)

        return "".join(part(letter) if letter in RULES else letter for letter in text)

    lines = ["a, b = -x.a, 0.5 * x.b", *["m, n = -x.u, 0.5 * x.u; row = m[0]"] * arrays]
    lines += [rng.choice(ARRAY_STATEMENTS if arrays and rng.random() < 0.7 else STATEMENTS) for _ in range(4)]
    lines += ["return {'a': a + S, 'b': b * p.k * p.c" + ", 'u': m + 2 * n + row" * arrays + "}"]
    return "\n    ".join(["def rhs(t, x, p):", *(expanded(line, 0) for line in lines)])


class Example:
    def __init__(self, seed, time_step=None):
        self.source, scope = source_of(seed), {"torch": torch}
        exec(self.source, scope)
        states = {"a": normal(1.0, 0.4), "b": normal(0.5, 0.4)} | ({"u": normal(np.eye(2), 0.4)} if seed % 2 else {})
        self.model = da.Model(scope["rhs"], states, {"k": normal(1.0, 0.3)} | KNOWN, time_step=time_step)
        self.members = self.model.sample(MEMBERS, torch.Generator().manual_seed(seed))

    def by_loop(self, time, members):
        """(members, states)."""

        def one(member):
            known = KNOWN | {"drive": DRIVE}
            p = {name: torch.tensor(value, dtype=torch.float64) for name, value in known.items()}
            x = {own.name: member[own.place].reshape(own.shape).clone() for own in self.model.states}
            t = torch.tensor(time, dtype=torch.float64)
            result = self.model.rhs(t, SimpleNamespace(**x), SimpleNamespace(**p, k=member[-1].clone()))
            return torch.cat([value.double().reshape(-1) for value in result.values()])

        return torch.stack([one(member) for member in members])

    def is_valid(self):
        """torch itself refuses some, such as a write from an overlapping part."""
        try:
            return all(self.by_loop(time, self.members[:1]).isfinite().all() for time in TIMES)
        except RuntimeError:
            return False

    def require(self, path, found, expected):
        torch.testing.assert_close(
            found, expected, rtol=1e-6, atol=1e-6, msg=lambda text: f"{path}: {text}\n{self.source}"
        )


def in_double(*values):
    return torch.tensor(values, dtype=torch.float64)


def by_scalars(function):
    """The graph from which the bytecode, the compiled cycle and the Triton code are written."""
    equations = equations_of(trace(function), function)

    def evaluate(time, members):
        leaves = [in_double(time), *in_double(time, DRIVE, 0.0), *members.T]
        return torch.stack(
            Evaluation(equations.rates)(dict(zip(equations.leaves, leaves, strict=True)), members[:, 0]), 1
        )

    return evaluate


def by_series(function):
    """The tape of the Taylor and chaos filters, on expansions that are constants."""
    tape, algebra = Tape(function), taylor_algebra(1, 1)
    if not set(tape.functions) <= set(SMOOTH):
        raise Untraceable("it has no Taylor series")

    def evaluate(time, members):
        rows = torch.stack([members.T, 0 * members.T], 1).flatten(0, 1)
        return Player(tape, algebra, algebra.apply)(in_double(time)[0], rows[:-2], rows[-2:], in_double(DRIVE))[::2].T

    return evaluate


def in_batches(function):
    return lambda time, members: function.at(members, time, [DRIVE])


@pytest.mark.parametrize("path, least", [(in_batches, 0.9), (by_scalars, 0.55), (by_series, 0.4)])
def test_each_path_gives_what_a_loop_over_the_members_does(path, least):
    examples, done = [own for own in map(Example, range(120)) if own.is_valid()], 0
    for example in examples:
        members = example.members.clone()
        try:
            evaluate = path(right_hand_side(example.model, 0.0, ["drive"]))
            for time in TIMES:
                example.require(f"At time {time}", evaluate(time, members), example.by_loop(time, example.members))
        except (Untraceable, da.InputError):
            continue
        assert torch.equal(members, example.members), example.source
        assert {name: value.tolist() for name, value in example.model.constants.items()} == KNOWN, example.source
        done += 1
    assert len(examples) > 100 and done >= least * len(examples)  # Declining everything would be right too.


def runge_kutta(example, start, step):
    """One step of the 3/8 rule on the plain loop."""

    def rates(share, change):
        return example.by_loop(start + share * step, example.members + torch.nn.functional.pad(step * change, (0, 1)))

    first = example.by_loop(start, example.members)
    second = rates(1 / 3, first / 3)
    third = rates(2 / 3, second - first / 3)
    return example.members[:, :-1] + step * (first + 3 * second + 3 * third + rates(1, first - second + third)) / 8


@pytest.mark.parametrize("own_kernel, count", [(False, 30), (True, 2)])
def test_the_kernels_take_the_step_that_a_loop_over_the_members_does(own_kernel, count):
    integrator, done = da.Integrator("rk4", 0.125, fused=True), 0
    for example in filter(Example.is_valid, map(Example, range(200, 300))):
        try:
            function = right_hand_side(example.model, 0.0, ["drive"])
            trace(function)
        except (Untraceable, da.InputError):
            continue
        if own_kernel:
            kernel = Propagator(Plan(example.model, integrator, 0.0, ["drive"])).kernel
        else:
            kernel = InterpretedRK4(System.of_members(function), integrator)
        for start in (0.31, 1.31, 2.31):
            times, interval = np.array([start, start + 0.125]), Interval(start, start + 0.125, (DRIVE,), (0.0,))
            moved = kernel.ensemble(example.members[None], example.model.state_size, None, times, interval)[0]
            example.require(f"From time {start}", moved[0, :, :-1], runge_kutta(example, start, 0.125))
        if (done := done + 1) == count:
            return
    pytest.fail(f"Only {done} functions could be traced.")
