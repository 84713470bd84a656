"""Batches of losses. The quick tests go through NumPy, and the slow ones through PyTorch and JAX."""

import numpy as np
import pytest

import dot
from dot.api.loss import common_shapes, values_and_gradients
from dot.execution import losses
from tests.oracles import BATCH_OPTIONS, assert_losses, padded_batch

ALL = [True] * 4
SMOOTH = {"reg": 0.1, "tol": 1e-11}


@pytest.mark.parametrize("options", BATCH_OPTIONS, ids=str)
def test_a_padded_batch_gives_what_its_pairs_give_alone(options, monkeypatch):
    monkeypatch.setattr(losses, "answer", None)  # the compiled loops must finish all of them
    arrays = padded_batch()
    assert_losses(arrays, values_and_gradients(arrays, ALL, options), options)


@pytest.mark.parametrize(
    "options",
    [SMOOTH | {"debias": True, "max_time": 60}, {"unbalanced": 1, "rtol": 1e-4}, {"method": "exact"}],
    ids=str,
)
def test_so_do_options_that_need_the_general_solver(options):
    arrays = padded_batch()
    assert_losses(arrays, values_and_gradients(arrays, ALL, options), options)


@pytest.mark.parametrize("options", [{}, SMOOTH | {"debias": True}, SMOOTH | {"debias": True, "max_time": 60}], ids=str)
def test_a_weight_of_zero_has_its_one_sided_slope_where_that_is_finite(options):
    x, y, a, b = padded_batch(padding=0.5)
    values, _, _, slopes, _ = values_and_gradients([x, y, a, b], ALL, options)
    ahead = values_and_gradients([x, y, a + 1e-7 * (a == 0), b], [False] * 4, options)[0]
    np.testing.assert_allclose((ahead - values) / 1e-7, (slopes * (a == 0)).sum(axis=-1), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("more", [{}, {"debias": True}, {"unbalanced": 5}, {"max_time": 60}, {"max_time": 0}], ids=str)
@pytest.mark.parametrize("max_iter", [1, 20])
def test_a_capped_solve_ends_at_the_reg_that_was_asked_for(more, max_iter):
    x, y = np.random.default_rng(0).normal(size=(2, 40, 10))
    limit = values_and_gradients([x, y, None, None], ALL, {"reg": 0.05} | more | {"max_time": None})[0]
    with pytest.warns(dot.ConvergenceWarning, match="approximate"):
        found = values_and_gradients([x, y, None, None], ALL, {"reg": 0.05, "max_iter": max_iter} | more)
    assert all(np.isfinite(each).all() for each in found) and found[1].any()
    assert found[0] == pytest.approx(limit, rel=0.03 if max_iter > 1 and more.get("max_time") != 0 else 0.3)


@pytest.mark.parametrize("padding", [0, 1e30, 1e300, np.inf])
def test_padding_may_lie_anywhere(padding):
    arrays, options = padded_batch(padding), SMOOTH | {"debias": True}
    assert_losses(arrays, values_and_gradients(arrays, ALL, options), options)


def test_far_origins_and_far_groups_do_not_spoil_a_gradient():
    x, y = np.random.default_rng(1).integers(0, 64, (2, 12, 2)) / 64
    expected = values_and_gradients([x, y, None, None], ALL, SMOOTH)[1]
    far = np.array([2.0**30, 0])
    np.testing.assert_allclose(values_and_gradients([x + far, y + far, None, None], ALL, SMOOTH)[1], expected)
    both = [np.vstack([points, points + far / 2**12]) for points in (x, y)]
    found = values_and_gradients([*both, None, None], ALL, {"reg": 0.1})[1]
    np.testing.assert_allclose(found, np.vstack([expected] * 2) / 2, atol=1e-5)


@pytest.mark.parametrize(
    ("shapes", "words"),
    [
        ([(5,), (5,), None, None], r"\(\.\.\., n, d\)"),
        ([(5, 2), (5, 3), None, None], r"\(5, 2\) and \(5, 3\)"),
        ([(4, 5, 2), (3, 5, 2), None, None], "do not broadcast"),
        ([(4, 5, 2), (4, 6, 2), (5, 4), None], r"weights a to have shape \(\.\.\., 5\)"),
    ],
)
def test_shapes_that_do_not_fit(shapes, words):
    with pytest.raises(dot.InputError, match=words):
        common_shapes(shapes, {})


def test_bad_values_are_named_with_their_place():
    for array, value, words in ((0, np.nan, "points x"), (3, -1, "weights b must be finite"), (2, 0, "not all be")):
        arrays = padded_batch()
        arrays[array][1, 2] = value
        with pytest.raises(dot.InputError, match=rf"{words}.*\[1, 2\]"):
            values_and_gradients(arrays, ALL, {})
    with pytest.raises(dot.InputError, match=r"no option 'regg'.*'reg'"):
        common_shapes([(1, 1)] * 2 + [None] * 2, {"regg": 1})
    assert values_and_gradients([np.ones((0, 3, 2))] * 2 + [None] * 2, ALL, {})[1].shape == (0, 3, 2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, SMOOTH | {"debias": True}, SMOOTH | {"unbalanced": 1}], ids=str)
def test_pytorch_and_jax(options):
    import jax
    import torch

    arrays = padded_batch()
    tensors = [torch.tensor(values, requires_grad=True) for values in arrays]
    loss = dot.torch.transport_cost(*tensors, **options)
    (3 * loss).sum().backward()
    assert_losses(arrays, [loss.detach().numpy(), *(each.grad.numpy() / 3 for each in tensors)], options)
    with jax.enable_x64():
        one = jax.value_and_grad(lambda *given: dot.jax.transport_cost(*given, **options), range(4))
        values, gradients = jax.jit(jax.vmap(jax.vmap(one)))(*arrays)
    assert_losses(arrays, [values, *gradients], options)


@pytest.mark.slow
def test_pytorchs_transforms_and_broadcasting():
    import torch

    x, y = torch.rand(2, 4, 6, 2, dtype=float, generator=torch.Generator().manual_seed(0))

    def loss(points):
        return dot.torch.transport_cost(points, y[0], **SMOOTH)

    assert torch.autograd.gradcheck(
        lambda *given: dot.torch.transport_cost(*given, **SMOOTH), (x, y[0].requires_grad_())
    )
    (expected,) = torch.autograd.grad(loss(x.requires_grad_()).sum(), x)
    x = x.detach()
    torch.testing.assert_close(torch.vmap(loss, in_dims=1)(x.transpose(0, 1)), loss(x))
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(x), expected)
    torch.testing.assert_close(torch.func.grad(lambda own: torch.vmap(loss)(own).sum())(x), expected)
    torch.testing.assert_close(torch.func.jacrev(loss)(x).sum(0), expected)
    torch.testing.assert_close(torch.compile(loss, backend="eager")(x), loss(x))
    for second in (torch.autograd.functional.hessian, lambda f, own: torch.func.jacrev(torch.func.grad(f))(own)):
        with pytest.raises(RuntimeError, match="only once"):
            second(loss, x[0])


@pytest.mark.slow
def test_a_masked_softmax_and_half_precision():
    import jax
    import torch

    x, y = np.random.default_rng(0).random((2, 5, 2))
    logits = torch.zeros(5, requires_grad=True)
    weights = logits.masked_fill(torch.arange(5) > 2, -torch.inf).softmax(0)
    dot.torch.transport_cost(torch.tensor(x), y, weights, reg=0.1).backward()
    expected = dot.transport(dot.Cloud(x[:3]), dot.Cloud(y), reg=0.1)
    np.testing.assert_allclose(logits.grad, [*expected.gradient("a") / 3, 0, 0], atol=1e-5)

    expected = dot.transport(dot.Cloud(x), dot.Cloud(y), reg=0.1).gradient("x")
    halves = [jax.numpy.asarray(points, "bfloat16") for points in (x, y)]
    found = jax.jit(jax.grad(lambda *given: dot.jax.transport_cost(*given, reg=0.1)))(*halves)
    assert found.dtype == "bfloat16"
    np.testing.assert_allclose(found.astype(float), expected, atol=5e-3)
    points = torch.tensor(x, dtype=torch.bfloat16, requires_grad=True)
    dot.torch.transport_cost(points, y, reg=0.1).backward()
    np.testing.assert_allclose(points.grad.float(), expected, atol=5e-3)
    with pytest.raises(ValueError, match="JVP"):
        jax.hessian(lambda own: dot.jax.transport_cost(own, y))(x)
