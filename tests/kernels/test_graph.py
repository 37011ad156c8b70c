"""Every operation in each of its forms, its derivatives against torch's, and the plan of a sparse factorisation."""

import numpy as np
import pytest
import torch
from problems import normal
from scipy.linalg import lu

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.solve.compiled.interpreted import InterpretedRK4
from torchda.solve.integrator import Interval, Plan
from torchda.solve.kernels import graph as graphs
from torchda.solve.kernels.bytecode import elimination
from torchda.solve.kernels.graph import Graph
from torchda.solve.kernels.operations import OPERATIONS, Evaluation, on_tensors, slopes
from torchda.solve.propagator import Propagator
from torchda.solve.system import System


def arguments_for(name):
    """Inside the operation's domain, of both signs where it allows, and with ties and zeros for the logical ones."""
    values = torch.rand(3, 20, dtype=torch.float64, generator=torch.Generator().manual_seed(0)) * 0.8 + 0.1
    if name in ("log", "log2", "log10", "sqrt", "rsqrt", "pow", "acosh"):
        values = values + 1
    else:
        values[:, ::3] *= -1
    if name.startswith("logical") or name in ("lt", "le", "gt", "ge", "eq", "ne"):
        values = values.round()
    if name == "where":
        values[0] = values[0].round()
    return values[: OPERATIONS[name].arity]


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operations_derivatives_are_torchs(name):
    graph, values = Graph(), arguments_for(name).requires_grad_()
    leaves = [graph.leaf() for _ in values]
    derivatives = slopes(graph.apply(name, *leaves))
    evaluate = Evaluation([derivatives.get(leaf, graph.zero) for leaf in leaves])
    (expected,) = torch.autograd.grad((on_tensors(name, *values) + 0 * values[0]).sum(), values)
    torch.testing.assert_close(torch.stack(evaluate(dict(zip(leaves, values, strict=True)), values[0])), expected)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_in_the_kernel_is_torchs(name):
    """It is the rate of a state of its own, so that one step of length 1 from zero gives its value."""
    values, keys = arguments_for(name), "abc"[: OPERATIONS[name].arity]

    def rhs(t, x, p):
        arguments = [p[key] for key in keys]
        if torch.is_tensor(p.a):
            return {"x": on_tensors(name, *arguments)}
        tracer = p.a.tracer  # Not every operation has a name in torch.
        return {"x": tracer.symbol(tracer.build.apply(name, *map(tracer.array, arguments)), p.a.like, True)}

    model = da.Model(rhs, {"x": 0.0}, dict.fromkeys(keys, normal(0.5, 0.01)))
    kernel = InterpretedRK4(System.of_members(right_hand_side(model, 0.0)), da.Integrator("rk4", 1.0))
    (found,) = kernel.pieces(0 * values[:1], values, np.array([0.0, 1.0]), Interval(0.0, 1.0))
    torch.testing.assert_close(found[0, 0], on_tensors(name, *values), rtol=1e-14, atol=1e-15)


def test_a_branch_that_is_not_taken_leaves_no_nan_in_a_derivative():
    graph = Graph()
    x = graph.leaf()
    derivative = slopes(graph.apply("where", x.apply("gt", 0.0), x * x.apply("log"), 2 * x))[x]
    points = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)
    assert Evaluation([derivative])({x: points}, points)[0].tolist() == [2.0, 2.0, 1.0]


@pytest.mark.parametrize("seed", range(5))
def test_the_planned_entries_are_those_of_the_factors(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((30, 30)) * (rng.random((30, 30)) < 0.08) + 30 * np.eye(30)
    plan = elimination([set(np.flatnonzero(row).tolist()) for row in matrix])
    _, lower, upper = lu(matrix[np.ix_(plan.order, plan.order)])
    for position, row in enumerate(plan.order):
        first, diagonal, end = plan.spans[row]
        assert plan.columns[first:diagonal].tolist() == plan.order[np.flatnonzero(lower[position])[:-1]].tolist()
        assert set(plan.columns[diagonal:end]) == set(plan.order[np.flatnonzero(upper[position])])


def diffusing(size):
    matrix = 1e4 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))
    return da.Model(lambda t, x, p: {"u": p.matrix @ x.u}, {"u": np.ones(size)}, {"matrix": matrix})


def test_the_zeros_of_a_full_matrix_cost_nothing():
    assert len(Propagator(Plan(diffusing(50), da.Integrator("rosenbrock"))).kernel.stiff.pattern.columns) == 3 * 50 - 2


def test_a_model_too_large_for_scalars_runs_in_torch(monkeypatch):
    monkeypatch.setattr(graphs, "MOST_WORK", 100)
    propagate = Propagator(Plan(diffusing(50), da.Integrator()))
    assert not propagate.fused
    assert "over 100 operations" in propagate.reason
