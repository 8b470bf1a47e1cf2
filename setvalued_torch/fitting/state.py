"""Fitted numbers: kept on the host, where no cast can round them, and still part of `state_dict`."""

import json
from typing import Any

import torch
from torch import Tensor, nn

STATE_VERSION = 1

State = dict[str, Any]
"""Numbers, and lists of numbers, by name. NaN stands for a number that has not been fitted yet."""


def host_tensor(value: float | list[float]) -> Tensor:
    """A fitted value for traced graphs. They read a tensor as an input, so a refit does not recompile."""
    with torch.inference_mode(False):
        return torch.tensor(value, dtype=torch.float64, device="cpu")


class Stateful(nn.Module):
    """Saves its state as float64 tensors, after a header with the format's version and its own settings."""

    def _state(self) -> State:
        raise NotImplementedError

    def _restore(self, state: State) -> None:
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """What must be equal for a saved state to mean the same here."""
        return {}

    def __setattr__(self, name: str, value: Any) -> None:
        # Given a parameter or a module, nn.Module would register it and go past the property's checks.
        is_property = isinstance(getattr(type(self), name, None), property)
        (object if is_property else nn.Module).__setattr__(self, name, value)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        header = json.dumps({"version": STATE_VERSION, "settings": self._settings()})
        destination[prefix + "header"] = torch.tensor(list(header.encode()), dtype=torch.uint8, device="cpu")
        destination.update({prefix + name: host_tensor(value) for name, value in self._state().items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        saved = {name: state_dict.pop(prefix + name, None) for name in ("header", *self._state())}
        absent = [prefix + name for name, tensor in saved.items() if tensor is None]
        missing_keys += absent
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )
        try:
            if saved["header"] is not None:
                self._check_header(json.loads(bytes(saved.pop("header").byte().tolist())))
            if not absent:
                self._restore({name: tensor.tolist() for name, tensor in saved.items()})
        except ValueError as error:
            error_msgs.append(str(error))

    def _check_header(self, header: dict[str, Any]) -> None:
        if header["version"] > STATE_VERSION:
            raise ValueError(f"The state has format version {header['version']}; upgrade setvalued_torch.")
        own = self._settings()
        differing = {name: value for name, value in header["settings"].items() if own.get(name) != value}
        if differing:
            raise ValueError(
                f"The state was saved with {differing}, which {type(self).__name__} here does not have; "
                "build it with the same arguments."
            )
