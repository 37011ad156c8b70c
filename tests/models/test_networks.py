"""Any module as an emulator. Each is held to what torch itself gives for one member at a time, in evaluation mode."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.distributions import Normal

import torchda as da
from torchda.models.functions import right_hand_side
from torchda.models.recurrent import plain_forward

MEMBERS = 7
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")


@pytest.fixture(autouse=True)
def same_weights():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def model_of(rhs, **shapes):
    return da.Model(rhs, {name: Normal(torch.zeros(shape), 1.0) for name, shape in shapes.items()}, time_step=1.0)


def moved(model):
    """Members (members, variables), and where the model takes them. A loop within vmap warns, and so fails here."""
    members = torch.randn(MEMBERS, model.size, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return members.float(), right_hand_side(model, 0.0).at(members, 0.0, ()).float()


def convolutions(channels):
    network = nn.Sequential(
        nn.Conv2d(channels, 4, 3, padding=1, padding_mode="circular"),
        nn.BatchNorm2d(4),
        nn.Dropout2d(0.5),
        nn.GELU(),
        nn.Conv2d(4, channels, 1),
    )
    network(3 + torch.randn(5, channels, 4, 6))  # The running statistics move off their start.
    return network


@pytest.mark.parametrize("form", ["model", "called", "with axes", "float", "script"])
def test_convolutions_left_in_training_mode(form):
    network = convolutions(1)
    before, expected = copy.deepcopy(network.state_dict()), copy.deepcopy(network).eval()
    rhs = {
        "model": network,
        "called": lambda t, x, p: {"u": network(x.u)},
        "with axes": lambda t, x, p: {"u": network(x.u[None, None])[0, 0]},
        "float": lambda t, x, p: {"u": network(x.u[None, None].float())[0, 0]},
    }.get(form) or torch.jit.script(network)
    members, result = moved(model_of(rhs, u=(4, 6)))
    torch.testing.assert_close(result, expected(members.reshape(-1, 1, 4, 6)).flatten(1))
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)
    assert all(own.training and "forward" not in vars(own) for own in network.modules())


def test_fields_of_one_shape_are_channels_and_the_module_is_called_once():
    network, calls = convolutions(2).eval(), []
    function = right_hand_side(model_of(network, u=(4, 6), v=(4, 6)), 0.0)
    network[0].register_forward_hook(lambda *given: calls.append(1))
    members = torch.randn(MEMBERS, 48)
    result = function.at(members, 0.0, ())
    assert len(calls) == 1
    torch.testing.assert_close(result, network(members.reshape(-1, 2, 4, 6)).flatten(1))


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Softmax(1), nn.Linear(8, 6)),
        lambda: nn.Sequential(nn.Flatten(), nn.Linear(6, 6)),
        lambda: nn.Sequential(
            nn.Unflatten(1, (3, 2)), nn.TransformerEncoderLayer(2, 2, 8, batch_first=True), nn.Flatten()
        ),
    ],
)
@pytest.mark.parametrize("called", [False, True])
def test_modules_that_need_a_batch(make, called):
    network = make()
    with torch.no_grad():
        members, result = moved(model_of((lambda t, x, p: {"u": network(x.u)}) if called else network, u=6))
    torch.testing.assert_close(result, network.eval()(members), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: nn.GRU(3, 4, 2, batch_first=True, bidirectional=True), (2, 5, 3)),
        (lambda: nn.LSTM(3, 4, 2, proj_size=2, bias=False), (5, 2, 3)),
        (lambda: nn.RNN(3, 4, nonlinearity="relu", batch_first=True), (5, 3)),
        (lambda: nn.GRUCell(3, 4, bias=False), (3,)),
        (lambda: nn.LSTMCell(3, 4), (2, 3)),
        (lambda: nn.RNNCell(3, 4), (2, 3)),
    ],
)
def test_recurrent_layers_in_plain_operations_equal_torchs_own(layer, shape):
    layer, given = layer().double(), torch.randn(shape, dtype=torch.float64)
    first = layer(given)
    hidden = first[1] if isinstance(layer, nn.RNNBase) else first
    torch.testing.assert_close(plain_forward(layer)(given), first)
    torch.testing.assert_close(plain_forward(layer)(given, hidden), layer(given, hidden))


class Remembering(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.core, self.head = kind(3, 4, 2, batch_first=True, dropout=0.3), nn.Linear(4, 3)

    def forward(self, x, hidden=None):
        output, hidden = self.core(x.unsqueeze(1), hidden)
        return x + self.head(output[:, 0]), hidden


@pytest.mark.parametrize(("kind", "names"), [(nn.GRU, "h"), (nn.LSTM, "hc")])
def test_a_recurrent_module_as_the_model_keeps_a_hidden_state_for_each_member(kind, names):
    network = Remembering(kind)
    members, result = moved(model_of(network, u=3, **dict.fromkeys(names, (2, 4))))
    hidden = [own.reshape(-1, 2, 4).transpose(0, 1).contiguous() for own in members[:, 3:].split(8, 1)]
    output, hidden = network.eval()(members[:, :3], tuple(hidden) if kind is nn.LSTM else hidden[0])
    hidden = [own.transpose(0, 1).flatten(1) for own in (hidden if kind is nn.LSTM else [hidden])]
    torch.testing.assert_close(result, torch.cat([output, *hidden], 1))
    with pytest.raises(da.InputError, match=r"Add 'h': torch.zeros\(2, 1, 4\)"):
        moved(model_of(network, u=3))


@pytest.mark.parametrize("filter", [da.filters.EKF(), da.filters.UKF(), da.filters.ETKF(5)], ids=["ekf", "ukf", "etkf"])
def test_a_cell_in_a_function_is_forecast_as_in_torch(filter):
    cell, head = nn.LSTMCell(2, 3), nn.Linear(3, 2)

    def step(t, x, p):
        h, c = cell(x.u, (x.h, x.c))
        return {"u": head(h), "h": h, "c": c}

    model = da.Model(step, {"u": [1.0, -1.0], "h": np.zeros(3), "c": np.zeros(3)}, time_step=1.0)
    estimate = da.Assimilator(model, {"y": da.Sensor("u[0]", 1.0)}, filter).step(4.0, {})
    u, hidden = torch.tensor([1.0, -1.0]), None
    for _ in range(4):
        hidden = cell(u, hidden)
        u = head(hidden[0])
    torch.testing.assert_close(estimate.mean[0].float(), torch.cat([u, *hidden]))


class Unmappable(nn.Module):
    """It looks at values, and writes into an array of its own."""

    def __init__(self, mixes):
        super().__init__()
        self.layer, self.mixes, self.sizes = nn.Conv1d(1, 1, 3, padding=1), mixes, []

    def forward(self, x):
        batch, _, _ = x.shape
        self.sizes.append(batch)
        assert not x.isnan().any()
        result = torch.zeros(x.shape)
        result[:] = self.layer(x / x.abs().max() if self.mixes else x)
        return result


@pytest.mark.parametrize("mixes", [False, True])
def test_a_module_that_vmap_cannot_follow_gets_the_batch_unless_that_mixes_members(mixes):
    network = Unmappable(mixes)
    members, result = moved(model_of(lambda t, x, p: {"u": x.u + network(x.u)}, u=5))
    assert mixes or MEMBERS in network.sizes
    expected = members + torch.cat([network(own[None, None])[0] for own in members])
    torch.testing.assert_close(result, expected)
    found, wanted = (torch.autograd.grad(own.square().sum(), network.layer.weight) for own in (result, expected))
    torch.testing.assert_close(found, wanted)


def test_a_module_whose_meaning_depends_on_the_batch_axis_is_refused():
    with pytest.raises(da.InputError, match="Say which is meant"):
        moved(model_of(nn.Sequential(nn.Conv1d(2, 2, 1), nn.Softmax(1)), u=(2, 5)))


def test_a_module_that_remembers_by_itself_is_refused():
    class Stateful(nn.Module):
        def __init__(self):
            super().__init__()
            self.cell, self.hidden = nn.GRUCell(3, 3), None

        def forward(self, x):
            self.hidden = self.cell(x, self.hidden)
            return self.hidden

    with pytest.raises(da.InputError, match="hidden state, must be a state"):
        moved(model_of(Stateful(), u=3))


def test_a_random_map_beside_an_emulator_equals_its_noise_as_a_covariance():
    emulator = nn.Conv1d(1, 1, 3, padding=1, padding_mode="circular")
    factor = 0.2 * torch.exp(-((torch.arange(40.0)[:, None] - torch.arange(40.0)) ** 2) / 18)
    states, settings = {"u": Normal(torch.zeros(40), 1.0)}, {"time_step": 1.0, "period": 40}
    drawing = da.Model(lambda t, x, p, random: {"u": emulator(x.u) + random.normal(40) @ factor}, states, **settings)
    stated = da.Model(emulator, states, process_noise={"u": da.Covariance(factor=factor)}, **settings)
    twin = da.simulate(drawing, {"u": da.Sensor("u[::5]", 0.1)}, range(1, 4))
    first, second = (
        da.log_likelihood(model, twin, filter).item()
        for model, filter in [(drawing, da.filters.LETKF(400, radius=8)), (stated, da.filters.EKF())]
    )
    assert first == pytest.approx(second, abs=1.0)
    first, second = (
        da.assimilate(model, twin, filter, check=False).to_xarray()["analysis_mean"].values
        for model, filter in [(drawing, da.filters.LETKF(4000, radius=100)), (stated, da.filters.EKF())]
    )
    assert abs(first - second).mean() < 0.05 * second.std()  # Sampling leaves about 0.3 √(8 / 4000).
