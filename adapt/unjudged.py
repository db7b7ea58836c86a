from adapt.adapting import finetune

__all__ = ["finetune"]
