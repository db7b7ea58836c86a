from modeling.gateformer.model import GateformerConfig

__all__ = ["GateformerConfig"]
