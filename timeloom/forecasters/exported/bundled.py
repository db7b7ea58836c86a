from timeloom.forecasters.exported.runtime import Bundled

__all__ = ["Bundled"]
