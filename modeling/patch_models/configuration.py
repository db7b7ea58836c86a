"""The settings of PatchTST and PatchTSMixer. docs/training.md explains each."""

from typing import Any

from modeling.layers.direct import DirectConfig


class PatchConfig(DirectConfig):
    def __init__(
        self, patch_length: int = 16, patch_stride: int = 8, num_hidden_layers: int = 2, **kwargs: Any
    ) -> None:
        self.patch_length = patch_length
        self.patch_stride = patch_stride
        self.num_hidden_layers = num_hidden_layers
        super().__init__(**kwargs)
        self.require_at_least(1, "patch_length", "patch_stride", "num_hidden_layers")

    @property
    def patches(self) -> int:
        """Enough to cover the context, and at least the two that transformers' encoders need."""
        return max(-(-(self.context_length - self.patch_length) // self.patch_stride), 1) + 1

    @property
    def padded_length(self) -> int:
        return self.patch_length + (self.patches - 1) * self.patch_stride


# transformers has taken the plain names, and it replaces a config's `__init__` if that is only inherited.
class DirectPatchTSTConfig(PatchConfig):
    model_type = "patch_tst"

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)


class DirectPatchTSMixerConfig(PatchConfig):
    model_type = "patch_ts_mixer"

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
