"""ReLU networks in compiled loops, a tile of one agent's inputs at a time.

    forward:   h_(l+1) = max(h_l W_l + b_l, 0), with no maximum in the last layer
    backward:  dW_l = h_l' e_(l+1),   db_l = sum e_(l+1),   e_l = (e_(l+1) W_l') * (h_l > 0)

A tile's activations stay in the cache, and working them out again for the backward pass is faster
than fetching them from memory. Agents are dealt out to the cores. Every product has the same
shape whatever the batch, so not one bit of a result depends on the other agents.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  # loads the BLAS that the loops call, so that it can be limited
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from dcc.arrays import Array
from dcc.compiling import compiled
from dcc.machine import in_lanes

_FORWARD_TILE, _BACKWARD_TILE = 32, 128  # rows
_LANE_WORK = 16_000_000  # multiplications that repay another core


class Tiled(torch.autograd.Function):
    """`apply(weights [N, P], inputs [N, B, F], sizes)`, with a gradient for the weights alone."""

    @staticmethod
    def forward(context: Any, weights: Tensor, inputs: Tensor, sizes: Array) -> Tensor:
        context.save_for_backward(weights, inputs := inputs.contiguous())
        context.sizes = sizes
        outputs = inputs.new_empty(*inputs.shape[:2], sizes[-1])
        _run(_forward, sizes, weights, inputs, outputs)
        return outputs

    @staticmethod
    def backward(context: Any, errors: Tensor) -> tuple[Tensor, None, None]:
        weights, inputs = context.saved_tensors
        gradient = weights.new_zeros(weights.shape)
        _run(_backward, context.sizes, weights, inputs, errors, gradient)
        return gradient, None, None


def _run(loop: Any, sizes: Array, weights: Tensor, inputs: Tensor, *more: Tensor) -> None:
    arrays = [each.detach().contiguous().numpy() for each in (weights, inputs, *more)]
    with _blas().limit(limits=1):
        if weights.numel() * inputs.shape[1] < _LANE_WORK:
            loop(np.arange(len(weights)), sizes, *arrays)
        else:
            in_lanes(loop, len(weights), sizes, *arrays)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@compiled(nogil=True)
def _forward(agents: Array, sizes: Array, weights: Array, inputs: Array, outputs: Array) -> None:
    h = [np.zeros((_FORWARD_TILE, size), np.float32) for size in sizes]
    for agent in agents:
        matrices, biases = _layers(weights[agent], sizes)
        for first in range(0, inputs.shape[1], _FORWARD_TILE):
            _copy(inputs[agent, first:], h[0])
            _activate(h, matrices, biases, len(matrices))
            _copy(h[-1], outputs[agent, first : first + _FORWARD_TILE])


@compiled(nogil=True)
def _backward(
    agents: Array, sizes: Array, weights: Array, inputs: Array, errors: Array, gradient: Array
) -> None:
    room = [np.zeros((_BACKWARD_TILE, size), np.float32) for size in np.repeat(sizes, 2)]
    products = _layers(np.empty_like(weights[0]), sizes)[0]
    for agent in agents:
        matrices, biases = _layers(weights[agent], sizes)
        matrix_sums, bias_sums = _layers(gradient[agent], sizes)
        transposed = [np.ascontiguousarray(matrix.T) for matrix in matrices]
        rows = errors.shape[1]
        while rows and not errors[agent, rows - 1].any():  # padding
            rows -= 1
        for first in range(0, rows, _BACKWARD_TILE):
            h = [each[: rows - first] for each in room[::2]]
            e = [each[: rows - first] for each in room[1::2]]
            _copy(inputs[agent, first:], h[0])
            _copy(errors[agent, first:], e[-1])
            _activate(h, matrices, biases, len(matrices) - 1)
            for layer in range(len(matrices) - 1, -1, -1):
                _pass_back(e[layer + 1], h[layer + 1], bias_sums[layer], layer + 1 < len(matrices))
                np.dot(h[layer].T, e[layer + 1], products[layer])
                _add(products[layer].ravel(), matrix_sums[layer].ravel())
                if layer:
                    np.dot(e[layer + 1], transposed[layer], e[layer])


@compiled()
def _layers(row: Array, sizes: Array) -> tuple[list[Array], list[Array]]:
    """Views of one agent's weights."""
    matrices, biases, at = [], [], 0
    for layer in range(len(sizes) - 1):
        into, out = sizes[layer], sizes[layer + 1]
        matrices.append(row[at : at + into * out].reshape(into, out))
        biases.append(row[at + into * out : at + (into + 1) * out])
        at += (into + 1) * out
    return matrices, biases


@compiled()
def _activate(h: list[Array], matrices: list[Array], biases: list[Array], layers: int) -> None:
    for layer in range(layers):
        after, bias = np.dot(h[layer], matrices[layer], h[layer + 1]), biases[layer]
        least = np.float32(0 if layer + 1 < len(matrices) else -np.inf)
        for row in range(len(after)):
            for unit in range(len(bias)):
                value = after[row, unit] + bias[unit]
                after[row, unit] = least if value < least else value  # which keeps a NaN


@compiled()
def _pass_back(errors: Array, h: Array, bias_sum: Array, rectified: bool) -> None:
    least = np.float32(0 if rectified else np.nan)
    for row in range(len(errors)):
        for unit in range(len(bias_sum)):
            error = np.float32(0) if h[row, unit] <= least else errors[row, unit]
            errors[row, unit] = error
            bias_sum[unit] += error


@compiled()
def _copy(source: Array, target: Array) -> None:
    """As many rows as both have."""
    flat, into = source.ravel(), target.ravel()
    for at in range(min(len(flat), len(into))):
        into[at] = flat[at]


@compiled()
def _add(source: Array, target: Array) -> None:
    for at in range(len(source)):
        target[at] += source[at]
