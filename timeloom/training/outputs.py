from timeloom.training.saves import claim_run

__all__ = ["claim_run"]
