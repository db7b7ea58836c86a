from pretrain.corpus.sets.reading import item_ids

__all__ = ["item_ids"]
