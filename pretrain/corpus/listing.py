from pretrain.corpus.storage import list_files

__all__ = ["list_files"]
