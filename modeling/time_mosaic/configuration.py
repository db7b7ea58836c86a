from modeling.time_mosaic.model import TimeMosaicConfig

__all__ = ["TimeMosaicConfig"]
