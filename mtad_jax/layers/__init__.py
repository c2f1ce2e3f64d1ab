"""Flax layers. Arrays are (batch, time, channel) unless a layer says otherwise. See docs/layers.md."""

import importlib
from typing import TYPE_CHECKING, Any

from mtad_jax import _submodule

if TYPE_CHECKING:
    from mtad_jax.layers.attention import SelfAttention as SelfAttention
    from mtad_jax.layers.attention import positional_encoding as positional_encoding
    from mtad_jax.layers.conv import SameConv as SameConv
    from mtad_jax.layers.graph import GAT as GAT
    from mtad_jax.layers.graph import GATv2 as GATv2
    from mtad_jax.layers.gru import GRU as GRU
    from mtad_jax.layers.kernels import reverse_only as reverse_only
    from mtad_jax.layers.lstm import LSTM as LSTM
    from mtad_jax.layers.stft import spatial_stft as spatial_stft
    from mtad_jax.layers.tcn import TCN as TCN

    MultiscaleConv = SameConv

_PLACES = {
    "GAT": "graph.GAT",
    "GATv2": "graph.GATv2",
    "GRU": "gru.GRU",
    "LSTM": "lstm.LSTM",
    "MultiscaleConv": "conv.SameConv",
    "SameConv": "conv.SameConv",
    "SelfAttention": "attention.SelfAttention",
    "TCN": "tcn.TCN",
    "positional_encoding": "attention.positional_encoding",
    "reverse_only": "kernels.reverse_only",
    "spatial_stft": "stft.spatial_stft",
}
__all__ = list(_PLACES)


def __getattr__(name: str) -> Any:
    # Imported on first use: the trainer needs `kernels`, and the default detector shouldn't wait for Flax.
    if name not in _PLACES:
        return _submodule(__name__, name)
    module, attribute = _PLACES[name].split(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
