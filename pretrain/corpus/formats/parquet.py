from pretrain.corpus.formats.columns import open_parquet

__all__ = ["open_parquet"]
