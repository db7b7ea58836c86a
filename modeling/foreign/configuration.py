from modeling.foreign.model import FAMILIES

__all__ = ["FAMILIES"]
