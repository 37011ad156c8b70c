"""The simulated device refuses and counts what CUDA is documented to, or the tests that use it would prove nothing."""

import copy

import pytest
import torch
from second_device import without_a_gpu
from simulated_device import DEVICE, generator, on_host, simulated

import torchda as da
from torchda.run.setup import device_named

pytestmark = without_a_gpu


def ramp():
    return torch.arange(1.0, 5.0, device=DEVICE)


REFUSED = {
    "a sum with the host's vector": lambda: ramp() + torch.ones(4),
    "a stack with the host's scalar": lambda: torch.stack([ramp()[0], torch.tensor(1.0)]),
    "writing into the host's scalar": lambda: torch.tensor(1.0).add_(ramp()[0]),
    "indexing the host's tensor": lambda: torch.ones(4)[ramp().long() - 1],
    "the host's generator": lambda: torch.rand(2, device=DEVICE, generator=torch.Generator()),
    "its generator on the host": lambda: torch.rand(2, generator=generator(DEVICE)),
    "the host's random state": lambda: generator(DEVICE).set_state(torch.Generator().get_state()),
    "its random state on the host": lambda: torch.Generator().set_state(generator(DEVICE).get_state()),
    "numpy": lambda: ramp().numpy(),
}
COUNTED = {  # The operations beside `ramp`, and the waits.
    "arithmetic and views": (lambda x: (x.view(2, 2).T * torch.tensor(2.0)).unsqueeze_(0).sum(), 2, 0),
    "a value": (lambda x: float(x[0]), 0, 1),
    "a condition": (lambda x: bool(x.any()), 1, 1),
    "a list": (lambda x: x.tolist(), 1, 1),
    "printing": (repr, 1, 1),
    "a mask": (lambda x: x[x > 2], 2, 1),
    "a list as index": (lambda x: x[[0, 2]], 2, 1),
    "a new tensor": (lambda x: x.new_tensor([1.0, 2.0]), 1, 1),
    "a copy that does not block": (lambda x: torch.ones(2).to(DEVICE, non_blocking=True), 1, 0),
    "a checked factor": (lambda x: torch.linalg.cholesky(x.view(4, 1, 1)), 1, 1),
    "an unchecked factor": (lambda x: torch.linalg.cholesky_ex(x.view(4, 1, 1)), 1, 0),
}


@pytest.mark.parametrize("case", REFUSED)
def test_it_refuses(case):
    with simulated(), pytest.raises((RuntimeError, TypeError), match="device|size"):
        REFUSED[case]()


@pytest.mark.parametrize("case", COUNTED)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_it_counts(case, mode):
    work, operations, waits = COUNTED[case]
    with simulated() as counts, mode():
        work(ramp())
    assert (counts.operations.total() - 1, counts.waits.total()) == (operations, waits)


def test_it_computes_and_draws_as_the_cpu_does():
    def work(device):
        x = torch.randn(3, 2, device=device, generator=generator(device).manual_seed(1))
        layer = copy.deepcopy(original.to(device))
        layer(x).square().sum().backward()
        slopes = torch.func.vmap(torch.func.jacfwd(lambda row: row.sin() * row[0]))(x)
        assert slopes.device.type == layer.weight.grad.device.type == device
        return slopes.cpu(), layer.weight.grad.cpu()

    original = torch.nn.Linear(2, 2)
    expected = work("cpu")
    with simulated():
        torch.testing.assert_close(work(DEVICE), expected)


def test_the_host_can_reach_its_memory_uncounted():
    with simulated() as counts:
        x = ramp()
        on_host(x[1::2]).numpy()[:] = 0
        assert counts.operations.total() == 1 and not counts.waits
        assert x.tolist() == [1, 0, 3, 0]


def test_it_is_there_only_while_it_is_simulated():
    with simulated():
        assert device_named(DEVICE) == ramp().device
    assert device_named("auto").type != DEVICE
    with pytest.raises(da.InputError, match="device"):
        device_named(DEVICE)
